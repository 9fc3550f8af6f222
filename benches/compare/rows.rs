//! The rows of the report: what is compared with what, and the target.

/// One contender on one workload.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Job {
    pub worker: &'static str,
    pub contender: &'static str,
    pub workload: &'static str,
    /// The value of `BENCH_POOL`.
    pub pool: &'static str,
    pub harness: Harness,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Harness {
    Divan,
    FirstTouch,
    Resident,
    Codec { frame_size: usize },
    Idle,
}

#[derive(Clone, Copy)]
pub enum Target {
    None,
    /// The least ratio to the best baseline.
    Ratio(f64),
    /// The most that our own figure may be.
    AtMost(f64),
}

#[derive(Clone, Copy, PartialEq)]
pub enum Section {
    /// The baselines are the four rivals.
    Rivals,
    /// The baseline is the same pool under a lighter load.
    Scaling,
    /// The baseline is tokio-util.
    Codecs,
}

#[derive(Clone)]
pub struct Row {
    pub name: String,
    pub label: String,
    pub section: Section,
    pub ours: Job,
    pub baselines: Vec<Option<Job>>,
    /// Which of the job's figures the row shows.
    pub figure: &'static str,
    pub target: Target,
}

/// Title, worker and contender.
pub const RIVALS: [(&str, &str, &str); 4] = [
    ("system", "on_system", "bytes"),
    ("mimalloc", "on_mimalloc", "bytes"),
    ("jemalloc", "on_jemalloc", "bytes"),
    ("ntex-bytes", "on_system", "ntex"),
];

/// Workload, label and the least ratio to the best rival.
const SPEED: [(&str, &str, f64); 14] = [
    ("churn_256", "Allocate and drop, 256 B", 1.6),
    ("churn_8k", "Allocate and drop, 8 KiB", 3.0),
    ("churn_64k", "Allocate and drop, 64 KiB", 3.0),
    ("churn_1m", "Allocate and drop, 1 MiB", 2.0),
    ("window", "Replace one of 1,024 mixed sizes", 2.0),
    ("handoff_1500", "Drop on another thread, 1,500 B", 1.5),
    ("handoff_16k", "Drop on another thread, 16 KiB", 1.5),
    ("frames_split", "Split off a 128 B frame", 1.8),
    ("frames_freeze", "Split and freeze()", 1.1),
    ("frames_share", "Split and share(), against freeze()", 3.0),
    ("grow", "Grow to 64 KiB in 512 B writes", 1.0),
    ("encode", "put_u32", 0.95),
    ("burst_same", "Burst of large buffers, same sizes", 1.0),
    ("burst_random", "Burst of large buffers, new sizes", 1.0),
];

/// Figure of the `resident` workload, label and target.
const MEMORY: [(&str, &str, Target); 3] = [
    (
        "per_live_byte",
        "Resident bytes per live byte",
        Target::AtMost(1.2),
    ),
    (
        "mib_left",
        "Resident MiB 3 s after 99% are dropped",
        Target::AtMost(16.0),
    ),
    ("ms", "Milliseconds to fill and replace them", Target::None),
];

/// A setting of the pool, its label, and the rows that are repeated with it, by part of the name.
const VARIANTS: [(&str, &str, &[&str]); 3] = [
    (
        "no_cache",
        "no thread cache",
        &["churn_256", "churn_8k", "window"],
    ),
    (
        "limit",
        "256 MiB limit",
        &["churn_256", "window", "handoff_1500"],
    ),
    (
        "huge_pages",
        "huge pages",
        &["burst", "first_touch", "resident"],
    ),
];

/// Light workload, heavy workload, pool, label and target.
#[rustfmt::skip]
const SCALING: [(&str, &str, &str, &str, Target); 10] = [
    ("arithmetic_t1", "arithmetic_t2", "", "Two threads, plain arithmetic (the machine's own scaling)", Target::None),
    ("churn_t1", "churn_t2", "one_arena", "Two threads, 256 B, one arena", TWO_THREADS),
    ("churn_t1", "churn_t2", "two_arenas", "Two threads, 256 B, two arenas", TWO_THREADS),
    ("window_t1", "window_t2", "one_arena", "Two threads, mixed sizes, one arena", TWO_THREADS),
    ("window_t1", "window_t2", "two_arenas", "Two threads, mixed sizes, two arenas", TWO_THREADS),
    ("window_t1", "window_t2", "no_cache,one_arena", "Two threads, mixed sizes, one arena, no thread cache", Target::None),
    ("window_t1", "window_t2", "no_cache,two_arenas", "Two threads, mixed sizes, two arenas, no thread cache", Target::None),
    ("live_x1", "live_x10", "no_cache", "Beside 81,920 live buffers against 8,192, no thread cache", LEVEL),
    ("holes_x1", "holes_x10", "no_cache", "Beside 80 fragmented chunks against 8, no thread cache", LEVEL),
    // This one also outgrows the processor's caches, so it cannot stay level.
    ("spread_x1", "spread_x10", "no_cache", "Replace any of 40,960 against 4,096, no thread cache", Target::None),
];
const TWO_THREADS: Target = Target::Ratio(1.8);
/// Ten times the load may cost a quarter more time.
const LEVEL: Target = Target::Ratio(0.8);

