//! Times contenders against each other in one process, for the benchmarks that print a table.

use std::time::{Duration, Instant};

/// Long enough to hide the clock's cost, and short enough that most samples are not interrupted.
const SAMPLE: Duration = Duration::from_micros(100);

/// A workload that runs as many times as it is told, and its fastest sample so far.
pub struct Timed {
    run: Box<dyn FnMut(u64)>,
    repeats: u64,
    fastest: Duration,
}

impl Timed {
    /// Warms the workload up, and finds how many runs make a sample.
    pub fn new(run: impl FnMut(u64) + 'static) -> Self {
        let mut timed = Self {
            run: Box::new(run),
            repeats: 1,
            fastest: Duration::MAX,
        };
        while timed.sample().min(timed.sample()) < SAMPLE {
            timed.repeats *= 2;
        }
        timed
    }

    /// Takes a few samples in a row, since the first finds the last contender's data in the caches.
    pub fn take_turn(&mut self) {
        for _ in 0..3 {
            self.fastest = self.sample().min(self.fastest);
        }
    }

    /// The time of one run.
    pub fn nanoseconds(&self) -> f64 {
        self.fastest.as_nanos() as f64 / self.repeats as f64
    }

    fn sample(&mut self) -> Duration {
        let start = Instant::now();
        (self.run)(self.repeats);
        start.elapsed()
    }
}

/// The command line.
pub struct Options {
    flags: Vec<String>,
    filters: Vec<String>,
}

impl Options {
    /// Exits on a flag that is not in `known`, and under `cargo test`, which passes no `--bench`.
    pub fn parse(known: &[&str]) -> Self {
        let (flags, filters) = std::env::args().skip(1).partition(|it| it.starts_with('-'));
        let options = Self { flags, filters };
        if !options.has("--bench") {
            std::process::exit(0);
        }
        let is_unknown = |flag: &&String| *flag != "--bench" && !known.contains(&flag.as_str());
        if let Some(flag) = options.flags.iter().find(is_unknown) {
            fail(&format!("unknown option `{flag}`"));
        }
        options
    }

    pub fn has(&self, flag: &str) -> bool {
        self.flags.iter().any(|it| it == flag)
    }

    /// Keeps the rows whose names contain a word of the command line, or all if it has none.
    pub fn select<T>(&self, rows: &mut Vec<T>, name: impl Fn(&T) -> &str) {
        let is_used = |filter: &&String| rows.iter().any(|row| name(row).contains(*filter));
        if let Some(filter) = self.filters.iter().find(|filter| !is_used(filter)) {
            fail(&format!("no row matches `{filter}`"));
        }
        if !self.filters.is_empty() {
            rows.retain(|row| self.filters.iter().any(|it| name(row).contains(it)));
        }
    }
}

fn fail(message: &str) -> ! {
    eprintln!("error: {message}");
    std::process::exit(2);
}

pub fn show_size(bytes: usize) -> String {
    match bytes {
        0..1024 => format!("{bytes} B"),
        1024..0x10_0000 => format!("{} KiB", bytes >> 10),
        _ => format!("{} MiB", bytes >> 20),
    }
}

pub fn show_time(nanoseconds: f64) -> String {
    let decimals = usize::from(nanoseconds < 100.0);
    format!("{nanoseconds:.decimals$}")
}
