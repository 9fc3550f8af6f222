//! One thread's cache for one pool, and who may use its bins when.
//!
//! ```text
//!          a visitor closes        its heavy fence          the owner is seen
//!          the gate                has passed               not to be busy
//!   Open ------------------> Closing -------------> Fenced -------------------> Closed
//!    ^                                                                            |
//!    +------------------------ the owner leaves its slow path --------------------+
//! ```
//!
//! The owner may use the bins through an open gate, or under the lock in any state. Another
//! thread may use them only under the lock and in `Closed`.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::bins::Bins;
use super::contents::{Chore, Contents, Records, Rules};
use super::gate::Gate;
use crate::arena::{ArenaId, Arenas, Census};
use crate::background;
use crate::block::Block;
use crate::bookkeeping::{Class, SizeClasses};
use crate::sync::{self, Mutex};

/// Tells one closing of a gate from the next, since a fence counts only for an earlier closing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Closure(u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Access {
    Open,
    Closing(Closure),
    Fenced,
    Closed,
}

/// What the owner wants of the gate when it leaves the slow path.
#[derive(Clone, Copy)]
pub(super) struct Opening {
    pub(super) pool: usize,
    pub(super) size_mask: Option<usize>,
}

/// What a visitor does about an owner that is in the middle of a hit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum IfBusy {
    Wait,
    /// The owner is awake, so it will soon do the chore itself.
    Leave,
}

struct State<P> {
    access: Access,
    closures: u64,
    records: Records<P>,
}

#[repr(C, align(128))] // Keeps the first fields together, and two threads' caches apart.
pub(crate) struct ThreadCache<P> {
    gate: Gate,
    bins: Bins<P>,
    capacity: usize,
    /// The process generation in which the owner last took the lock. It publishes no data.
    generation: AtomicUsize,
    state: Mutex<State<P>>,
}

// SAFETY: the states above give the bins to one thread at a time, and their blocks are `Send`.
// Other threads read only the bins' atomic counts.
unsafe impl<P: Send + Sync> Sync for ThreadCache<P> {}

impl<P> ThreadCache<P> {
    pub(super) fn new(home: ArenaId, capacity: usize) -> Self {
        background::watch_for_forks();
        Self {
            gate: Gate::closed(),
            bins: Bins::new(capacity),
            capacity,
            generation: AtomicUsize::new(background::generation()),
            state: Mutex::new(State {
                access: Access::Closed,
                closures: 0,
                records: Records::new(home),
            }),
        }
    }

    /// A block of at least `size` bytes, if one is ready.
    ///
    /// # Safety
    ///
    /// The calling thread is the cache's owner.
    #[inline(always)]
    pub(crate) unsafe fn take_fast(&self, size: usize) -> Option<Block<P>> {
        self.gate.pass_out(|size_mask| {
            let index = Class::fine_index_of(size, size_mask);
            (index < Class::SIZED).then(|| self.bins.pop_recent(index))?
        })
    }

    /// A block with no memory, if one is ready.
    ///
    /// # Safety
    ///
    /// The calling thread is the cache's owner.
    #[inline]
    pub(super) unsafe fn take_empty_fast(&self, pool: usize) -> Option<Block<P>> {
        let take = |is_open: bool| is_open.then(|| self.bins.pop_recent(Class::EMPTY.index()))?;
        self.gate.pass_in(pool, take)
    }

    /// Hands the block back unless it is this pool's, and can be cached with no other work.
    ///
    /// # Safety
    ///
    /// The calling thread is the cache's owner.
    #[inline(always)]
    pub(crate) unsafe fn put_fast(&self, block: Block<P>) -> Result<(), Block<P>> {
        let pool = std::ptr::from_ref::<P>(block.pool()).addr();
        self.gate.pass_in(pool, |is_open| match is_open {
            true => self.bins.push(block),
            false => Err(block),
        })
    }

