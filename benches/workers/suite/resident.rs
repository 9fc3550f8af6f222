//! Resident memory under load, and what is left of it afterwards. No workload calls `trim`.

use std::hint::black_box;
use std::ops::Range;
use std::sync::Barrier;
use std::thread;
use std::time::{Duration, Instant};

use super::random::Random;
use super::{Buffer, KIB, MIB};

const MIXED_SIZES: Range<usize> = 64..256 * KIB;
pub const SMALL_SIZES: Range<usize> = 64..4 * KIB;

const LIVE_BYTES: usize = 256 * MIB;
/// How long an allocator has to give memory back.
const AFTERMATH: Duration = Duration::from_secs(2);

/// The process's resident bytes before a workload.
pub struct Baseline(usize);

impl Baseline {
    pub fn now() -> Self {
        Self(status_bytes("VmRSS:"))
    }

    pub fn growth_mib(&self) -> f64 {
        self.mib_up_to("VmRSS:")
    }

    pub fn peak_growth_mib(&self) -> f64 {
        self.mib_up_to("VmHWM:")
    }

    fn mib_up_to(&self, field: &str) -> f64 {
        status_bytes(field).saturating_sub(self.0) as f64 / MIB as f64
    }
}

fn status_bytes(name: &str) -> usize {
    let status = std::fs::read_to_string("/proc/self/status").expect("Linux's /proc is mounted");
    let field = status.lines().find_map(|line| line.strip_prefix(name));
    let kib = field.and_then(|field| field.split_whitespace().next()?.parse::<usize>().ok());
    kib.expect("the status gives the field in kB") * KIB
}

/// Mixed sizes that add up to at least `total`.
pub fn mixed_sizes(total: usize, random: &mut Random) -> Vec<usize> {
    let (mut sizes, mut sum) = (Vec::new(), 0);
    while sum < total {
        let size = random.log_uniform(MIXED_SIZES);
        sizes.push(size);
        sum += size;
    }
    sizes
}

/// Calls `request` 10,000 times a second through the aftermath, as a quiet server would.
pub fn tick_over(mut request: impl FnMut()) {
    let start = Instant::now();
    for millisecond in 1..=AFTERMATH.as_millis() as u64 {
        (0..10).for_each(|_| request());
        thread::sleep(Duration::from_millis(millisecond).saturating_sub(start.elapsed()));
    }
}

fn fill<B: Buffer>(sizes: impl IntoIterator<Item = usize>) -> Vec<B> {
    let buffers: Vec<B> = sizes.into_iter().map(B::filled).collect();
    buffers.iter().for_each(B::check_filled);
    buffers
}

/// Replaces buffers under a level load, drops 99 in 100, and goes on with small allocations.
pub fn with_light_traffic<B: Buffer>() {
    const REPLACEMENTS_EACH: usize = 10;

    let mut random = Random::default();
    let baseline = Baseline::now();
    let start = Instant::now();
    let mut buffers = fill::<B>(mixed_sizes(LIVE_BYTES, &mut random));
    for _ in 0..buffers.len() * REPLACEMENTS_EACH {
        let slot = random.uniform(0..buffers.len());
        buffers[slot] = B::filled(random.log_uniform(MIXED_SIZES));
    }
    println!("ms {}", start.elapsed().as_secs_f64() * 1e3);
    let live_bytes: usize = buffers.iter().map(|buffer| buffer.len()).sum();
    let live_mib = live_bytes as f64 / MIB as f64;
    println!("per_live_byte {}", baseline.growth_mib() / live_mib);
    buffers.iter().for_each(B::check_filled);

    let survivors: Vec<B> = buffers.into_iter().step_by(100).collect();
    tick_over(|| drop(black_box(B::tagged(random.log_uniform(SMALL_SIZES), 1))));
    println!("mib_left {}", baseline.growth_mib());
    survivors.iter().for_each(B::check_filled);
}

/// Fills and drops buffers, and then makes no call.
pub fn in_silence<B: Buffer>() {
    let baseline = Baseline::now();
    drop(fill::<B>(mixed_sizes(LIVE_BYTES, &mut Random::default())));
    thread::sleep(AFTERMATH);
    println!("mib_left {}", baseline.growth_mib());
}

/// Many threads each fill and drop buffers, and then wait.
pub fn with_parked_threads<B: Buffer>() {
    const THREADS: usize = 64;
    const BUFFERS_EACH: usize = 200;
    const SIZES: Range<usize> = KIB..512 * KIB;

    let mut random = Random::default();
    let baseline = Baseline::now();
    let [dropped, measured] = &[(); 2].map(|()| Barrier::new(THREADS + 1));
    thread::scope(|scope| {
        for _ in 0..THREADS {
            let sizes = [(); BUFFERS_EACH].map(|()| random.log_uniform(SIZES));
            scope.spawn(move || {
                drop(fill::<B>(sizes));
                dropped.wait();
                measured.wait();
            });
        }
        dropped.wait();
        thread::sleep(AFTERMATH);
        println!("mib_left {}", baseline.growth_mib());
        measured.wait();
    });
}
