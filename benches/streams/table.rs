//! Runs the rows and prints the tables.

use std::env;
use std::time::{Duration, Instant};

use super::{memory, speed};

/// How long the contenders take turns on one row.
const TIME_FOR_A_ROW: Duration = Duration::from_millis(2500);
const LEAST_TURNS: usize = 5;

pub fn run() {
    if memory::run_as_child() {
        return;
    }
    let filters: Vec<_> = (env::args().skip(1).filter(|it| !it.starts_with('-'))).collect();
    let wanted = |name: &str| filters.is_empty() || filters.iter().any(|it| name.contains(it));

    println!("| Work for each CPU second | Unit | pooled-bytes | tokio | Ratio |");
    println!("| --- | --- | --- | --- | --- |");
    for row in speed::rows().iter().filter(|row| wanted(row.name)) {
        let (start, mut turns) = (Instant::now(), Vec::new());
        while turns.len() < LEAST_TURNS || start.elapsed() < TIME_FOR_A_ROW {
            let mut turn = [0.0; 2];
            for contender in [turns.len() % 2, 1 - turns.len() % 2] {
                turn[contender] = row.samplers[contender]() / row.unit.1;
            }
            turns.push(turn);
        }
        let [ours, theirs] = [0, 1].map(|it| median(turns.iter().map(|turn| turn[it])));
        let ratio = median(turns.iter().map(|[ours, theirs]| ours / theirs));
        let (name, unit) = (row.name, row.unit.0);
        println!("| {name} | {unit} | {ours:.0} | {theirs:.0} | {ratio:.2} |");
    }

    println!("\n| Resident KiB for each proxied pair | pooled-bytes | tokio |");
    println!("| --- | --- | --- |");
    for (name, load) in memory::ROWS.into_iter().filter(|row| wanted(row.0)) {
        let [ours, theirs] = memory::measure(load);
        println!("| {name} | {ours:.1} | {theirs:.1} |");
    }
}

fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}
