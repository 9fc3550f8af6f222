//! The slowest allocations and drops, through a burst and its release.

use std::hint::black_box;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use super::random::Random;
use super::resident::{mixed_sizes, tick_over, Baseline, SMALL_SIZES};
use super::{Buffer, MIB};

const BURST_BYTES: usize = 1024 * MIB;

/// Fills a burst, drops 99 buffers in 100, and goes on with small allocations. A second thread
/// allocates all the while. The figures cover the calls of both, and not the filling.
pub fn through_a_burst<B: Buffer>() {
    let mut random = Random::default();
    let sizes = mixed_sizes(BURST_BYTES, &mut random);
    let (mut calls, mut other_calls) = (Calls::new(), Calls::new());
    let baseline = Baseline::now();
    let done = AtomicBool::new(false);

    thread::scope(|scope| {
        scope.spawn(|| allocate_until::<B>(&done, &mut other_calls));
        let filled = |&size: &usize| {
            let mut buffer = calls.time(|| B::with_capacity(size));
            buffer.fill_to(size);
            buffer
        };
        let buffers: Vec<B> = sizes.iter().map(filled).collect();
        let mut survivors = Vec::new();
        for (index, buffer) in buffers.into_iter().enumerate() {
            buffer.check_filled();
            match index % 100 {
                0 => survivors.push(buffer),
                _ => calls.time(|| drop(buffer)),
            }
        }
        tick_over(|| calls.round_trip::<B>(random.log_uniform(SMALL_SIZES)));
        done.store(true, Ordering::Relaxed);
        // An allocator that gives nothing back has no slow call to make.
        println!("mib_left {}", baseline.growth_mib());
        survivors.iter().for_each(B::check_filled);
    });

    print_tail("cpu", [calls.cpu, other_calls.cpu].concat());
    print_tail("wall", [calls.wall, other_calls.wall].concat());
}

fn allocate_until<B: Buffer>(done: &AtomicBool, calls: &mut Calls) {
    /// Too large for a thread cache, so the call needs the arena's lock.
    const UNCACHED: usize = 2 * MIB;

    let mut random = Random::default();
    while !done.load(Ordering::Relaxed) {
        calls.round_trip::<B>(UNCACHED);
        for _ in 0..4 {
            calls.round_trip::<B>(random.log_uniform(SMALL_SIZES));
        }
        thread::sleep(Duration::from_micros(200));
    }
}

/// The microseconds that each call of one thread took. Only the wall clock shows a wait for a lock.
struct Calls {
    cpu: Vec<f32>,
    wall: Vec<f32>,
}

impl Calls {
    /// The room is written beforehand, so that recording neither allocates nor adds to the
    /// resident memory.
    fn new() -> Self {
        let [cpu, wall] = [(); 2].map(|()| {
            let mut times = black_box(vec![1.0; 1 << 19]);
            times.clear();
            times
        });
        Self { cpu, wall }
    }

    fn time<T>(&mut self, call: impl FnOnce() -> T) -> T {
        // Reading the thread's clock is a system call, so it stays outside the wall time.
        let cpu_start = thread_cpu_time();
        let wall_start = Instant::now();
        let result = black_box(black_box(call)());
        let wall = wall_start.elapsed();
        let cpu = thread_cpu_time() - cpu_start;
        self.cpu.push(cpu.as_secs_f32() * 1e6);
        self.wall.push(wall.as_secs_f32() * 1e6);
        result
    }

    fn round_trip<B: Buffer>(&mut self, size: usize) {
        let mut buffer = self.time(|| B::with_capacity(size));
        buffer.put_u64(size as u64);
        assert_eq!(black_box(&buffer).tag(), size as u64);
        self.time(|| drop(buffer));
    }
}

fn print_tail(clock: &str, mut times: Vec<f32>) {
    times.sort_by(|a, b| b.total_cmp(a));
    println!("slowest_{clock} {}", times[0]);
    println!("p9999_{clock} {}", times[times.len() / 10_000]);
}

fn thread_cpu_time() -> Duration {
    let mut time = libc::timespec {
        tv_sec: 0,
        tv_nsec: 0,
    };
    // SAFETY: the call writes one `timespec`, and `time` is one.
    let status = unsafe { libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &mut time) };
    assert_eq!(status, 0, "Linux has a CPU clock for each thread");
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}
