//! One contender on one workload.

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
    /// The fastest of many samples.
    Divan,
    /// One run in a fresh process.
    Once,
}

pub struct Rival {
    pub title: &'static str,
    pub worker: &'static str,
    pub contender: &'static str,
}

/// The system's allocator comes first.
#[rustfmt::skip]
pub const RIVALS: [Rival; 4] = [
    Rival { title: SYSTEM, worker: "on_system", contender: "bytes" },
    Rival { title: "mimalloc", worker: "on_mimalloc", contender: "bytes" },
    Rival { title: "jemalloc", worker: "on_jemalloc", contender: "bytes" },
    Rival { title: "ntex", worker: "on_system", contender: "ntex" },
];

const SYSTEM: &str = match cfg!(all(target_os = "linux", target_env = "gnu")) {
    true => "glibc",
    false => "system",
};

impl Job {
    /// The default pool.
    pub fn pooled(workload: &'static str, harness: Harness) -> Self {
        Self {
            worker: "on_system",
            contender: "pooled",
            workload,
            pool: "",
            harness,
        }
    }

    pub fn with_pool(self, pool: &'static str) -> Self {
        Self { pool, ..self }
    }

    /// The same workload for each of [`RIVALS`] that builds on this platform.
    pub fn rivals(self) -> Vec<Option<Self>> {
        let job = |rival: Rival| {
            let builds = rival.worker != "on_jemalloc" || !cfg!(target_env = "msvc");
            builds.then_some(Self {
                worker: rival.worker,
                contender: rival.contender,
                ..self
            })
        };
        RIVALS.map(job).into()
    }

    /// A sample takes milliseconds, and an allocator needs several to settle.
    pub fn is_burst(&self) -> bool {
        self.workload.starts_with("burst")
    }

    /// It reads resident memory from `/proc`.
    pub fn needs_linux(&self) -> bool {
        self.harness == Harness::Once && !matches!(self.workload, "first_touch" | "reserve")
    }

    /// Slow jobs sit most rounds out.
    pub fn runs_in(&self, round: usize) -> bool {
        match self.workload {
            // Memory takes seconds to measure and hardly varies.
            "traffic" | "silence" | "parked" => round == 0,
            _ if self.harness == Harness::Once || self.is_burst() => round % 5 == 0,
            _ => true,
        }
    }
}
