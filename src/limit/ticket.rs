//! One caller's side of the queue.

use std::task::{Poll, Waker};

use super::holders::{Holder, Holding, Status};
use super::line::{HolderId, Place, TaskId, Waiter, WaiterKind};
use super::queue::{Queue, Waiters};
use super::LimitedPool;
use crate::arena::{ArenaId, Placement};
use crate::error::AllocError;
use crate::sync;

pub(crate) struct Wanted {
    pub(crate) size: usize,
    pub(crate) arena: ArenaId,
    pub(crate) kind: WaiterKind,
    /// What the caller cannot free until it is served. It has no other holding.
    pub(crate) holding: Option<Holding>,
}

/// One caller's standing in a pool's queue. Its owner passes the same queue to every call, and
/// calls [`leave`](Self::leave) last.
#[derive(Debug, Default)]
pub(crate) struct Ticket {
    place: Option<Box<Place>>,
    holder: Option<HolderId>,
}

impl Ticket {
    /// The size that it has a turn for.
    #[inline]
    pub(crate) fn queued_size(&self) -> Option<usize> {
        self.place.as_ref().map(|place| place.size)
    }

    #[inline]
    pub(crate) fn is_holding(&self) -> bool {
        self.holder.is_some()
    }

    /// Takes a turn if it has none, and looks for the answer. An answer ends the holding, as
    /// [`end_holding`](Self::end_holding) does.
    pub(crate) fn poll(
        &mut self,
        waiters: &Waiters,
        pool: &impl LimitedPool,
        wanted: Wanted,
        waker: &Waker,
    ) -> Poll<Result<Placement, AllocError>> {
        let (task, mut new_waker, mut old_waker) = (TaskId::of(waker), Some(waker.clone()), None);
        // If a chore panics, the block goes back to the pool.
        let mut answer = Uncollected {
            answer: None,
            waiters,
            pool,
        };
        let must_poll_again = waiters.change(pool, |queue| {
            let turn = self.place.as_ref().map(|place| place.turn);
            answer.answer = turn.and_then(|turn| queue.state.line.take_answer(turn));
            if answer.answer.is_none() {
                let place = self.join(queue, wanted, task, &mut old_waker);
                waiters.settle(queue, pool, false);
                if queue.state.line.get_mut(place.turn).is_some() {
                    waiters.settle_for(queue, pool, place, task);
                }
                if let Some(waiter) = queue.state.line.get_mut(place.turn) {
                    (waiter.waker, waiter.called_at) = (new_waker.take(), None);
                    return queue.needs_polling;
                }
                answer.answer = queue.state.line.take_answer(place.turn);
                if answer.answer.is_none() {
                    // This thread was held up for so long that it has found itself absent.
                    return true;
                }
            }
            self.place = None;
            self.remove_holder_unless_failed(queue);
            waiters.settle(queue, pool, false);
            false
        });
        if must_poll_again {
            waker.wake_by_ref();
        }
        answer.answer.take().map_or(Poll::Pending, Poll::Ready)
    }

    fn join(
        &mut self,
        queue: &mut Queue,
        wanted: Wanted,
        task: TaskId,
        old_waker: &mut Option<Waker>,
    ) -> Place {
        let (state, now) = (&mut queue.state, sync::now());
        let place = match self.place.as_deref_mut() {
            Some(place) => {
                match state.line.remove(place.turn) {
                    Some(earlier) => *old_waker = earlier.waker,
                    None => place.misses = place.misses.saturating_add(1),
                }
                *place
            }
            None => **self.place.insert(Box::new(Place {
                turn: state.line.new_turn(),
                size: wanted.size,
                since: now,
                misses: 0,
            })),
        };
        if let Some(holding) = wanted.holding {
            self.insert_holder(queue, holding, Status::AwaitsMemory, None);
        }
        queue.state.line.insert(Waiter {
            place,
            arena: wanted.arena,
            kind: wanted.kind,
            holder: self.holder,
            task,
            waker: None,
            polled_at: now,
            called_at: None,
        });
        place
    }

    /// Gives up the turn, and any block that was set aside for it.
    #[inline]
    pub(crate) fn cancel(&mut self, waiters: &Waiters, pool: &impl LimitedPool) {
        if let Some(place) = self.place.take() {
            let _waker_dropped_unlocked = waiters.change(pool, |queue| {
                if let Some(Ok(placement)) = queue.state.line.take_answer(place.turn) {
                    pool.take_back(placement);
                }
                let waiter = queue.state.line.remove(place.turn);
                waiters.settle(queue, pool, true);
                waiter
            });
        }
    }

    /// Declares what the caller cannot free before its peer sends more. It has no other holding,
    /// and is woken if the queue wants it to fail.
    pub(crate) fn hold(
        &mut self,
        waiters: &Waiters,
        pool: &impl LimitedPool,
        holding: Holding,
        waker: &Waker,
    ) {
        let waker = Some(waker.clone());
        waiters.change(pool, |queue| {
            self.insert_holder(queue, holding, Status::AwaitsPeer, waker);
            waiters.settle(queue, pool, false);
        });
    }

    /// Comes before the block is changed or freed. If the holder is to fail, the queue goes on
    /// expecting its block until [`leave`](Self::leave).
    pub(crate) fn end_holding(&mut self, waiters: &Waiters) -> Result<(), AllocError> {
        let mut queue = waiters.lock();
        let failure = (self.holder).and_then(|id| queue.state.holders.failure(id).cloned());
        let holder = self.remove_holder_unless_failed(&mut queue);
        drop(queue);
        drop(holder);
        failure.map_or(Ok(()), Err)
    }

    #[inline]
    pub(crate) fn leave(&mut self, waiters: &Waiters, pool: &impl LimitedPool) {
        if let Some(id) = self.holder.take() {
            let _waker_dropped_unlocked = waiters.change(pool, |queue| {
                let holder = queue.state.holders.remove(id);
                waiters.settle(queue, pool, false);
                holder
            });
        }
        self.cancel(waiters, pool);
    }

    fn insert_holder(
        &mut self,
        queue: &mut Queue,
        holding: Holding,
        status: Status,
        waker: Option<Waker>,
    ) {
        debug_assert!(self.holder.is_none());
        let holders = &mut queue.state.holders;
        let id = *self.holder.insert(holders.new_id());
        holders.insert(
            id,
            Holder {
                holding,
                status,
                waker,
            },
        );
    }

    fn remove_holder_unless_failed(&mut self, queue: &mut Queue) -> Option<Holder> {
        let holders = &mut queue.state.holders;
        let id = (self.holder).take_if(|id| holders.failure(*id).is_none())?;
        holders.remove(id)
    }
}

struct Uncollected<'a, P: LimitedPool> {
    answer: Option<Result<Placement, AllocError>>,
    waiters: &'a Waiters,
    pool: &'a P,
}

impl<P: LimitedPool> Drop for Uncollected<'_, P> {
    fn drop(&mut self) {
        if let Some(Ok(placement)) = self.answer.take() {
            self.pool.take_back(placement);
            self.waiters.serve(self.pool);
        }
    }
}
