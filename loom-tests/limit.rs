//! The memory limit and its waiters.

use std::cell::RefCell;
use std::future::poll_fn;
use std::task::Poll;
use std::time::Duration;

use super::harness::Depth::Preemptions;
use super::harness::*;
use crate::buffer::Claim;
use crate::limit::{Holding, Revocable, WaiterKind};
use crate::{AllocError, AllocErrorKind, AllocFuture, Pool, PoolBuilder, PooledByteBuf};

/// Each of two threads gets an arena, so only the limit is between them.
fn limited(pages: usize) -> PoolBuilder {
    tiny(Pool::builder()).arenas(2).memory_limit(pages * PAGE)
}

fn queued(pool: &Pool) -> (Task, AllocFuture) {
    let (task, mut future) = (Task::new(), pool.alloc_async(PAGE));
    assert!(task.poll(&mut future).is_pending());
    (task, future)
}

/// Drops `buffer` in a new thread's thread-local destructor, after that thread's caches.
fn free_without_a_cache(buffer: PooledByteBuf) {
    loom::thread_local!(static HELD: RefCell<Option<PooledByteBuf>> = RefCell::new(None));
    spawn(move || HELD.with(|held| *held.borrow_mut() = Some(buffer)));
}

#[test]
fn two_try_calls_never_pass_the_limit_together() {
    check(Preemptions(3), limited(1), |pool| {
        let other = spawn_with(pool, |pool| pool.try_alloc(PAGE).ok());
        let outcomes = [pool.try_alloc(PAGE).ok(), join(other)];
        assert_eq!(outcomes.iter().flatten().count(), 1);
        assert_eq!(pool.metrics().peak_bytes(), PAGE);
    });
}

/// The freeing thread stays alive, so its cache keeps whatever it takes in.
fn wait_against_a_free(pool: &Pool, size: usize) {
    let all = marked(pool, size, 1);
    let waiting = spawn_with(pool, |pool| {
        let mut buffer = Task::new().run(pool.alloc_async(PAGE)).unwrap();
        buffer.extend_from_slice(&[2]);
    });
    verify(all, 1);
    join(waiting);
}

#[test]
fn a_waiter_gets_a_block_that_is_freed_into_a_cache() {
    check(Preemptions(2), limited(1), |pool| {
        wait_against_a_free(pool, PAGE);
    });
}

#[test]
fn a_waiter_gets_the_page_of_a_freed_slot() {
    check(Preemptions(2), limited(1).thread_cache(false), |pool| {
        wait_against_a_free(pool, 64);
    });
}

#[test]
fn a_waiter_is_woken_by_a_free_in_a_thread_local_destructor() {
    check(Preemptions(2), limited(1), |pool| {
        let all = pool.alloc(PAGE);
        let (task, future) = queued(pool);
        free_without_a_cache(all);
        task.resume(future).unwrap();
    });
}

#[test]
fn a_waiter_is_woken_when_the_one_ahead_cancels_against_a_free() {
    check(Preemptions(2), limited(1), |pool| {
        let all = pool.alloc(PAGE);
        let ((_, ahead), (task, behind)) = (queued(pool), queued(pool));
        let cancelling = spawn(move || drop(ahead));
        drop(all);
        task.resume(behind).unwrap();
        join(cancelling);
    });
}

#[test]
fn a_waiter_that_fits_is_woken_when_a_larger_one_ahead_cancels() {
    check(Preemptions(3), limited(2), |pool| {
        let _half = pool.alloc(PAGE);
        let mut ahead = pool.alloc_async(2 * PAGE);
        assert!(Task::new().poll(&mut ahead).is_pending());
        let cancelling = spawn(move || drop(ahead));
        Task::new().run(pool.alloc_async(PAGE)).unwrap();
        join(cancelling);
    });
}

#[test]
fn a_thread_that_has_woken_one_waiter_wakes_the_next_too() {
    check(Preemptions(2), limited(2).thread_cache(false), |pool| {
        let pages = [pool.alloc(PAGE), pool.alloc(PAGE)];
        let waiters = [queued(pool), queued(pool)];
        let freeing = spawn(move || drop(pages));
        let _served = waiters.map(|(task, future)| task.resume(future).unwrap());
        join(freeing);
    });
}

