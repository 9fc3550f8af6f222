//! Lets the contenders take turns, and keeps the best figure of each.

use std::collections::{HashMap, HashSet};
use std::time::Instant;

use crate::rows::{Harness, Job, Row, Target};
use crate::workers::Workers;
use crate::Result;

/// A row's figures. Less is better in all of them.
pub struct Outcome<'a> {
    pub row: &'a Row,
    pub ours: f64,
    /// In the order of the row's baselines; `None` where one does not take part.
    pub baselines: Vec<Option<f64>>,
}

impl Outcome<'_> {
    /// How many times better ours is than the best baseline.
    pub fn ratio(&self) -> f64 {
        let best = self.baselines.iter().flatten().copied();
        best.fold(f64::INFINITY, f64::min) / self.ours
    }

    pub fn misses_target(&self) -> bool {
        match self.row.target {
            Target::None => false,
            Target::Ratio(least) => self.ratio() < least,
            Target::AtMost(most) => self.ours > most,
        }
    }
}

fn is_due(job: &Job, round: usize) -> bool {
    match job.harness {
        // Memory takes seconds to measure and hardly varies.
        Harness::Resident | Harness::Idle => round == 0,
        // A turn at these takes up to a second.
        _ if job.harness == Harness::FirstTouch || job.is_burst() => round % 4 == 0,
        _ => true,
    }
}

/// Each round passes over all the rows, so a busy spell on the machine spoils one turn of many
/// contenders and not every turn of one.
pub fn take_turns<'a>(
    rows: &'a [Row],
    workers: &Workers,
    rounds: usize,
) -> Result<Vec<Outcome<'a>>> {
    let mut seen = HashSet::new();
    let all_jobs = rows.iter().flat_map(Row::jobs);
    let jobs: Vec<&Job> = all_jobs.filter(|&job| seen.insert(job)).collect();

    let start = Instant::now();
    let mut best: HashMap<(&Job, String), f64> = HashMap::new();
    for round in 0..rounds {
        for &job in jobs.iter().filter(|job| is_due(job, round)) {
            for (figure, value) in workers.run(job)? {
                let least = best.entry((job, figure)).or_insert(value);
                *least = least.min(value);
            }
        }
        eprintln!("{} of {rounds} rounds, {:.0?}", round + 1, start.elapsed());
    }

    let outcome = |row: &'a Row| {
        let figure = |job| best[&(job, row.figure.to_owned())];
        let baseline = |job: &'a Option<Job>| job.as_ref().map(figure);
        Outcome {
            row,
            ours: figure(&row.ours),
            baselines: row.baselines.iter().map(baseline).collect(),
        }
    };
    Ok(rows.iter().map(outcome).collect())
}
