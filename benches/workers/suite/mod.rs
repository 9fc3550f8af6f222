//! Every workload, written once for all buffer types.
//!
//! A global allocator is chosen for a whole binary, so each allocator has a worker of its own that
//! includes this module. A worker is a divan program whose benchmarks are named
//! `WORKER::CONTENDER::WORKLOAD`. With the arguments `once CONTENDER WORKLOAD` it runs one of the
//! workloads that need a fresh process instead. `BENCH_POOL` changes the global pool's settings.

mod buffer;
mod bursts;
mod large;
#[cfg(target_os = "linux")]
mod latency;
mod random;
mod resident;
mod single_thread;
mod tenants;
mod threads;
mod timing;
mod window;

use std::any::TypeId;

use divan::Bencher;
use pooled_bytes::{Pool, PoolBuilder, PooledByteBuf};

pub use buffer::Buffer;

use single_thread::{churn, encode, frames, grow};
use threads::{arithmetic, hand_off, in_parallel};
use timing::{measure, BATCH};
use window::{aged, perforated, window, window_beside};

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

type Workload = (&'static str, fn(Bencher));

fn workloads<B: Buffer>() -> Vec<Workload> {
    let mut workloads: Vec<Workload> = vec![
        ("churn_256", |b| measure(b, BATCH, churn::<B>(256))),
        ("churn_8k", |b| measure(b, BATCH, churn::<B>(8 * KIB))),
        ("churn_64k", |b| measure(b, BATCH, churn::<B>(64 * KIB))),
        ("churn_1m", |b| measure(b, BATCH, churn::<B>(MIB))),
        ("window", |b| measure(b, BATCH, window::<B>(1024))),
        ("handoff_1500", |b| hand_off::<B>(b, 1500)),
        ("handoff_16k", |b| hand_off::<B>(b, 16 * KIB)),
        ("frames_split", |b| frames(b, B::split_to)),
        ("frames_freeze", |b| frames(b, B::split_frozen)),
        ("frames_share", |b| frames(b, B::split_shared)),
        ("grow", grow::<B>),
        ("encode", encode::<B>),
        ("burst_same", bursts::same_sizes::<B>),
        ("burst_random", bursts::random_sizes::<B>),
        ("arithmetic_t1", |b| in_parallel(b, 1, arithmetic)),
        ("arithmetic_t2", |b| in_parallel(b, 2, arithmetic)),
        ("churn_t1", |b| in_parallel(b, 1, || churn::<B>(256))),
        ("churn_t2", |b| in_parallel(b, 2, || churn::<B>(256))),
        ("window_t1", |b| in_parallel(b, 1, || window::<B>(1024))),
        ("window_t2", |b| in_parallel(b, 2, || window::<B>(1024))),
        ("live_x1", |b| window_beside(b, aged::<B>(8192))),
        ("live_x10", |b| window_beside(b, aged::<B>(81_920))),
        ("holes_x1", |b| window_beside(b, perforated::<B>(8))),
        ("holes_x10", |b| window_beside(b, perforated::<B>(80))),
        ("spread_x1", |b| measure(b, BATCH, window::<B>(4096))),
        ("spread_x10", |b| measure(b, BATCH, window::<B>(40_960))),
    ];
    if TypeId::of::<B>() == TypeId::of::<PooledByteBuf>() {
        workloads.push(("pools_20", |b| measure(b, BATCH, tenants::in_turn(20))));
        workloads.push(("pools_2000", |b| measure(b, BATCH, tenants::in_turn(2000))));
    }
    workloads
}

/// Makes a measurement that needs a fresh process, and prints each figure as `name value`.
pub fn run_once<B: Buffer>(workload: &str) {
    match workload {
        "first_touch" => bursts::first_touch::<B>(),
        "append" => large::append::<B>(),
        "reserve" => large::reserve_before_each_read::<B>(),
        "traffic" => resident::with_light_traffic::<B>(),
        "silence" => resident::in_silence::<B>(),
        "parked" => resident::with_parked_threads::<B>(),
        #[cfg(target_os = "linux")]
        "calls" => latency::through_a_burst::<B>(),
        _ => panic!("`once` has no workload `{workload}`"),
    }
}

pub fn names<B: Buffer>() -> impl Iterator<Item = &'static str> {
    workloads::<B>().into_iter().map(|(name, _)| name)
}

pub fn run<B: Buffer>(bencher: Bencher, wanted: &str) {
    let found = workloads::<B>().into_iter().find(|w| w.0 == wanted);
    let (_, workload) = found.expect("divan passes one of `names`");
    workload(bencher);
}

/// Applies `BENCH_POOL`, a list such as `no_cache,one_arena`, so that every variant of the pool is
/// reached through the same `PooledByteBuf::with_capacity`.
pub fn configure_pool() {
    const SETTINGS: &str = "no_cache, no_thread, one_arena, two_arenas, limit and huge_pages";

    let settings = std::env::var("BENCH_POOL").unwrap_or_default();
    if settings.is_empty() {
        return;
    }
    let apply = |builder: PoolBuilder, setting| match setting {
        "no_cache" => builder.thread_cache(false),
        "no_thread" => builder.background_trim(false),
        "one_arena" => builder.arenas(1),
        "two_arenas" => builder.arenas(2),
        "limit" => builder.memory_limit(256 * MIB),
        "huge_pages" => builder.huge_pages(true),
        _ => panic!("BENCH_POOL has `{setting}`; it takes {SETTINGS}"),
    };
    let builder = settings.split(',').fold(Pool::builder(), apply);
    builder.build_global().expect("the global pool is unused");
}

/// Registers every workload for each named buffer type, and defines `main`.
macro_rules! contenders {
    ($($(#[$condition:meta])* $name:ident: $buffer:ty,)*) => {
        $(
            $(#[$condition])*
            #[divan::bench(
                args = suite::names::<$buffer>(),
                sample_size = 1,
                sample_count = 1000,
                max_time = 0.5,
            )]
            fn $name(bencher: divan::Bencher, workload: &str) {
                suite::run::<$buffer>(bencher, workload);
            }
        )*

        fn main() {
            suite::configure_pool();
            let args: Vec<String> = std::env::args().skip(1).collect();
            match &args[..] {
                [mode, contender, workload, ..] if mode == "once" => match contender.as_str() {
                    $($(#[$condition])* stringify!($name) => suite::run_once::<$buffer>(workload),)*
                    _ => panic!("this worker has no contender `{contender}`"),
                },
                _ => divan::main(),
            }
        }
    };
}
pub(crate) use contenders;
