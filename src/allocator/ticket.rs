//! One caller's side of the queue.

#![forbid(unsafe_code)]

use std::mem;
use std::task::{Poll, Waker};

use super::slow_path::{adopt, allocate};
use super::{local, Allocator, Block};
use crate::arena::{ArenaId, Refusal, Request};
use crate::block::CallSite;
use crate::bookkeeping::Idle;
use crate::error::{AllocError, Cause};
use crate::limit::{HoldingKey, LimitedMemory, Turn, Waiter};
use crate::sync::Arc;

/// One caller's standing in a pool's queue. Its owner passes the same allocator to every call, and
/// calls [`leave`](Self::leave) last.
#[derive(Debug, Default)]
pub(crate) struct Ticket {
    /// The turn that is being waited for, and its size.
    queued: Option<(Turn, usize)>,
    holding: Option<HoldingKey>,
    half_read: usize,
}

impl Ticket {
    pub(crate) fn poll(
        &mut self,
        allocator: &Arc<Allocator>,
        size: usize,
        waker: &Waker,
        site: CallSite,
    ) -> Poll<Result<Block, AllocError>> {
        if self.queued.is_some_and(|(_, queued)| queued != size) {
            self.cancel(allocator);
        }
        let turn = match self.queued {
            Some((turn, _)) => turn,
            None => match self.try_at_once(allocator, size, site) {
                Some(outcome) => return Poll::Ready(outcome),
                None => self.enqueue(allocator, size, waker),
            },
        };
        let mut waker = waker.clone();
        let mut queue = allocator.waiters.queue.lock();
        if let Some(waiter) = queue.waiting.get_mut(&turn) {
            mem::swap(&mut waiter.waker, &mut waker);
        }
        let answer = queue.answers.remove(&turn);
        self.half_read = self.holding.map_or(0, |key| queue.holdings[key.0]);
        drop(queue);
        let Some(answer) = answer else {
            return Poll::Pending;
        };
        self.queued = None;
        Poll::Ready(answer.map(|it| adopt(allocator, it, site)))
    }

    /// Gives up the turn, and any block that was set aside for it.
    #[inline]
    pub(crate) fn cancel(&mut self, allocator: &Allocator) {
        if let Some((turn, _)) = self.queued.take() {
            let _waker_dropped_unlocked = allocator.waiters.change_queue(allocator, |queue| {
                if let Some(Ok(placement)) = queue.answers.remove(&turn) {
                    allocator.arenas.free(placement, Idle::All);
                }
                queue.waiting.remove(&turn)
            });
        }
    }

    /// Declares the bytes that this caller cannot free before it gets more.
    #[inline]
    #[cfg_attr(not(feature = "codec"), allow(dead_code))]
    pub(crate) fn set_half_read(&mut self, allocator: &Allocator, bytes: usize) {
        if bytes == self.half_read || allocator.arenas.common.budget.limit().is_none() {
            return;
        }
        self.half_read = bytes;
        allocator.waiters.change_queue(allocator, |queue| {
            let new_key = || HoldingKey(queue.holdings.insert(0));
            let key = *self.holding.get_or_insert_with(new_key);
            queue.set_holding(key, bytes);
            if let Some(waiter) = self.queued.and_then(|it| queue.waiting.get_mut(&it.0)) {
                waiter.holding = Some(key);
            }
        });
    }

    pub(crate) fn leave(&mut self, allocator: &Allocator) {
        self.cancel(allocator);
        if let Some(key) = self.holding.take() {
            let mut queue = allocator.waiters.queue.lock();
            queue.set_holding(key, 0);
            queue.holdings.remove(key.0);
        }
    }

    /// `None` means that the caller must wait.
    fn try_at_once(
        &self,
        allocator: &Arc<Allocator>,
        size: usize,
        site: CallSite,
    ) -> Option<Result<Block, AllocError>> {
        if size > 0 && allocator.never_fits(size, self.half_read) {
            let cause = Cause::NeverFits(allocator.occupancy());
            return Some(Err(allocator.refuse_for(size, cause)));
        }
        let takes_memory = matches!(allocator.arenas.common.block_size(size), Some(1..));
        if takes_memory && allocator.waiters.count() > 0 {
            return None;
        }
        match allocate(allocator, Request::within_limit(size), site) {
            Err(Refusal::Limit) if takes_memory => None,
            outcome => Some(outcome.map_err(|refusal| allocator.refuse(size, 0, refusal))),
        }
    }

    fn enqueue(&mut self, allocator: &Arc<Allocator>, size: usize, waker: &Waker) -> Turn {
        let waiter = Waiter {
            size,
            arena: local::for_pool(allocator)
                .map_or(ArenaId::default(), |local| local.cache.arena()),
            holding: self.holding,
            waker: waker.clone(),
        };
        allocator.waiters.change_queue(&**allocator, |queue| {
            queue.last_turn.0 += 1;
            queue.waiting.insert(queue.last_turn, waiter);
            self.queued = Some((queue.last_turn, size));
            queue.last_turn
        })
    }
}
