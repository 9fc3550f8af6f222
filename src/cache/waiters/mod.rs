//! The queue of allocations that wait for a pool to have room.
//!
//! The thread that frees memory allocates for the waiters, in order, and then wakes them. So
//! nobody can take a waiter's turn, and one that is slow to run does not hold up the rest.

#![forbid(unsafe_code)]

mod seat;

pub(crate) use seat::Seat;

use std::collections::{BTreeMap, VecDeque};
use std::mem;
use std::task::Waker;

use slab::Slab;

use super::Store;
use crate::arena::{ArenaId, Placement, Refusal, Request};
use crate::error::{AllocError, Cause};
use crate::sync::{AtomicUsize, Mutex, Ordering::Relaxed};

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
    to_wake: VecDeque<Waker>,
    /// Whether a [`Waking`] exists.
    is_waking: bool,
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

/// The one call that wakes. A waker may drop its task and so answer the next waiter; leaving that
/// one to this loop keeps the stack from growing with the queue.
struct Waking<'a>(&'a Waiters);

impl Waking<'_> {
    fn run(self) {
        while let Some(waker) = self.next() {
            waker.wake();
        }
        mem::forget(self);
    }

    fn next(&self) -> Option<Waker> {
        let mut queue = self.0.queue.lock();
        let waker = queue.to_wake.pop_front();
        queue.is_waking = waker.is_some();
        waker
    }
}

/// Reached only when a waker panics. The others are still woken.
impl Drop for Waking<'_> {
    fn drop(&mut self) {
        Self(self.0).run();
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
        let mut queue = self.waiters.queue.lock();
        let result = change(&mut queue);
        loop {
            self.waiters.count.store(queue.waiting.len(), Relaxed);
            let Some((turn, answer)) = self.next_answer(&mut queue) else {
                break;
            };
            queue.answers.insert(turn, answer);
            let answered = queue.waiting.remove(&turn);
            queue.to_wake.extend(answered.map(|waiter| waiter.waker));
        }
        if !queue.to_wake.is_empty() && !mem::replace(&mut queue.is_waking, true) {
            drop(queue);
            Waking(&self.waiters).run();
        }
        result
    }

    fn next_answer(&self, queue: &mut Queue) -> Option<(Turn, Answer)> {
        let (&turn, front) = queue.waiting.first_key_value()?;
        let attempt = || match self.place(front.arena, Request::within_limit(front.size)) {
            Err(Refusal::Limit) => None,
            outcome => Some((turn, outcome.map_err(|it| self.refuse(front.size, 0, it)))),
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
