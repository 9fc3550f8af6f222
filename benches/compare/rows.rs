//! The rows of the report: what is compared with what, and the target.

use crate::job::{Harness, Job, RIVALS};

#[derive(Clone, Copy)]
pub enum Target {
    None,
    /// The least ratio to the best baseline.
    Ratio(f64),
    /// The most that our own figure may be.
    AtMost(f64),
    /// The most that our figure may be, with or without the thread, as a multiple of glibc's.
    TimesGlibc(f64),
}

/// One table of the report.
#[derive(Clone, Copy, PartialEq)]
pub enum Section {
    Speed,
    Large,
    Memory,
    Latency,
    /// The baseline is the default pool.
    Options,
    /// The baseline is the same pool under a lighter load.
    Scaling,
}

pub struct Row {
    /// What selects the row on the command line. It starts with the section's name.
    pub name: String,
    pub label: String,
    pub section: Section,
    pub ours: Job,
    /// Ours again, with `background_trim(false)`.
    pub without_thread: Option<Job>,
    /// `None` where a rival does not take part.
    pub baselines: Vec<Option<Job>>,
    /// Which of the job's figures the row shows.
    pub figure: &'static str,
    pub target: Target,
}

/// Workload, label and target.
#[rustfmt::skip]
const SPEED: [(&str, &str, Target); 15] = [
    ("churn_256", "Allocate and drop, 256 B", Target::Ratio(1.6)),
    ("churn_8k", "Allocate and drop, 8 KiB", Target::Ratio(4.0)),
    ("churn_64k", "Allocate and drop, 64 KiB", Target::Ratio(4.0)),
    ("churn_1m", "Allocate and drop, 1 MiB", Target::Ratio(4.0)),
    ("window", "Replace one of 1,024 mixed sizes", Target::Ratio(2.2)),
    ("handoff_1500", "Drop on another thread, 1,500 B", Target::Ratio(3.5)),
    ("handoff_16k", "Drop on another thread, 16 KiB", Target::Ratio(3.5)),
    ("frames_split", "Split off a 128 B frame", Target::Ratio(2.3)),
    ("frames_freeze", "Split and freeze() to Bytes", Target::Ratio(1.2)),
    ("frames_share", "Split and share(), against freeze()", Target::Ratio(3.5)),
    ("grow", "Grow to 64 KiB in 512 B writes", Target::Ratio(1.0)),
    ("encode", "put_u32", Target::Ratio(1.0)),
    ("burst_same", "Burst of large buffers, same sizes", Target::Ratio(1.0)),
    ("burst_random", "Burst of large buffers, new sizes", Target::Ratio(1.0)),
    ("first_touch", "First burst of a process", Target::None),
];

