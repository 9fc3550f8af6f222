//! Back-pressure: allocations that wait for room.

use std::future::Future;
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::Arc;
use std::task::{Context, Poll};

use pooled_bytes::{AllocError, AllocErrorKind, AllocFuture, Pool, PooledByteBuf};

use crate::support::random::{seeded, Draw};
use crate::support::threads::{block_on, waker, Worker};
use crate::support::{alloc_many, assert_drained, exhaust, limited, presets, KIB, MIB, PATIENCE};

const BLOCK: usize = 64 * KIB;

/// A waiting allocation that is polled by hand, with a new waker each time.
struct Waiter {
    future: AllocFuture,
    woken: Arc<AtomicBool>,
}

impl Waiter {
    #[track_caller]
    fn queue(pool: &Pool, size: usize) -> Self {
        let mut waiter = Self {
            future: pool.alloc_async(size),
            woken: Arc::default(),
        };
        waiter.assert_waiting();
        waiter
    }

    fn poll(&mut self) -> Poll<Result<PooledByteBuf, AllocError>> {
        self.woken = Arc::default();
        let woken = self.woken.clone();
        let waker = waker(move || woken.store(true, Ordering::SeqCst));
        Pin::new(&mut self.future).poll(&mut Context::from_waker(&waker))
    }

    #[track_caller]
    fn assert_waiting(&mut self) {
        assert!(self.poll().is_pending(), "served too early");
    }

    /// The buffer, which must have been announced through the latest waker.
    #[track_caller]
    fn served(mut self) -> PooledByteBuf {
        assert!(self.woken.load(Ordering::SeqCst), "not woken");
        let Poll::Ready(buf) = self.poll() else {
            panic!("woken but not served")
        };
        buf.unwrap()
    }
}

/// A pool at its limit of 1 MiB, and the buffers that fill it.
fn full_pool(size: usize) -> (Pool, Vec<PooledByteBuf>) {
    let pool = limited(MIB);
    let held = exhaust(&pool, size);
    (pool, held)
}

fn first_poll(pool: &Pool, size: usize) -> Result<PooledByteBuf, AllocError> {
    match (Waiter {
        future: pool.alloc_async(size),
        woken: Arc::default(),
    })
    .poll()
    {
        Poll::Ready(result) => result,
        Poll::Pending => panic!("a request for {size} bytes waits"),
    }
}

#[test]
fn with_room_the_first_poll_is_ready() {
    for pool in [Pool::new(), limited(MIB)] {
        for size in [0, 100, MIB] {
            assert_eq!(first_poll(&pool, size).unwrap().capacity(), size);
        }
    }
}

#[test]
fn a_size_that_can_never_fit_fails_at_once_even_behind_a_queue() {
    let (pool, _held) = full_pool(BLOCK);
    let _ahead = Waiter::queue(&pool, BLOCK);
    assert_eq!(
        first_poll(&pool, MIB + 1).unwrap_err().kind(),
        AllocErrorKind::NeverFits
    );
}

#[test]
fn an_unused_pool_never_makes_a_request_wait() {
    let mut rng = seeded(5);
    for builder in presets().iter().cycle().take(100) {
        let limit = 8 * KIB + rng.size_up_to(40 * MIB);
        let pool = builder.clone().memory_limit(limit).build().unwrap();
        // Many of these are within the limit only until they are rounded up.
        for size in (0..40).flat_map(|_| [rng.size_up_to(limit), limit - rng.size_up_to(limit / 2)])
        {
            if let Err(error) = first_poll(&pool, size) {
                assert_eq!(error.kind(), AllocErrorKind::NeverFits);
                assert!(size > limit / 2, "{error}");
            }
        }
        assert!(pool.metrics().peak_bytes() <= limit);
    }
}

#[test]
fn a_future_joins_the_queue_at_its_first_poll() {
    let (pool, mut held) = full_pool(BLOCK);
    let _unpolled = pool.alloc_async(BLOCK);
    assert_eq!(pool.metrics().waiters(), 0);
    let waiter = Waiter::queue(&pool, BLOCK - 5);
    assert_eq!(pool.metrics().waiters(), 1);
    held.pop();
    assert_eq!(waiter.served().capacity(), BLOCK - 5);
    assert_eq!(pool.metrics().waiters(), 0);
}

#[test]
fn waiters_are_served_in_order_whatever_the_order_of_polling() {
    let (pool, mut held) = full_pool(BLOCK);
    let mut queue: Vec<_> = (0..5).map(|_| Waiter::queue(&pool, BLOCK)).collect();
    let mut served = Vec::new();
    while !queue.is_empty() {
        held.pop();
        queue[1..].iter_mut().rev().for_each(Waiter::assert_waiting);
        served.push(queue.remove(0).served());
    }
    assert!(pool.metrics().peak_bytes() <= MIB);
}

