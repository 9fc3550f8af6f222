//! Sends a file over loopback TCP as length-prefixed frames of mixed sizes, parses them out of
//! pooled buffers, verifies them on another thread, and compares the throughput with `BytesMut`.
//!
//! ```text
//! cargo run --release --example file_frames [FILE]
//! ```
//!
//! Without a file it sends its own executable.

// The two modules below load the same parser on purpose.
#![allow(clippy::duplicate_mod)]

mod transfer;

#[path = "."]
mod pooled {
    use pooled_bytes::PooledByteBuf as BytesMut;
    pub mod parser;
}

#[path = "."]
mod plain {
    use bytes::BytesMut;
    pub mod parser;
}

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use pooled_bytes::Pool;
use transfer::Transfer;

const USAGE: &str = "usage: cargo run --release --example file_frames [FILE]";
const ROUNDS: usize = 15;
const MIB: usize = 1 << 20;
/// The input is held in memory, so only this much of it is used.
const MAX_INPUT: usize = 256 * MIB;

fn main() -> ExitCode {
    match run(&mut io::stdout()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("file_frames: {error}");
            ExitCode::FAILURE
        }
    }
}

fn run(out: &mut impl Write) -> io::Result<()> {
    let path = match &std::env::args_os().skip(1).collect::<Vec<_>>()[..] {
        [] => std::env::current_exe()?,
        [flag] if flag == "-h" || flag == "--help" => return writeln!(out, "{USAGE}"),
        [path] => PathBuf::from(path),
        many => {
            let cause = format!("expected one file, got {} arguments\n{USAGE}", many.len());
            return Err(io::Error::other(cause));
        }
    };
    let file = read(&path)
        .map_err(|error| io::Error::other(format!("cannot read {}: {error}", path.display())))?;
    let extent = if file.len() == MAX_INPUT {
        "the first "
    } else {
        ""
    };
    writeln!(out, "{}: {extent}{} bytes", path.display(), file.len())?;

    let transfer = Transfer::of(&file);
    // These two also warm up the allocators, the caches and the kernel's buffers.
    transfer.run(pooled::parser::parse)?;
    transfer.run(plain::parser::parse)?;
    if file.is_empty() {
        writeln!(
            out,
            "No frames were sent and none arrived, so there is nothing to time."
        )?;
    } else {
        compare(&transfer, out)?;
    }
    writeln!(out, "\n{}", Pool::global().metrics())
}

fn read(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?
        .take(MAX_INPUT as u64)
        .read_to_end(&mut bytes)?;
    Ok(bytes)
}

fn compare(transfer: &Transfer, out: &mut impl Write) -> io::Result<()> {
    let mib = transfer.payload_bytes as f64 / MIB as f64;
    writeln!(
        out,
        "Each transfer: {} frames, {mib:.1} MiB, every byte verified. Median of {ROUNDS}, taking turns:\n",
        transfer.frames
    )?;
    let (mut ours, mut theirs) = (Vec::new(), Vec::new());
    for _ in 0..ROUNDS {
        ours.push(transfer.run(pooled::parser::parse)?);
        theirs.push(transfer.run(plain::parser::parse)?);
    }
    let mut report = |name: &str, mut times: Vec<Duration>| {
        times.sort();
        let [high, median, low] = [0, ROUNDS / 2, ROUNDS - 1].map(|i| mib / times[i].as_secs_f64());
        writeln!(
            out,
            "  {name:<13} {median:>6.0} MiB/s  ({low:.0} to {high:.0})"
        )
        .map(|()| median)
    };
    let ratio = report("PooledByteBuf", ours)? / report("BytesMut", theirs)?;
    writeln!(
        out,
        "\n{ratio:.2} times the throughput of BytesMut, TCP included. `cargo bench` times the buffers alone."
    )?;
    if cfg!(debug_assertions) {
        writeln!(
            out,
            "This is a debug build: add --release for figures that mean something."
        )?;
    }
    Ok(())
}