/// Workload, figure, label and target.
type Figure = (&'static str, &'static str, &'static str, Target);

#[rustfmt::skip]
const LARGE: [Figure; 3] = [
    ("append", "ms", "Append 64 KiB at a time up to 600 MiB, ms", Target::Ratio(1.0)),
    ("append", "peak_mib", "The same, peak resident MiB", Target::AtMost(660.0)),
    ("reserve", "ms", "reserve(16 MiB) before each read of a 16 MiB frame, ms", Target::None),
];

#[rustfmt::skip]
const MEMORY: [Figure; 5] = [
    ("traffic", "per_live_byte", "Resident bytes for each live byte", Target::AtMost(1.19)),
    ("traffic", "ms", "Milliseconds to fill and replace them", Target::None),
    ("traffic", "mib_left", "MiB left after 2 s of light traffic", Target::AtMost(8.0)),
    ("silence", "mib_left", "MiB left after 2 s of silence", Target::AtMost(8.0)),
    ("parked", "mib_left", "MiB left after 2 s with 64 parked threads", Target::AtMost(8.0)),
];

#[rustfmt::skip]
const LATENCY: [Figure; 5] = [
    ("calls", "slowest_cpu", "Slowest call, µs of thread CPU time", Target::TimesGlibc(2.0)),
    ("calls", "p9999_cpu", "99.99th percentile, µs of thread CPU time", Target::None),
    ("calls", "slowest_wall", "Slowest call, µs of wall time", Target::None),
    ("calls", "p9999_wall", "99.99th percentile, µs of wall time", Target::None),
    ("calls", "mib_left", "MiB left at the end", Target::None),
];

/// A value of `BENCH_POOL`, its label, the rows that are repeated with it, and their target.
#[rustfmt::skip]
const OPTIONS: [(&str, &str, &[&str], Target); 3] = [
    ("limit", "`memory_limit`", &["churn_256", "churn_8k", "window", "handoff_1500"], Target::Ratio(0.85)),
    ("no_cache", "`thread_cache(false)`", &["churn_256", "churn_8k", "window"], Target::None),
    ("huge_pages", "`huge_pages(true)`", &["burst_same", "first_touch", "traffic_per_live_byte", "traffic_mib_left"], Target::None),
];

/// Light workload, heavy workload, pool, label and target.
#[rustfmt::skip]
const SCALING: [(&str, &str, &str, &str, Target); 11] = [
    ("arithmetic_t1", "arithmetic_t2", "", "Two threads, plain arithmetic (the machine's own scaling)", Target::None),
    ("churn_t1", "churn_t2", "one_arena", "Two threads, 256 B, one arena", TWO_THREADS),
    ("churn_t1", "churn_t2", "two_arenas", "Two threads, 256 B, two arenas", TWO_THREADS),
    ("window_t1", "window_t2", "one_arena", "Two threads, mixed sizes, one arena", TWO_THREADS),
    ("window_t1", "window_t2", "two_arenas", "Two threads, mixed sizes, two arenas", TWO_THREADS),
    ("window_t1", "window_t2", "no_cache,one_arena", "Two threads, mixed sizes, one arena, no thread cache", Target::None),
    ("window_t1", "window_t2", "no_cache,two_arenas", "Two threads, mixed sizes, two arenas, no thread cache", Target::None),
    ("live_x1", "live_x10", "no_cache", "Beside 81,920 live buffers against 8,192, no thread cache", LEVEL),
    ("holes_x1", "holes_x10", "no_cache", "Beside 80 fragmented chunks against 8, no thread cache", LEVEL),
    // These two also outgrow the processor's caches, so they cannot stay level.
    ("spread_x1", "spread_x10", "no_cache", "Replace any of 40,960 against 4,096, no thread cache", Target::None),
    ("pools_20", "pools_2000", "", "2,000 pools in turn against 20, 256 B", Target::Ratio(0.5)),
];
const TWO_THREADS: Target = Target::Ratio(1.8);
/// Ten times the load may cost a quarter more time.
const LEVEL: Target = Target::Ratio(0.8);

pub fn all() -> Vec<Row> {
    let mut rows = Vec::from(SPEED.map(speed));
    rows.extend(LARGE.map(|figure| in_fresh_process(Section::Large, figure)));
    rows.extend(MEMORY.map(memory));
    rows.extend(LATENCY.map(latency));
    for (pool, label, names, target) in OPTIONS {
        for name in names {
            let is_named = |row: &&Row| row.name == format!("{}/{name}", row.section.name());
            let default = rows.iter().find(is_named).expect("an option repeats a row");
            rows.push(Row {
                name: format!("{}/{pool}/{name}", Section::Options.name()),
                label: format!("{label}: {}", default.label),
                section: Section::Options,
                ours: default.ours.with_pool(pool),
                without_thread: None,
                baselines: vec![Some(default.ours)],
                figure: default.figure,
                target,
            });
        }
    }
    rows.extend(SCALING.map(scaling));
    rows
}

fn speed((workload, label, target): (&'static str, &str, Target)) -> Row {
    let harness = match workload {
        "first_touch" => Harness::Once,
        _ => Harness::Divan,
    };
    let ours = Job::pooled(workload, harness);
    let mut baselines = ours.rivals();
    if workload == "frames_freeze" {
        // The frames of ntex-bytes are a type of its own, which other crates do not take.
        for (baseline, rival) in baselines.iter_mut().zip(RIVALS) {
            baseline.take_if(|_| rival.contender == "ntex");
        }
    }
    Row {
        name: format!("{}/{workload}", Section::Speed.name()),
        label: label.into(),
        section: Section::Speed,
        ours,
        without_thread: None,
        baselines,
        figure: "ns",
        target,
    }
}

fn in_fresh_process(section: Section, (workload, figure, label, target): Figure) -> Row {
    let ours = Job::pooled(workload, Harness::Once);
    Row {
        name: format!("{}/{workload}_{figure}", section.name()),
        label: label.into(),
        section,
        ours,
        without_thread: None,
        baselines: ours.rivals(),
        figure,
        target,
    }
}

fn memory(figure: Figure) -> Row {
    let mut row = in_fresh_process(Section::Memory, figure);
    row.without_thread = Some(row.ours.with_pool("no_thread"));
    row
}

fn latency(figure: Figure) -> Row {
    let mut row = in_fresh_process(Section::Latency, figure);
    row.ours = row.ours.with_pool("one_arena");
    row.without_thread = Some(row.ours.with_pool("one_arena,no_thread"));
    row.baselines = row.ours.rivals();
    row
}

fn scaling(
    (light, heavy, pool, label, target): (&'static str, &'static str, &'static str, &str, Target),
) -> Row {
    let job = |workload| Job::pooled(workload, Harness::Divan).with_pool(pool);
    let name = format!("{}/{heavy}/{pool}", Section::Scaling.name());
    Row {
        name: name.trim_end_matches('/').into(),
        label: label.into(),
        section: Section::Scaling,
        ours: job(heavy),
        without_thread: None,
        baselines: vec![Some(job(light))],
        figure: "ns",
        target,
    }
}

impl Section {
    pub fn name(self) -> &'static str {
        match self {
            Self::Speed => "speed",
            Self::Large => "large",
            Self::Memory => "memory",
            Self::Latency => "latency",
            Self::Options => "options",
            Self::Scaling => "scaling",
        }
    }
}

impl Row {
    pub fn jobs(&self) -> impl Iterator<Item = &Job> {
        let others = self.baselines.iter().chain([&self.without_thread]);
        std::iter::once(&self.ours).chain(others.flatten())
    }
}
