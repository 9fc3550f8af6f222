//! The background thread is one that nobody minds.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use pooled_bytes::{Pool, PoolBuilder};

use crate::fresh::*;
use crate::support::{attempt, eventually, KIB, MIB, NEVER};

const SHORT: Duration = Duration::from_millis(10);

fn hasty() -> Pool {
    Pool::builder().release_delay(SHORT).build().unwrap()
}

fn wait_until_empty(pool: &Pool) {
    eventually("the pool is empty", || pool.usage().reserved_bytes() == 0);
}

#[test]
fn a_small_program_never_has_the_thread() {
    in_fresh_process(|| {
        for _ in 0..100 {
            fill_and_drop(Pool::global(), 100, 8 * KIB);
            fill_and_drop(&hasty(), 10, KIB);
        }
        assert_eq!(other_threads().len(), 0);
    });
}

#[test]
fn one_thread_serves_all_pools_also_those_that_fell_silent_before_it() {
    in_fresh_process(|| {
        let pools: Vec<_> = (0..50).map(|_| hasty()).collect();
        pools
            .iter()
            .for_each(|pool| fill_and_drop(pool, 4, 128 * KIB));
        pools.iter().for_each(wait_until_empty);
        assert_eq!(other_threads().len(), 1);
    });
}

#[test]
fn pools_that_refuse_the_thread_never_start_it() {
    in_fresh_process(|| {
        let netty = PoolBuilder::netty();
        let builders = [
            Pool::builder().background_trim(false),
            netty.clone().release_delay(SHORT),
            netty,
        ];
        for builder in builders {
            fill_and_drop(&builder.build().unwrap(), 64, MIB);
        }
        assert_eq!(other_threads().len(), 0);
    });
}

#[test]
fn the_thread_sleeps_while_there_is_nothing_to_do_and_wakes_for_one_free() {
    in_fresh_process(|| {
        let pool = hasty();
        let mut held: Vec<_> = (0..64).map(|_| filled(&pool, 256 * KIB)).collect();
        let wake_ups = || field(&other_threads()[0], "voluntary_ctxt_switches");
        eventually("it stays asleep for twenty epochs", || {
            let before = wake_ups();
            std::thread::sleep(20 * SHORT);
            wake_ups() == before
        });
        held.pop();
        eventually("the block is released", || {
            pool.usage().reserved_bytes() == 63 * 256 * KIB
        });
    });
}

#[test]
fn the_thread_takes_no_signals_and_leaves_its_starters_mask_alone() {
    in_fresh_process(|| {
        let blocked = |status: &str| u64::from_str_radix(&field(status, "SigBlk"), 16).unwrap();
        let own = || blocked(&std::fs::read_to_string("/proc/thread-self/status").unwrap());
        let (before, pool) = (own(), hasty());
        fill_and_drop(&pool, 8, MIB);
        wait_until_empty(&pool);
        for signal in [libc::SIGINT, libc::SIGTERM, libc::SIGCHLD, libc::SIGUSR1] {
            assert_eq!(blocked(&other_threads()[0]) >> (signal - 1) & 1, 1);
        }
        assert_eq!(own(), before);
    });
}

#[test]
fn ordinary_calls_do_the_work_where_the_thread_cannot_start() {
    let impossible_stack = |child: &mut std::process::Command| {
        child.env("RUST_MIN_STACK", (usize::MAX / 4).to_string());
    };
    in_fresh_process_with(impossible_stack, || {
        let pool = hasty();
        fill_and_drop(&pool, 32, MIB);
        eventually("the pages are released", || {
            (0..50).for_each(|_| drop(pool.alloc(64)));
            pool.usage().reserved_bytes() <= 64 * KIB
        });
        assert_eq!(other_threads().len(), 0);
    });
}

/// Forks, runs `job` in the child, and returns a check that it succeeded.
fn fork(job: impl FnOnce()) -> impl FnOnce() {
    // SAFETY: no other thread holds a lock that the child needs.
    let child = unsafe { libc::fork() };
    assert!(child >= 0);
    if child == 0 {
        // SAFETY: neither call has preconditions. The alarm ends a child that hangs.
        unsafe {
            libc::alarm(60);
            libc::_exit(attempt(job).is_none().into());
        }
    }
    move || {
        let mut status = 0;
        // SAFETY: the call writes only to `status`.
        assert_eq!(unsafe { libc::waitpid(child, &mut status, 0) }, child);
        assert_eq!(status, 0, "the child failed or hung");
    }
}

#[test]
fn both_sides_of_a_fork_go_on_using_the_pool_and_giving_memory_back() {
    in_fresh_process(|| {
        let pool = hasty();
        // The first fork meets a thread that is starting, and later ones each step of an epoch.
        for round in 0..40 {
            let inherited = filled(&pool, 5 * MIB);
            fill_and_drop(&pool, 48, 256 * KIB);
            std::thread::sleep(SHORT * round / 12);
            let child_succeeded = fork(|| {
                assert!(inherited[..] == vec![1; 5 * MIB]);
                fill_and_drop(&pool, 48, 256 * KIB);
                eventually("the child gives memory back", || {
                    pool.usage().reserved_bytes() == 5 * MIB
                });
                fork(|| pool.trim())();
            });
            fill_and_drop(&pool, 8, 40 * KIB);
            child_succeeded();
        }
        wait_until_empty(&pool);
        assert_eq!(other_threads().len(), 1);
    });
}

#[test]
fn a_fork_handler_of_the_program_may_use_and_drop_a_pool() {
    extern "C" fn use_a_pool() {
        fill_and_drop(&Pool::new(), 8, MIB);
    }
    in_fresh_process(|| {
        // SAFETY: the handler takes no arguments.
        unsafe { libc::pthread_atfork(Some(use_a_pool), Some(use_a_pool), Some(use_a_pool)) };
        let _held = Pool::global().alloc(100);
        fork(|| fill_and_drop(Pool::global(), 8, MIB))();
    });
}

#[test]
fn a_child_does_not_wait_for_the_cache_of_a_thread_that_it_lacks() {
    in_fresh_process(|| {
        let pool = Pool::builder().release_delay(NEVER).build().unwrap();
        let is_done = AtomicBool::new(false);
        std::thread::scope(|scope| {
            scope.spawn(|| {
                while !is_done.load(Relaxed) {
                    drop(pool.alloc(64));
                }
            });
            eventually("it only has hits", || pool.metrics().cache_hits() > 1000);
            let outcome = attempt(|| (0..20).for_each(|_| fork(|| pool.trim())()));
            is_done.store(true, Relaxed);
            assert!(outcome.is_some(), "a child hung");
        });
    });
}
