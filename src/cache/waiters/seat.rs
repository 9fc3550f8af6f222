//! One caller's side of the queue.

use std::mem;
use std::task::{Poll, Waker};

use super::{HoldingKey, Turn, Waiter};
use crate::arena::{ArenaId, Refusal, Request};
use crate::cache::traffic::{allocate, attach_header};
use crate::cache::{local, Block, CallSite, Store};
use crate::error::{AllocError, Cause};
use crate::sync::Arc;

/// One caller's standing in a pool's queue. Its owner passes the same store to every call, and
/// calls [`leave`](Self::leave) last.
#[derive(Debug, Default)]
pub(crate) struct Seat {
    /// The turn that is being waited for, and its size.
    queued: Option<(Turn, usize)>,
    holding: Option<HoldingKey>,
    half_read: usize,
}

impl Seat {
    pub(crate) fn poll(
        &mut self,
        store: &Arc<Store>,
        size: usize,
        waker: &Waker,
        site: CallSite,
    ) -> Poll<Result<Block, AllocError>> {
        if self.queued.is_some_and(|(_, queued)| queued != size) {
            self.cancel(store);
        }
        let turn = match self.queued {
            Some((turn, _)) => turn,
            None => match self.try_at_once(store, size, site) {
                Some(outcome) => return Poll::Ready(outcome),
                None => self.enqueue(store, size, waker),
            },
        };
        let mut waker = waker.clone();
        let mut queue = store.waiters.queue.lock();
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
        let cache = local::cache_for(store);
        Poll::Ready(answer.map(|it| attach_header(store, cache.as_deref(), it, site)))
    }

    /// Gives up the turn, and any block that was set aside for it.
    #[inline]
    pub(crate) fn cancel(&mut self, store: &Store) {
        if let Some((turn, _)) = self.queued.take() {
            let _waker_dropped_unlocked = store.change_queue(|queue| {
                if let Some(Ok(placement)) = queue.answers.remove(&turn) {
                    store.arenas.free(placement);
                }
                queue.waiting.remove(&turn)
            });
        }
    }

    /// Declares the bytes that this caller cannot free before it gets more.
    #[inline]
    #[cfg_attr(not(feature = "codec"), allow(dead_code))]
    pub(crate) fn set_half_read(&mut self, store: &Store, bytes: usize) {
        if bytes == self.half_read || store.arenas.supply.budget.limit().is_none() {
            return;
        }
        self.half_read = bytes;
        store.change_queue(|queue| {
            let new_key = || HoldingKey(queue.holdings.insert(0));
            let key = *self.holding.get_or_insert_with(new_key);
            queue.set_holding(key, bytes);
            if let Some(waiter) = self.queued.and_then(|it| queue.waiting.get_mut(&it.0)) {
                waiter.holding = Some(key);
            }
        });
    }

    pub(crate) fn leave(&mut self, store: &Store) {
        self.cancel(store);
        if let Some(key) = self.holding.take() {
            let mut queue = store.waiters.queue.lock();
            queue.set_holding(key, 0);
            queue.holdings.remove(key.0);
        }
    }

    /// `None` means that the caller must wait.
    fn try_at_once(
        &self,
        store: &Arc<Store>,
        size: usize,
        site: CallSite,
    ) -> Option<Result<Block, AllocError>> {
        if size > 0 && store.never_fits(size, self.half_read) {
            let cause = Cause::NeverFits(store.occupancy());
            return Some(Err(store.refuse_for(size, cause)));
        }
        let takes_memory = matches!(store.arenas.supply.block_size(size), Some(1..));
        if takes_memory && store.waiters.count() > 0 {
            return None;
        }
        match allocate(store, Request::within_limit(size), site) {
            Err(Refusal::Limit) if takes_memory => None,
            outcome => Some(outcome.map_err(|refusal| store.refuse(size, 0, refusal))),
        }
    }

    fn enqueue(&mut self, store: &Arc<Store>, size: usize, waker: &Waker) -> Turn {
        let waiter = Waiter {
            size,
            arena: local::cache_for(store).map_or(ArenaId::default(), |cache| cache.arena()),
            holding: self.holding,
            waker: waker.clone(),
        };
        store.change_queue(|queue| {
            queue.last_turn.0 += 1;
            queue.waiting.insert(queue.last_turn, waiter);
            self.queued = Some((queue.last_turn, size));
            queue.last_turn
        })
    }
}
