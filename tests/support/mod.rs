//! Helpers shared by the test binaries.

// Each binary uses its own subset.
#![allow(dead_code)]

pub mod random;
pub mod threads;

use std::cell::Cell;
use std::cmp::Ordering;
use std::io::{self, Read};
use std::panic::{self, AssertUnwindSafe};
use std::sync::Once;
use std::time::{Duration, Instant};

use pooled_bytes::{Metrics, Pool, PoolBuilder, PooledByteBuf, Tier};

pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;

/// The chunk size of both presets.
pub const CHUNK: usize = 16 * MIB;

pub const TIERS: [Tier; 4] = [Tier::Tiny, Tier::Small, Tier::Normal, Tier::Huge];

/// How long a test waits before it calls something hung.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// A release delay that no test outlasts.
pub const NEVER: Duration = Duration::from_secs(24 * 60 * 60);

pub fn presets() -> [PoolBuilder; 2] {
    [Pool::builder(), PoolBuilder::netty()]
}

/// Shrinks the chunks to `4 KiB << max_order`, so that modest sizes reach every tier.
pub fn small_chunks(builder: PoolBuilder, max_order: u32) -> PoolBuilder {
    builder.page_size(4 * KIB).max_order(max_order)
}

pub fn limited(limit: usize) -> Pool {
    Pool::builder().memory_limit(limit).build().unwrap()
}

/// A buffer that holds exactly `contents`.
pub fn holding(pool: &Pool, contents: &[u8]) -> PooledByteBuf {
    let mut buf = pool.alloc(contents.len());
    buf.extend_from_slice(contents);
    buf
}

pub fn alloc_many(pool: &Pool, count: usize, size: usize) -> Vec<PooledByteBuf> {
    (0..count).map(|_| pool.alloc(size)).collect()
}

/// Takes buffers of `size` from a pool with a limit until it refuses.
pub fn exhaust(pool: &Pool, size: usize) -> Vec<PooledByteBuf> {
    let limit = pool.memory_limit().expect("a pool with a limit");
    let granted: Vec<_> = (0..=limit / size)
        .map_while(|_| pool.try_alloc(size).ok())
        .collect();
    assert!(granted.len() * size <= limit, "the limit was passed");
    granted
}

pub fn block_size(buf: &PooledByteBuf) -> usize {
    buf.allocation().expect("a block in a chunk").size()
}

pub fn total_allocations(metrics: &Metrics) -> u64 {
    TIERS.iter().map(|&tier| metrics.allocations(tier)).sum()
}

/// Checks that every block came back, once, and that the pool can give up all its pages.
#[track_caller]
pub fn assert_drained(pool: &Pool) {
    assert_eq!(pool.metrics().in_use_bytes(), 0, "{}", pool.metrics());
    pool.trim();
    let metrics = pool.metrics();
    assert_eq!(metrics.in_use_bytes(), 0, "{metrics}");
    assert_eq!(metrics.cached_bytes(), 0, "{metrics}");
    assert_eq!(metrics.reserved_bytes(), 0, "{metrics}");
    assert_eq!(metrics.mapped_bytes(), 0, "{metrics}");
    assert_eq!(metrics.waiters(), 0, "{metrics}");
    for tier in TIERS {
        assert_eq!(metrics.allocations(tier), metrics.frees(tier), "{metrics}");
    }
}

/// Checks equality and order in both directions.
#[track_caller]
pub fn assert_order<A, B>(left: &A, right: &B, expected: Ordering)
where
    A: PartialOrd<B> + ?Sized,
    B: PartialOrd<A> + ?Sized,
{
    assert_eq!(left.partial_cmp(right), Some(expected));
    assert_eq!(right.partial_cmp(left), Some(expected.reverse()));
    assert_eq!([left == right, right == left], [expected.is_eq(); 2]);
}

/// Thousands of expected panics would bury a real one, and their backtraces are slow.
fn catch_quietly<T>(action: impl FnOnce() -> T) -> std::thread::Result<T> {
    thread_local!(static QUIET: Cell<bool> = const { Cell::new(false) });
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let report = panic::take_hook();
        panic::set_hook(Box::new(move |info| {
            if !QUIET.get() {
                report(info);
            }
        }));
    });
    let was_quiet = QUIET.replace(true);
    let result = panic::catch_unwind(AssertUnwindSafe(action));
    QUIET.set(was_quiet);
    result
}

/// The result of `action`, or `None` if it panics.
pub fn attempt<T>(action: impl FnOnce() -> T) -> Option<T> {
    catch_quietly(action).ok()
}

/// Requires `action` to panic, and returns the message.
#[track_caller]
pub fn expect_panic<T>(action: impl FnOnce() -> T) -> String {
    let Err(payload) = catch_quietly(action) else {
        panic!("expected a panic");
    };
    match payload.downcast::<String>() {
        Ok(message) => *message,
        Err(payload) => payload.downcast::<&str>().unwrap().to_string(),
    }
}

/// Polls `condition` until it holds.
#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !condition() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(1));
    }
}

/// A reader that does whatever its closure does.
pub struct Reader<F>(pub F);

impl<F: FnMut(&mut [u8]) -> io::Result<usize>> Read for Reader<F> {
    fn read(&mut self, space: &mut [u8]) -> io::Result<usize> {
        (self.0)(space)
    }
}

#[cfg(unix)]
pub fn system_page() -> usize {
    // SAFETY: `sysconf` has no preconditions.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
}
