//! The queue of allocations that wait for a pool to have room.
//!
//! The thread that frees memory allocates for the waiters, in order, and then wakes them. So
//! nobody can take a waiter's turn, and one that is slow to run does not hold up the rest.

#![forbid(unsafe_code)]

use std::collections::BTreeMap;
use std::mem;
use std::task::{Poll, Waker};

use slab::Slab;

use super::traffic::{allocate, attach_header};
use super::{local, Block, CallSite, Store};
use crate::arena::{ArenaId, Placement, Refusal, Request};
use crate::error::{AllocError, Cause};
use crate::sync::{Arc, AtomicUsize, Mutex, Ordering::Relaxed};

/// A waiter's place in the order of arrival.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Turn(u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct HoldingKey(usize);

struct Waiter {
    size: usize,
    arena: ArenaId,
    holding: Option<HoldingKey>,
    waker: Waker,
}

type Answer = Result<Placement, AllocError>;

/// A waker runs user code, so none is cloned, woken or dropped under this lock.
#[derive(Default)]
struct Queue {
    last_turn: Turn,
    waiting: BTreeMap<Turn, Waiter>,
    answers: BTreeMap<Turn, Answer>,
    /// The bytes that each stream holds in a half-read frame, and their sum.
    holdings: Slab<usize>,
    half_read: usize,
}

impl Queue {
    fn set_holding(&mut self, key: HoldingKey, bytes: usize) {
        self.half_read -= mem::replace(&mut self.holdings[key.0], bytes);
        self.half_read += bytes;
    }

    fn held_by(&self, waiter: &Waiter) -> usize {
        waiter.holding.map_or(0, |key| self.holdings[key.0])
    }
}

pub(crate) struct Waiters {
    queue: Mutex<Queue>,
    /// The length of `waiting`. A waiter sets it and then tries to allocate, which orders it
    /// before any free that the attempt misses; see `Store::place_within_limit`.
    count: AtomicUsize,
}

impl Default for Waiters {
    fn default() -> Self {
        Self {
            queue: Mutex::new(Queue::default()),
            count: AtomicUsize::new(0),
        }
    }
}

impl Waiters {
    #[inline]
    pub(crate) fn count(&self) -> usize {
        self.count.load(Relaxed)
    }
}

impl Store {
    /// Follows every free, with no lock held.
    #[inline]
    pub(super) fn serve_waiters(&self) {
        if self.arenas.supply.budget.limit().is_some() && self.waiters.count() > 0 {
            self.change_queue(|_| ());
        }
    }

    /// Applies `change`, and then answers every waiter that can be answered.
    #[cold]
    fn change_queue<R>(&self, change: impl FnOnce(&mut Queue) -> R) -> R {
        let mut wakers = Vec::new();
        let mut queue = self.waiters.queue.lock();
        let result = change(&mut queue);
        loop {
            self.waiters.count.store(queue.waiting.len(), Relaxed);
            let Some((turn, answer)) = self.next_answer(&mut queue) else {
                break;
            };
            queue.answers.insert(turn, answer);
            wakers.extend(queue.waiting.remove(&turn).map(|waiter| waiter.waker));
        }
        drop(queue);
        wakers.into_iter().for_each(Waker::wake);
        result
    }

    fn next_answer(&self, queue: &mut Queue) -> Option<(Turn, Answer)> {
        let (&turn, front) = queue.waiting.first_key_value()?;
        let attempt = || match self.place(front.arena, Request::within_limit(front.size)) {
            Err(Refusal::Limit) => None,
            outcome => Some((turn, outcome.map_err(|it| self.refuse(front.size, it)))),
        };
        if let answer @ Some(_) = attempt() {
            return answer;
        }
        if queue.half_read == 0 || self.arenas.count_taken().bytes > queue.half_read {
            return None;
        }
        // The count may include a free that the first attempt came too early for.
        if let answer @ Some(_) = attempt() {
            return answer;
        }
        // Nothing will be freed unless a stream gives up. The largest frees the most.
        let waiters = queue.waiting.iter().rev();
        let (&turn, loser) = waiters.max_by_key(|(_, waiter)| queue.held_by(waiter))?;
        let error = self.refuse_for(loser.size, Cause::Stalled(self.occupancy()));
        if let Some(key) = loser.holding {
            queue.set_holding(key, 0);
        }
        Some((turn, Err(error)))
    }
}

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
            outcome => Some(outcome.map_err(|refusal| store.refuse(size, refusal))),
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