    /// The owner's slow path. `action` says how to leave the gate, unless a chore keeps it closed.
    ///
    /// # Safety
    ///
    /// The calling thread is the cache's owner.
    #[inline(always)]
    pub(super) unsafe fn enter<R>(
        &self,
        rules: &Rules<P>,
        classes: &SizeClasses,
        action: impl FnOnce(&mut Contents<'_, P>) -> (R, Option<Opening>),
    ) -> R {
        self.generation.store(background::generation(), Relaxed);
        let State {
            access, records, ..
        } = &mut *self.state.lock();
        let bins = &self.bins;
        let (result, opening) = action(&mut Contents {
            bins,
            records,
            rules,
            classes,
        });
        match opening.filter(|_| !records.has_chore() && !records.is_retired()) {
            Some(Opening { pool, size_mask }) => {
                self.gate.open(pool, size_mask);
                *access = Access::Open;
            }
            None if *access == Access::Closed => {}
            None => {
                self.gate.close();
                *access = Access::Closed;
            }
        }
        result
    }

    /// Closes the gate until `chore` is done. Returns a closure if a heavy fence must follow.
    pub(super) fn assign(&self, chore: Chore) -> Option<Closure> {
        let mut state = self.state.lock();
        state.records.assign(chore);
        if state.access == Access::Open {
            self.gate.close();
            state.closures += 1;
            state.access = Access::Closing(Closure(state.closures));
        }
        match state.access {
            Access::Closing(closure) => Some(closure),
            _ => None,
        }
    }

    /// # Safety
    ///
    /// The caller has made a successful heavy fence since it got `closure` from this cache.
    pub(super) unsafe fn confirm_fence(&self, closure: Closure) {
        let mut state = self.state.lock();
        if state.access == Access::Closing(closure) {
            state.access = Access::Fenced;
        }
    }

    /// False in a child of `fork` until the owner shows that it came along. One that did not may
    /// have left the cache busy or locked for ever.
    pub(super) fn has_owner(&self) -> bool {
        self.generation.load(Relaxed) == background::generation()
    }

    /// Whether nothing is cached, and the owner cannot change that without taking the lock.
    pub(super) fn is_dormant(&self) -> bool {
        let state = self.state.lock();
        state.access == Access::Closed && self.bytes() == 0
    }

    pub(super) fn holds_blocks(&self) -> bool {
        let _no_eviction_under_way = self.state.lock();
        self.bytes() > 0
    }

    /// False while the gate waits for a fence that the system has refused.
    pub(super) fn can_be_visited(&self) -> bool {
        sync::barrier::is_available() || self.state.lock().access == Access::Closed
    }

    pub(super) fn bytes(&self) -> usize {
        self.capacity - self.bins.bytes_left()
    }

    pub(super) fn count_cached(&self, classes: &SizeClasses, census: &mut Census) {
        for shape in classes.shapes() {
            let counts = self.bins.counts(shape.class);
            let blocks = counts.len();
            census.add(shape.tier, counts.hits(), blocks, blocks * shape.size);
        }
    }
}

impl<P: AsRef<Arenas>> ThreadCache<P> {
    /// Does a bounded part of the cache's chore, from any thread. Says whether there is more that
    /// this thread can do.
    pub(super) fn visit(&self, rules: &Rules<P>, classes: &SizeClasses, if_busy: IfBusy) -> bool {
        let State {
            access, records, ..
        } = &mut *self.state.lock();
        if *access == Access::Fenced {
            match if_busy {
                IfBusy::Wait => sync::wait_until(|| self.gate.is_owner_out()),
                IfBusy::Leave if self.gate.is_owner_out() => {}
                IfBusy::Leave => return false,
            }
            *access = Access::Closed;
        }
        // An owner that has opened the gate again did the chore first.
        if *access != Access::Closed {
            return false;
        }
        let bins = &self.bins;
        Contents {
            bins,
            records,
            rules,
            classes,
        }
        .work_on_chore();
        records.has_chore()
    }
}
