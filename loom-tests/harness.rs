//! Running a model on a tiny pool, and the checks that end every one.

use std::future::Future;
use std::pin::Pin;
use std::task::{Context, Poll, Wake, Waker};

use loom::sync::Notify;
use loom::thread::{self, JoinHandle};

use crate::sync::shadow;
use crate::{allocator, Backing, Pool, PoolBuilder, PooledByteBuf};

pub(super) const PAGE: usize = 4096;
pub(super) const CHUNK: usize = 4 * PAGE;
/// A size whose subpages have two slots.
pub(super) const HALF_PAGE: usize = PAGE / 2;
/// In words. loom's default is too small for a debug build.
const STACK: usize = 1 << 15;

/// How many of the possible schedules a model tries. `LOOM_MAX_PREEMPTIONS` overrides a bound.
#[derive(Clone, Copy)]
pub(super) enum Depth {
    Exhaustive,
    Preemptions(usize),
}

/// One arena of four-page chunks.
pub(super) fn tiny(preset: PoolBuilder) -> PoolBuilder {
    let builder = preset.page_size(PAGE).max_order(2);
    builder.arenas(1).backing(Backing::Heap)
}

pub(super) fn uncached(preset: PoolBuilder) -> PoolBuilder {
    tiny(preset).thread_cache(false)
}

/// Runs `model` under each schedule, and then checks that the pool is intact and holds nothing.
pub(super) fn check(depth: Depth, builder: PoolBuilder, model: fn(&Pool)) {
    explore(depth, builder, move |pool| {
        model(&pool);
        allocator::exit_thread();
        pool.allocator().arenas.check_invariants();
        let metrics = pool.metrics();
        assert_eq!(metrics.in_use_bytes(), 0, "{metrics}");
        assert_eq!(metrics.waiters(), 0);
        assert!(metrics.arenas().iter().all(|arena| arena.threads() == 0));
        pool.trim();
        let metrics = pool.metrics();
        assert_eq!((metrics.reserved_bytes(), metrics.mapped_bytes()), (0, 0));
    });
}

/// For a model that drops the pool itself. loom reports an `Arc` that is never freed.
pub(super) fn explore(
    depth: Depth,
    builder: PoolBuilder,
    model: impl Fn(Pool) + Copy + Send + Sync + 'static,
) {
    let mut explorer = loom::model::Builder::new();
    explorer.max_branches = 20_000;
    explorer.preemption_bound = match depth {
        Depth::Exhaustive => None,
        Depth::Preemptions(bound) => explorer.preemption_bound.or(Some(bound)),
    };
    explorer.check(move || {
        let builder = builder.clone();
        join(spawn(move || model(builder.build().unwrap())));
        assert!(shadow::is_empty(), "memory is still mapped");
    });
}

/// Starts a thread that has given up its caches by the time it is joined.
pub(super) fn spawn<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> JoinHandle<T> {
    let thread = thread::Builder::new().stack_size(STACK).spawn(|| {
        let result = work();
        allocator::exit_thread();
        result
    });
    thread.unwrap()
}

pub(super) fn spawn_with<T: Send + 'static>(
    pool: &Pool,
    work: impl FnOnce(&Pool) -> T + Send + 'static,
) -> JoinHandle<T> {
    let pool = pool.clone();
    spawn(move || work(&pool))
}

pub(super) fn join<T>(thread: JoinHandle<T>) -> T {
    thread.join().unwrap()
}

/// A buffer that holds two bytes of `mark`.
pub(super) fn marked(pool: &Pool, size: usize, mark: u8) -> PooledByteBuf {
    let mut buffer = pool.alloc(size);
    buffer.extend_from_slice(&[mark; 2]);
    buffer
}

/// Reads a buffer from [`marked`], and drops it.
pub(super) fn verify(buffer: PooledByteBuf, mark: u8) {
    assert_eq!(buffer[..], [mark; 2]);
}

pub(super) fn assert_disjoint(buffers: &[&PooledByteBuf]) {
    let extent = |buffer: &&PooledByteBuf| {
        let start = buffer.as_ptr().addr();
        (start, start + buffer.allocation().unwrap().size())
    };
    let mut extents: Vec<_> = buffers.iter().map(extent).collect();
    extents.sort_unstable();
    assert!(extents.windows(2).all(|pair| pair[0].1 <= pair[1].0));
}

struct Alarm(Notify);

impl Wake for Alarm {
    fn wake(self: std::sync::Arc<Self>) {
        self.0.notify();
    }
}

/// A task with no runtime. If it is never woken, loom reports a deadlock.
pub(super) struct Task(std::sync::Arc<Alarm>);

impl Task {
    pub(super) fn new() -> Self {
        Self(std::sync::Arc::new(Alarm(Notify::new())))
    }

    pub(super) fn poll<F: Future + Unpin>(&self, future: &mut F) -> Poll<F::Output> {
        let waker = Waker::from(self.0.clone());
        Pin::new(future).poll(&mut Context::from_waker(&waker))
    }

    /// Sleeps first, so a future that has been polled before completes only if it is woken.
    pub(super) fn resume<F: Future + Unpin>(&self, mut future: F) -> F::Output {
        loop {
            self.0 .0.wait();
            if let Poll::Ready(output) = self.poll(&mut future) {
                return output;
            }
        }
    }

    pub(super) fn run<F: Future + Unpin>(&self, mut future: F) -> F::Output {
        match self.poll(&mut future) {
            Poll::Ready(output) => output,
            Poll::Pending => self.resume(future),
        }
    }
}