/// A group in `benches/codecs.rs`, its label and its frame sizes.
const CODECS: [(&str, &str, &[usize]); 3] = [
    ("decode_lines", "Decode a line", &[16, 128, 4096]),
    (
        "decode_frames",
        "Decode a length-delimited frame",
        &[16, 128, 4096, 65536, 1 << 20],
    ),
    (
        "encode_frames",
        "Encode a length-delimited frame",
        &[16, 128, 4096, 65536],
    ),
];
/// The frame size at which tokio-util's codecs are also run through the adapter.
const ADAPTED_SIZE: usize = 128;

pub fn all() -> Vec<Row> {
    let speed = |(workload, label, least)| Row {
        target: Target::Ratio(least),
        ..Row::against_rivals(workload, label, Harness::Divan)
    };
    let memory = |(figure, label, target)| Row {
        name: format!("resident_{figure}"),
        figure,
        target,
        ..Row::against_rivals("resident", label, Harness::Resident)
    };
    let first_touch = "First burst of a process";

    let mut rows = Vec::from(SPEED.map(speed));
    rows.push(Row::against_rivals(
        "first_touch",
        first_touch,
        Harness::FirstTouch,
    ));
    rows.extend(MEMORY.map(memory));
    let defaults = rows.clone();
    for (pool, label, names) in VARIANTS {
        let is_repeated = |row: &&Row| names.iter().any(|name| row.name.contains(name));
        let repeated = defaults.iter().filter(is_repeated);
        rows.extend(repeated.map(|row| row.with_pool(pool, label)));
    }
    rows.extend(SCALING.map(Row::scaling));
    rows.extend(codec_rows());
    rows
}

fn codec_rows() -> Vec<Row> {
    let mut rows = Vec::new();
    for (group, label, sizes) in CODECS {
        for &frame_size in sizes {
            let ours = Job {
                worker: "codecs",
                contender: "pooled_bytes",
                ..Job::pooled(group, "", Harness::Codec { frame_size })
            };
            let name = format!("{group}_{frame_size}");
            let label = format!("{label}, {frame_size} B");
            let row = Row::against_tokio_util(name, label, ours, "tokio_util");
            let adapted = (frame_size == ADAPTED_SIZE).then(|| row.through_adapter());
            rows.push(row);
            rows.extend(adapted);
        }
    }
    let ours = Job {
        worker: "idle",
        contender: "pooled-bytes",
        ..Job::pooled("idle", "", Harness::Idle)
    };
    let label = "Resident KiB for each idle connection";
    let idle = Row {
        figure: "kib",
        target: Target::AtMost(2.0),
        ..Row::against_tokio_util("idle".into(), label.into(), ours, "tokio-util")
    };
    rows.extend([idle.clone(), idle.through_adapter()]);
    rows
}

impl Job {
    /// A sample takes milliseconds, and an allocator needs several to settle.
    pub fn is_burst(&self) -> bool {
        self.workload.starts_with("burst")
    }

    fn pooled(workload: &'static str, pool: &'static str, harness: Harness) -> Self {
        Self {
            worker: "on_system",
            contender: "pooled",
            workload,
            pool,
            harness,
        }
    }
}

impl Row {
    pub fn jobs(&self) -> impl Iterator<Item = &Job> {
        std::iter::once(&self.ours).chain(self.baselines.iter().flatten())
    }

    pub fn needs_linux(&self) -> bool {
        matches!(self.ours.harness, Harness::Resident | Harness::Idle)
    }

    fn against_rivals(workload: &'static str, label: &str, harness: Harness) -> Self {
        let ours = Job::pooled(workload, "", harness);
        let rival = |(_, worker, contender)| {
            let builds = worker != "on_jemalloc" || !cfg!(target_env = "msvc");
            builds.then_some(Job {
                worker,
                contender,
                ..ours
            })
        };
        Self {
            name: workload.into(),
            label: label.into(),
            section: Section::Rivals,
            ours,
            baselines: RIVALS.map(rival).into(),
            figure: "ns",
            target: Target::None,
        }
    }

    fn against_tokio_util(name: String, label: String, ours: Job, contender: &'static str) -> Self {
        Self {
            name,
            label,
            section: Section::Codecs,
            ours,
            baselines: vec![Some(Job { contender, ..ours })],
            figure: "ns",
            target: Target::None,
        }
    }

    fn with_pool(&self, pool: &'static str, label: &str) -> Self {
        self.variant(pool, label, Job { pool, ..self.ours })
    }

    fn through_adapter(&self) -> Self {
        let contender = "adapter";
        self.variant(
            contender,
            "through the adapter",
            Job {
                contender,
                ..self.ours
            },
        )
    }

    /// The same comparison with another job as ours. Targets are for the defaults only.
    fn variant(&self, name: &str, label: &str, ours: Job) -> Self {
        Self {
            name: format!("{}/{name}", self.name),
            label: format!("{}; {label}", self.label),
            ours,
            target: Target::None,
            ..self.clone()
        }
    }

    fn scaling(
        (light, heavy, pool, label, target): (
            &'static str,
            &'static str,
            &'static str,
            &str,
            Target,
        ),
    ) -> Self {
        Self {
            name: format!("{heavy}/{pool}").trim_end_matches('/').into(),
            label: label.into(),
            section: Section::Scaling,
            ours: Job::pooled(heavy, pool, Harness::Divan),
            baselines: vec![Some(Job::pooled(light, pool, Harness::Divan))],
            figure: "ns",
            target,
        }
    }
}