#[test]
fn no_cache_stays_open_while_one_waits() {
    check(Preemptions(1), limited(1), |pool| {
        drop(pool.alloc(PAGE));
        let all = pool.alloc(PAGE);
        let (task, future) = join(spawn_with(pool, queued));
        drop(all);
        assert_eq!(pool.metrics().waiters(), 0);
        drop((task, future));
    });
}

/// A half-read frame in a block of its own, as a stream keeps it.
struct Frame(std::sync::Mutex<Option<PooledByteBuf>>);

impl Revocable for Frame {
    fn revoke(&self) {
        let block = self.0.lock().unwrap().take();
        drop(block);
    }
}

fn holding(block: PooledByteBuf) -> Holding {
    Holding {
        bytes: block.capacity(),
        frame: std::sync::Arc::new(Frame(Some(block).into())),
        began: Duration::ZERO,
        heard: Duration::ZERO,
    }
}

/// What a stream does when it needs another page for the frame in `held`.
fn extend_frame(pool: &Pool, held: PooledByteBuf) -> Result<(), AllocError> {
    let (mut claim, holding) = (Claim::new(pool.clone()), holding(held));
    let outcome = Task::new().run(poll_fn(|cx| {
        if claim.is_holding() {
            claim.end_holding()?;
        }
        claim.poll_alloc_as(cx, PAGE, WaiterKind::FallibleStream, Some(holding.clone()))
    }));
    holding.frame.revoke();
    outcome.map(drop)
}

#[test]
fn one_of_two_streams_that_hold_everything_is_refused() {
    check(Preemptions(1), limited(2).thread_cache(false), |pool| {
        let (ours, theirs) = (pool.alloc(PAGE), pool.alloc(PAGE));
        let other = spawn_with(pool, |pool| extend_frame(pool, theirs));
        let outcomes = [extend_frame(pool, ours), join(other)];
        let errors = outcomes.iter().filter_map(|it| it.as_ref().err());
        assert!(errors.map(AllocError::kind).eq([AllocErrorKind::Stalled]));
    });
}

#[test]
fn a_holder_passes_a_waiter_that_needs_its_block() {
    check(Preemptions(1), limited(2).thread_cache(false), |pool| {
        let (frame, task) = (pool.alloc(PAGE), Task::new());
        let mut first = pool.alloc_async(2 * PAGE);
        assert!(task.poll(&mut first).is_pending());
        let stream = spawn_with(pool, |pool| extend_frame(pool, frame));
        task.resume(first).unwrap();
        join(stream).unwrap();
    });
}

#[test]
fn a_silent_holder_fails_whether_it_or_the_waiter_comes_first() {
    let no_grace = limited(1).thread_cache(false).stall_grace(Duration::ZERO);
    check(Preemptions(2), no_grace, |pool| {
        let (mut claim, holding) = (Claim::new(pool.clone()), holding(pool.alloc(PAGE)));
        let silent = spawn(move || {
            let error = Task::new().run(poll_fn(|cx| {
                if claim.is_holding() {
                    claim.end_holding()?;
                }
                claim.hold(cx, holding.clone());
                Poll::<Result<(), AllocError>>::Pending
            }));
            holding.frame.revoke();
            error.unwrap_err().kind()
        });
        Task::new().run(pool.alloc_async(PAGE)).unwrap();
        assert_eq!(join(silent), AllocErrorKind::Stalled);
    });
}

#[test]
fn a_stream_is_not_refused_while_a_free_is_on_its_way() {
    let keeps_no_subpage = limited(2).release_delay(Duration::ZERO);
    check(Preemptions(2), keeps_no_subpage, |pool| {
        let (frame, slot) = (pool.alloc(PAGE), pool.alloc(64));
        free_without_a_cache(slot);
        extend_frame(pool, frame).unwrap();
    });
}

#[test]
fn a_grant_goes_to_one_stream_if_its_owner_and_another_poll_at_once() {
    check(Preemptions(2), limited(1).thread_cache(false), |pool| {
        let (all, task) = (pool.alloc(PAGE), Task::new());
        let mut claim = Claim::new(pool.clone());
        let mut late = poll_fn(move |cx| claim.poll_alloc(cx, PAGE));
        assert!(task.poll(&mut late).is_pending());
        drop(all);
        let other = spawn_with(pool, |pool| {
            let mut buffer = Task::new().run(pool.alloc_async(PAGE)).unwrap();
            buffer.extend_from_slice(&[2]);
        });
        task.resume(late).unwrap().extend_from_slice(&[1]);
        join(other);
    });
}