#[test]
fn a_small_request_does_not_overtake_a_large_one() {
    let (pool, mut held) = full_pool(BLOCK);
    let large = Waiter::queue(&pool, 4 * BLOCK);
    held.truncate(13);
    let mut small = Waiter::queue(&pool, 64);
    held.pop();
    let _large = large.served();
    small.assert_waiting();
    held.pop();
    small.served();
}

#[test]
fn one_large_drop_serves_every_waiter_that_fits() {
    let (pool, held) = full_pool(MIB);
    let queue: Vec<_> = (0..16).map(|_| Waiter::queue(&pool, BLOCK)).collect();
    let mut one_too_many = Waiter::queue(&pool, BLOCK);
    drop(held);
    let _served: Vec<_> = queue.into_iter().map(Waiter::served).collect();
    one_too_many.assert_waiting();
}

#[test]
fn cancelling_the_front_waiter_lets_the_next_one_in() {
    let (pool, mut held) = full_pool(BLOCK);
    let [large, middle, small] = [MIB, MIB, BLOCK].map(|size| Waiter::queue(&pool, size));
    held.pop();
    drop(middle);
    drop(large);
    drop((small.served(), held));
    assert_drained(&pool);
}

#[test]
fn cancelling_after_the_wake_up_passes_the_memory_on() {
    let (pool, mut held) = full_pool(BLOCK);
    let [first, second, third] = [BLOCK; 3].map(|size| Waiter::queue(&pool, size));
    held.pop();
    drop(first);
    drop(second.served());
    drop((third, held));
    assert_drained(&pool);
}

#[test]
fn a_drop_that_would_have_gone_to_a_cache_wakes_the_waiter() {
    for size in [64, KIB, 8 * KIB] {
        let (pool, parked) = (limited(MIB), Worker::spawn());
        let mut held = parked.run(&pool, move |pool| exhaust(pool, size));

        let waiter = Waiter::queue(&pool, size);
        let last = held.pop();
        parked.run(&(), |()| drop(last));
        let first = waiter.served();

        let waiter = Waiter::queue(&pool, size);
        drop(first);
        waiter.served();
        parked.exit();
    }
}

#[test]
fn a_waiter_for_the_whole_limit_is_not_left_behind_a_parked_threads_cache() {
    let (pool, parked) = (limited(MIB), Worker::spawn());
    parked.run(&pool, |pool| drop(pool.alloc(KIB)));
    assert_eq!(block_on(pool.alloc_async(MIB)).unwrap().capacity(), MIB);
    parked.exit();
}

#[test]
fn shrinking_a_buffer_wakes_a_waiter() {
    let pool = limited(MIB);
    let mut large = pool.alloc(768 * KIB);
    large.extend_from_slice(b"remainder");
    let waiter = Waiter::queue(&pool, 512 * KIB);
    large.shrink_to_fit();
    waiter.served();
}

#[test]
fn waiters_stay_asleep_while_the_pool_is_over_its_limit() {
    let (pool, mut held) = full_pool(BLOCK);
    let over = pool.alloc(4 * BLOCK);
    let mut waiter = Waiter::queue(&pool, BLOCK);
    held.truncate(14);
    waiter.assert_waiting();
    drop(over);
    waiter.served();
}

#[test]
fn a_waiter_outlives_the_pool_handle() {
    let (pool, held) = full_pool(BLOCK);
    let waiter = Waiter::queue(&pool, MIB);
    drop((pool, held));
    assert_eq!(waiter.served().capacity(), MIB);
}

#[test]
fn a_waker_may_call_into_the_pool() {
    // On a worker, a deadlock fails the test and does not hang it.
    Worker::spawn().run(&(), |()| {
        let (pool, mut held) = full_pool(BLOCK);
        let (owned, in_waker) = (held.pop(), pool.clone());
        let waker = waker(move || {
            drop((in_waker.try_alloc(64), in_waker.metrics(), owned.as_ref()));
            in_waker.trim();
        });
        let mut future = pool.alloc_async(BLOCK);
        assert!(Pin::new(&mut future)
            .poll(&mut Context::from_waker(&waker))
            .is_pending());
        // The pool now has the only waker, and dropping that frees a buffer.
        drop(waker);
        drop(held);
        drop(block_on(future));
        assert_drained(&pool);
    });
}

#[test]
fn threads_that_take_turns_at_the_limit_all_finish() {
    let pool = limited(256 * KIB);
    std::thread::scope(|scope| {
        for size in [100, 5 * KIB, BLOCK, 96 * KIB, 128 * KIB, 192 * KIB] {
            let pool = &pool;
            scope.spawn(move || {
                for _ in 0..300 {
                    let _held = block_on(pool.alloc_async(size)).unwrap();
                    std::thread::yield_now();
                }
            });
        }
    });
    assert!(pool.metrics().peak_bytes() <= 256 * KIB);
}

