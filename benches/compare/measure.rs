//! Lets the contenders take turns, and keeps the best figure of each.

use std::collections::{HashMap, HashSet};
use std::time::Instant;

use crate::job::Job;
use crate::rows::{Row, Target};
use crate::workers::Workers;
use crate::Result;

/// A row's figures. Less is better in all of them.
pub struct Outcome<'a> {
    pub row: &'a Row,
    pub ours: f64,
    pub without_thread: Option<f64>,
    /// In the order of the row's baselines; `None` where one does not take part.
    pub baselines: Vec<Option<f64>>,
}

impl Outcome<'_> {
    /// How many times better ours is than the best baseline.
    pub fn ratio(&self) -> f64 {
        let best = self.baselines.iter().flatten().copied();
        best.fold(f64::INFINITY, f64::min) / self.ours
    }

    /// The figure and its target, if it misses that.
    pub fn shortfall(&self) -> Option<String> {
        match self.row.target {
            Target::None => None,
            Target::Ratio(least) => {
                let ratio = self.ratio();
                (ratio < least).then(|| format!("{ratio:.2}×, target {least}×"))
            }
            Target::AtMost(most) => {
                (self.ours > most).then(|| format!("{:.2}, target at most {most}", self.ours))
            }
            Target::TimesGlibc(most) => {
                let worse = self.ours.max(self.without_thread.unwrap_or_default());
                let times = worse / self.baselines[0]?;
                (times > most).then(|| format!("{times:.2} times glibc's, target at most {most}"))
            }
        }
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
        for &job in jobs.iter().filter(|job| job.runs_in(round)) {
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
            without_thread: baseline(&row.without_thread),
            baselines: row.baselines.iter().map(baseline).collect(),
        }
    };
    Ok(rows.iter().map(outcome).collect())
}
