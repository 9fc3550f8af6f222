//! Runs every workload beside its rivals, prints the results as Markdown and draws a chart.
//!
//! ```text
//! cargo bench --bench compare                    every row
//! cargo bench --bench compare -- memory churn    the rows whose names contain one of these
//! cargo bench --bench compare -- --list          the names
//! ```
//!
//! `BENCH_ROUNDS` sets how often the contenders take turns, and `BENCH_CHART` where the chart goes.
//! The workloads are in `benches/workers`. Building jemalloc needs a C compiler and `make`.

mod chart;
mod job;
mod measure;
mod rows;
mod table;
mod workers;

use std::path::PathBuf;
use std::process::ExitCode;

use rows::Row;
use workers::Workers;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

/// Many short turns: a shared core can run at half speed for seconds at a time.
const DEFAULT_ROUNDS: usize = 15;

fn main() -> ExitCode {
    let args: Vec<String> = std::env::args().skip(1).collect();
    // `cargo test --all-targets` starts this program too, but without the flag.
    if !args.iter().any(|arg| arg == "--bench") {
        return ExitCode::SUCCESS;
    }
    match run(&args) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

fn run(args: &[String]) -> Result<()> {
    let (mut filters, mut list) = (Vec::new(), false);
    for arg in args {
        match arg.as_str() {
            "--bench" => {}
            "--list" => list = true,
            flag if flag.starts_with('-') => {
                return Err(format!("unknown option `{flag}`; give row names, or --list").into());
            }
            filter => filters.push(filter),
        }
    }
    let rows = select(&filters)?;
    if list {
        for row in &rows {
            println!("{:<44}{}", row.name, row.label);
        }
        return Ok(());
    }

    let rounds = rounds()?;
    let workers = Workers::build(&rows)?;
    let outcomes = measure::take_turns(&rows, &workers, rounds)?;
    print!("{}", table::markdown(&outcomes));

    if let Some(svg) = chart::svg(&outcomes) {
        let default = || workers::directory().join("ratios.svg");
        let path = std::env::var_os("BENCH_CHART").map_or_else(default, PathBuf::from);
        std::fs::write(&path, svg)
            .map_err(|error| format!("cannot write the chart to {}: {error}", path.display()))?;
        eprintln!("Chart: {}", path.display());
    }
    Ok(())
}

fn select(filters: &[&str]) -> Result<Vec<Row>> {
    let mut rows = rows::all();
    let is_unknown = |filter: &&&str| !rows.iter().any(|row| row.name.contains(**filter));
    if let Some(filter) = filters.iter().find(is_unknown) {
        return Err(format!("no row matches `{filter}`; --list names them").into());
    }
    if !filters.is_empty() {
        rows.retain(|row| filters.iter().any(|filter| row.name.contains(filter)));
    }
    if !cfg!(target_os = "linux") && rows.iter().any(|row| row.ours.needs_linux()) {
        eprintln!("Leaving out the rows that read resident memory from Linux's /proc.");
        rows.retain(|row| !row.ours.needs_linux());
    }
    Ok(rows)
}

fn rounds() -> Result<usize> {
    let Ok(text) = std::env::var("BENCH_ROUNDS") else {
        return Ok(DEFAULT_ROUNDS);
    };
    let rounds = text.parse().ok().filter(|&rounds| rounds > 0);
    rounds.ok_or_else(|| format!("BENCH_ROUNDS is `{text}`; it must be 1 or more").into())
}