#[test]
fn tokio_tasks_that_wait_and_are_aborted_leave_nothing_behind() {
    let pool = limited(256 * KIB);
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(3)
        .enable_time()
        .build()
        .unwrap();
    let spawn = |_| {
        let pool = pool.clone();
        runtime.spawn(async move {
            for _ in 0..20 {
                let _held = pool.alloc_async(BLOCK).await.unwrap();
                tokio::task::yield_now().await;
            }
        })
    };
    let tasks: Vec<_> = (0..90).map(spawn).collect();
    runtime.block_on(async {
        for trio in tasks.chunks(3) {
            tokio::task::yield_now().await;
            trio[0].abort();
        }
        for task in tasks {
            let ended = tokio::time::timeout(PATIENCE, task)
                .await
                .expect("a task hangs");
            assert!(!ended.is_err_and(|error| error.is_panic()));
        }
    });
    drop(runtime);
    assert!(pool.metrics().peak_bytes() <= 256 * KIB);
    assert_drained(&pool);
}

#[test]
fn a_try_call_does_not_take_the_memory_that_a_waiter_was_woken_for() {
    let (pool, mut held) = full_pool(BLOCK);
    let waiter = Waiter::queue(&pool, BLOCK);
    held.pop();
    assert!(pool.try_alloc(BLOCK).is_err());
    waiter.served();
}

#[test]
fn a_waiter_is_served_from_memory_freed_in_another_arena() {
    let pool = Pool::builder().arenas(4).memory_limit(MIB).build().unwrap();
    let workers = [(); 4].map(|()| Worker::spawn());
    let quarters = workers
        .each_ref()
        .map(|worker| worker.run(&pool, |pool| alloc_many(pool, 4, BLOCK)));
    let waiter = Waiter::queue(&pool, MIB);
    for (worker, quarter) in workers.iter().zip(quarters) {
        worker.run(&(), |()| drop(quarter));
    }
    waiter.served();
    workers.into_iter().for_each(Worker::exit);
}

#[test]
fn wakers_that_drop_their_tasks_do_not_nest() {
    let pool = limited(BLOCK);
    let all = pool.alloc(BLOCK);
    for _ in 0..10_000 {
        let task = Arc::new(std::sync::Mutex::new(None));
        let in_waker = task.clone();
        let waker = waker(move || drop(in_waker.lock().unwrap().take()));
        let mut future = pool.alloc_async(BLOCK);
        let poll = Pin::new(&mut future).poll(&mut Context::from_waker(&waker));
        assert!(poll.is_pending());
        *task.lock().unwrap() = Some(future);
    }
    drop(all);
    assert_eq!(pool.metrics().waiters(), 0);
    assert_drained(&pool);
}

#[test]
fn a_waker_that_panics_does_not_leave_the_next_asleep() {
    let pool = limited(2 * BLOCK);
    let all = pool.alloc(2 * BLOCK);
    let (mut first, waker) = (pool.alloc_async(BLOCK), waker(|| panic!("in a waker")));
    let poll = Pin::new(&mut first).poll(&mut Context::from_waker(&waker));
    assert!(poll.is_pending());
    let second = Waiter::queue(&pool, BLOCK);
    assert_eq!(crate::support::expect_panic(|| drop(all)), "in a waker");
    assert!(second.woken.load(Ordering::SeqCst));
    drop((first, second));
    assert_drained(&pool);
}

#[test]
fn a_size_that_no_system_could_give_does_not_trim_the_pool() {
    let builder = Pool::builder().background_trim(false).thread_cache(false);
    let pool = builder.release_delay(PATIENCE).build().unwrap();
    drop(alloc_many(&pool, 16, BLOCK));
    let idle = pool.usage().reserved_bytes();
    assert!(idle > 0 && pool.try_alloc(isize::MAX as usize - MIB).is_err());
    assert_eq!(pool.usage().reserved_bytes(), idle);
}

#[test]
fn wakers_that_all_panic_do_not_abort_the_process() {
    let pool = limited(4 * BLOCK);
    let (all, waker) = (pool.alloc(4 * BLOCK), waker(|| panic!("in a waker")));
    let mut futures = [(); 3].map(|()| pool.alloc_async(BLOCK));
    for future in &mut futures {
        let poll = Pin::new(future).poll(&mut Context::from_waker(&waker));
        assert!(poll.is_pending());
    }
    let last = Waiter::queue(&pool, BLOCK);
    assert_eq!(crate::support::expect_panic(|| drop(all)), "in a waker");
    drop((last.served(), futures));
    assert_drained(&pool);
}

#[test]
fn a_block_for_a_future_that_is_kept_and_not_polled_is_taken_back() {
    let pool = limited(BLOCK);
    let all = pool.alloc(BLOCK);
    let forgotten = Waiter::queue(&pool, BLOCK);
    drop(all);
    drop(block_on(pool.alloc_async(BLOCK)).unwrap());
    forgotten.served();
}
