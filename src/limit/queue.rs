//! The queue of allocations that wait for a pool to have room.
//!
//! The thread that frees memory allocates for the waiters, in order, and then wakes them. So
//! nobody can take a waiter's turn, and one that is slow to run does not hold up the rest.

use std::collections::{BTreeMap, VecDeque};
use std::mem;
use std::task::Waker;

use slab::Slab;

use super::LimitedMemory;
use crate::arena::{ArenaId, Caller, Placement, Refusal};
use crate::error::{AllocError, Cause};
use crate::sync::{
    fence, AtomicUsize, Mutex,
    Ordering::{Relaxed, SeqCst},
};

/// A waiter's place in the order of arrival.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Turn(pub(crate) u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct HoldingKey(pub(crate) usize);

pub(crate) struct Waiter {
    pub(crate) size: usize,
    pub(crate) arena: ArenaId,
    pub(crate) holding: Option<HoldingKey>,
    pub(crate) waker: Waker,
}

type Answer = Result<Placement, AllocError>;

/// A waker runs user code, so none is cloned, woken or dropped under this lock.
#[derive(Default)]
pub(crate) struct Queue {
    pub(crate) last_turn: Turn,
    pub(crate) waiting: BTreeMap<Turn, Waiter>,
    pub(crate) answers: BTreeMap<Turn, Answer>,
    /// The bytes that each stream holds in a half-read frame, and their sum.
    pub(crate) holdings: Slab<usize>,
    half_read: usize,
    to_wake: VecDeque<Waker>,
    /// Whether a [`Waking`] exists.
    is_waking: bool,
}

impl Queue {
    pub(crate) fn set_holding(&mut self, key: HoldingKey, bytes: usize) {
        self.half_read -= mem::replace(&mut self.holdings[key.0], bytes);
        self.half_read += bytes;
    }

    fn held_by(&self, waiter: &Waiter) -> usize {
        waiter.holding.map_or(0, |key| self.holdings[key.0])
    }
}

pub(crate) struct Waiters {
    pub(crate) queue: Mutex<Queue>,
    /// The length of `waiting`. A waiter sets it and then tries to allocate; a free gives memory
    /// back and then reads it. Each has a fence in between, so one of them sees the other.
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

impl Waiters {
    /// Whether a call that does not wait may take `_size` bytes while others do.
    pub(crate) fn admits(
        &self,
        _memory: &impl LimitedMemory,
        _size: usize,
        _caller: Caller,
    ) -> bool {
        true
    }

    /// Follows every free, with no lock held.
    #[inline]
    pub(crate) fn serve(&self, memory: &impl LimitedMemory) {
        fence(SeqCst);
        if self.count() > 0 {
            self.change_queue(memory, |_| ());
        }
    }

    /// Applies `change`, and then answers every waiter that can be answered.
    #[cold]
    pub(crate) fn change_queue<R>(
        &self,
        memory: &impl LimitedMemory,
        change: impl FnOnce(&mut Queue) -> R,
    ) -> R {
        let mut queue = self.queue.lock();
        let result = change(&mut queue);
        loop {
            let is_contended = !queue.waiting.is_empty();
            if (self.count.swap(queue.waiting.len(), Relaxed) > 0) != is_contended {
                memory.set_contended(is_contended);
            }
            fence(SeqCst);
            let Some((turn, answer)) = Self::next_answer(memory, &mut queue) else {
                break;
            };
            queue.answers.insert(turn, answer);
            let answered = queue.waiting.remove(&turn);
            queue.to_wake.extend(answered.map(|waiter| waiter.waker));
        }
        if !queue.to_wake.is_empty() && !mem::replace(&mut queue.is_waking, true) {
            drop(queue);
            Waking(self).run();
        }
        result
    }

    fn next_answer(memory: &impl LimitedMemory, queue: &mut Queue) -> Option<(Turn, Answer)> {
        let (&turn, front) = queue.waiting.first_key_value()?;
        let attempt = || match memory.grant(front.arena, front.size) {
            Err(Refusal::Limit) => None,
            outcome => Some((turn, outcome.map_err(|it| memory.refuse(front.size, 0, it)))),
        };
        if let answer @ Some(_) = attempt() {
            return answer;
        }
        if queue.half_read == 0 || memory.taken_bytes() > queue.half_read {
            return None;
        }
        // The count may include a free that the first attempt came too early for.
        if let answer @ Some(_) = attempt() {
            return answer;
        }
        // Nothing will be freed unless a stream gives up. The largest frees the most.
        let waiters = queue.waiting.iter().rev();
        let (&turn, loser) = waiters.max_by_key(|(_, waiter)| queue.held_by(waiter))?;
        let error = memory.refuse_for(loser.size, Cause::Stalled(memory.occupancy()));
        if let Some(key) = loser.holding {
            queue.set_holding(key, 0);
        }
        Some((turn, Err(error)))
    }
}
