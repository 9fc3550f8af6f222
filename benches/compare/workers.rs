//! Builds the worker programs, and runs one measurement in a fresh process of one.

use std::collections::HashMap;
use std::env;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use crate::job::{Harness, Job};
use crate::rows::Row;
use crate::Result;

/// Turns on the rivals' crates, which would cost every `cargo test` a minute of compiling C.
const RIVALS_FLAG: &str = "--cfg=bench_rivals";

/// Named figures from one run, such as `("ns", 4.2)`.
pub type Figures = Vec<(String, f64)>;

pub struct Workers {
    executables: HashMap<String, PathBuf>,
}

/// The workers' own target directory: their flag would make Cargo rebuild the usual one.
pub fn directory() -> PathBuf {
    Path::new(env!("CARGO_TARGET_TMPDIR")).with_file_name("rivals")
}

impl Workers {
    pub fn build(rows: &[Row]) -> Result<Self> {
        let mut cargo = Command::new(env::var_os("CARGO").unwrap_or_else(|| "cargo".into()));
        cargo
            .current_dir(env!("CARGO_MANIFEST_DIR"))
            .args([
                "bench",
                "--no-run",
                "--message-format=json-render-diagnostics",
            ])
            .arg("--target-dir")
            .arg(directory())
            .stderr(Stdio::inherit());
        // The variable, when it is set, overrides every flag from Cargo's configuration.
        match env::var("RUSTFLAGS") {
            Ok(flags) => cargo.env("RUSTFLAGS", format!("{flags} {RIVALS_FLAG}")),
            Err(_) => cargo.args([
                "--config",
                &format!("target.'cfg(all())'.rustflags = ['{RIVALS_FLAG}']"),
            ]),
        };
        for job in rows.iter().flat_map(Row::jobs) {
            cargo.args(["--bench", job.worker]);
        }

        let messages = output(&mut cargo).map_err(|_| {
            "cannot build the workers; the rivals need a C compiler, make and Rust 1.88"
        })?;
        let executable = |line: &str| {
            let message: serde_json::Value = serde_json::from_str(line).ok()?;
            let name = message["target"]["name"].as_str()?;
            Some((name.to_owned(), message["executable"].as_str()?.into()))
        };
        let executables = messages.lines().filter_map(executable).collect();
        Ok(Self { executables })
    }

    pub fn run(&self, job: &Job) -> Result<Figures> {
        let mut worker = Command::new(&self.executables[job.worker]);
        worker.env("BENCH_POOL", job.pool);
        if job.pool == "one_arena" && job.contender != "pooled" {
            // The same for glibc and jemalloc. mimalloc has no such setting.
            worker.env("MALLOC_ARENA_MAX", "1");
            worker.env("_RJEM_MALLOC_CONF", "narenas:1");
        }
        let figures = match job.harness {
            Harness::Divan => time(&mut worker, job)?,
            Harness::Once => {
                worker.args(["once", job.contender, job.workload]);
                output(&mut worker)?.lines().map(named_figure).collect()
            }
        };
        figures.ok_or_else(|| format!("{worker:?} printed no result").into())
    }
}

/// Gives a divan benchmark one short turn.
fn time(worker: &mut Command, job: &Job) -> Result<Option<Figures>> {
    let path = [job.worker, job.contender, job.workload];
    worker.args(["--bench", "--color=never", "--exact", &path.join("::")]);
    worker.args(["--sample-size=1", "--sample-count=1000"]);
    let seconds = if job.is_burst() { "0.3" } else { "0.015" };
    worker.args(["--max-time", seconds, "--skip-ext-time=true"]);
    Ok(fastest_time(&output(worker)?).map(|ns| vec![("ns".into(), ns)]))
}

fn output(command: &mut Command) -> Result<String> {
    let output = command.output()?;
    if !output.status.success() {
        let complaint = String::from_utf8_lossy(&output.stderr);
        return Err(format!("{command:?} failed ({})\n{complaint}", output.status).into());
    }
    Ok(String::from_utf8(output.stdout)?)
}

/// Nanoseconds an operation, from the first rate in divan's report, which is that of the fastest
/// sample: `251.3 Mitem/s`.
fn fastest_time(report: &str) -> Option<f64> {
    let (before, _) = report.split_once("item/s")?;
    let (before, prefix) = before.rsplit_once(' ')?;
    let rate: f64 = before.split_whitespace().next_back()?.parse().ok()?;
    let thousands = ["", "K", "M", "G"].iter().position(|&p| p == prefix)?;
    Some(1e9 / (rate * 1000f64.powi(thousands as i32)))
}

fn named_figure(line: &str) -> Option<(String, f64)> {
    let (name, value) = line.split_once(' ')?;
    Some((name.to_owned(), value.trim().parse().ok()?))
}
