//! One server, built on tokio-util and on this crate, under the same load.
//!
//! ```text
//! cargo run --release --features codec --example tour [FILE]
//! ```
//!
//! This process sends the file as length-prefixed frames over many loopback connections, and checks
//! every byte that the server echoes. Each build of the server has a fresh process, which is the
//! one that is measured. Without a file it sends its own executable.

// The two modules below load the same server on purpose.
#![allow(clippy::duplicate_mod)]

#[path = "."]
mod pooled {
    use pooled_bytes::codec;
    pub mod echo;
}

#[path = "."]
mod plain {
    use tokio_util::codec;
    pub mod echo;
}

mod load;
mod server;
mod system;
mod wire;

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::{Duration, Instant};

use load::{Clients, Crowd};
use server::{Build, Server};
use system::Sample;
use wire::Wire;

const USAGE: &str = "usage: cargo run --release --features codec --example tour [FILE]";
const MIB: usize = 1 << 20;
/// The input is held in memory, so only this much of it is used.
const MAX_INPUT: usize = 256 * MIB;
/// The servers take turns at the load, so that a busy spell on the machine slows both.
const TURN: Duration = Duration::from_millis(125);
const TURNS: usize = 16;
/// How long the connections stay open and silent after the load.
const REST: Duration = Duration::from_secs(1);

fn main() -> ExitCode {
    let outcome = match Build::of_this_process() {
        Some(build) => server::serve(build),
        None => tour(&mut io::stdout()),
    };
    if let Err(error) = &outcome {
        eprintln!("tour: {error}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}

fn tour(out: &mut impl Write) -> io::Result<()> {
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
        .map_err(|error| io::Error::other(format!("cannot send {}: {error}", path.display())))?;
    let crowd = Crowd::within_open_files()?;
    let extent = match file.len() {
        MAX_INPUT => "the first ",
        _ => "",
    };
    writeln!(
        out,
        "File: {}, {extent}{} bytes",
        path.display(),
        file.len()
    )?;
    writeln!(out, "Loopback connections to each echo server: {crowd}")?;

    let [theirs, ours] = compare(&Wire::of(&file), crowd)?;
    writeln!(out, "Every byte came back unchanged.\n")?;
    print_table(&theirs, &ours, out)?;
    writeln!(
        out,
        "\nThe two servers differ in one import. Each has one thread and the system's allocator.\n\
         They took turns at the load. The last two rows include the kernel's work, and vary."
    )?;
    if cfg!(debug_assertions) {
        writeln!(
            out,
            "This is a debug build: add --release to compare speed."
        )?;
    }
    write!(out, "\nThe pool after the load:\n{}", ours.pool_report)
}

fn read(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let mut file = File::open(path)?.take(MAX_INPUT as u64);
    match file.read_to_end(&mut bytes)? {
        0 => Err(io::Error::other("the file is empty")),
        _ => Ok(bytes),
    }
}

/// One server's results. A figure is `None` where the system does not tell it.
struct Figures {
    peak_mib: Option<f64>,
    after_mib: Option<f64>,
    cpu_ms_per_gib: Option<f64>,
    mib_per_second: Option<f64>,
    pool_report: String,
}

#[tokio::main(flavor = "current_thread")]
async fn compare(wire: &Wire, crowd: Crowd) -> io::Result<[Figures; 2]> {
    let mut theirs = Trial::start(Build::TokioUtil, wire, crowd).await?;
    let mut ours = Trial::start(Build::Pooled, wire, crowd).await?;
    let mut turns = 0;
    while turns < TURNS
        || !theirs.clients.have_sent_the_file()
        || !ours.clients.have_sent_the_file()
    {
        theirs.take_turn().await?;
        ours.take_turn().await?;
        turns += 1;
    }
    tokio::time::sleep(REST).await;
    Ok([theirs.finish()?, ours.finish()?])
}

/// One server under load.
struct Trial<'a> {
    server: Server,
    clients: Clients<'a>,
    before_load: Sample,
    echoed_mib: f64,
    under_load: Duration,
}

impl<'a> Trial<'a> {
    async fn start(build: Build, wire: &'a Wire, crowd: Crowd) -> io::Result<Self> {
        let mut server = Server::start(build)?;
        Ok(Self {
            clients: Clients::connect(server.address, wire, crowd).await?,
            before_load: server.sample()?,
            server,
            echoed_mib: 0.0,
            under_load: Duration::ZERO,
        })
    }

    async fn take_turn(&mut self) -> io::Result<()> {
        let start = Instant::now();
        self.echoed_mib += self.clients.work_until(start + TURN).await? as f64 / MIB as f64;
        self.under_load += start.elapsed();
        Ok(())
    }

    /// The CPU time includes the pauses, in which the pool gives memory back.
    fn finish(mut self) -> io::Result<Figures> {
        let after = self.server.sample()?;
        let cpu_ms = after.cpu_ms.zip(self.before_load.cpu_ms);
        Ok(Figures {
            peak_mib: after.peak_mib,
            after_mib: after.resident_mib,
            cpu_ms_per_gib: cpu_ms.map(|(end, start)| (end - start) / (self.echoed_mib / 1024.0)),
            mib_per_second: Some(self.echoed_mib / self.under_load.as_secs_f64()),
            pool_report: self.server.stop()?,
        })
    }
}

fn print_table(theirs: &Figures, ours: &Figures, out: &mut impl Write) -> io::Result<()> {
    let mut line = |[label, theirs, ours, ratio]: [&str; 4]| {
        writeln!(
            out,
            "| {label:<28} | {theirs:>10} | {ours:>12} | {ratio:>6} |"
        )
    };
    line(["Server process", "tokio-util", "pooled-bytes", "Ratio"])?;
    line([&"-".repeat(28), "---------:", "-----------:", "-----:"])?;
    let mut row = |label, decimals: usize, figure: fn(&Figures) -> Option<f64>| {
        let Some((theirs, ours)) = figure(theirs).zip(figure(ours)) else {
            return line([label, "unknown", "unknown", ""]);
        };
        let ratio = format!("{:.2}×", ours / theirs);
        let [theirs, ours] = [theirs, ours].map(|value| format!("{value:.decimals$}"));
        line([label, &theirs, &ours, &ratio])
    };
    row("Peak memory, MiB", 1, |it| it.peak_mib)?;
    row("Memory after the load, MiB", 1, |it| it.after_mib)?;
    row("CPU for each GiB echoed, ms", 0, |it| it.cpu_ms_per_gib)?;
    row("Throughput, MiB/s", 0, |it| it.mib_per_second)
}
