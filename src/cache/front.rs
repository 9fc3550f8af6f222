//! The front of a thread cache: all that the fast path touches, and all that other threads see.

use std::cell::Cell;
use std::marker::PhantomData;
use std::ops::Deref;

use super::stacks::Stacks;
use super::PoolKey;
use crate::arena::Census;
use crate::bookkeeping::SizeClasses;
use crate::sync::{Arc, AtomicU32, Ordering::Relaxed};

/// What another thread has asked of a cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Signal {
    Empty = 1,
    Close = 2,
}

/// The gate at rest, for a cache that the fast path must not use.
const SLOW_ONLY: u32 = 0;

#[repr(C, align(128))] // Keeps the first fields together, and two threads' fronts apart.
pub(super) struct Front {
    /// The pool's key while the fast path may use the cache. A signal replaces it, so one
    /// comparison checks both. It publishes no data, and needs no ordering.
    gate: AtomicU32,
    at_rest: u32,
    stacks: Stacks,
}

// SAFETY: only the thread that has the `Access` uses the stacks. Others read their atomic counts.
unsafe impl Sync for Front {}

/// The right to use a front's stacks. There is one for each front, and it is not `Sync`.
pub(super) struct Access(Arc<Front>, PhantomData<Cell<()>>);

impl Deref for Access {
    type Target = Stacks;

    #[inline]
    fn deref(&self) -> &Stacks {
        &self.0.stacks
    }
}

impl Front {
    /// With a `fast_key`, the access must stay on the calling thread.
    pub(super) fn new(
        fast_key: Option<PoolKey>,
        align_mask: usize,
        bytes: usize,
    ) -> (Arc<Self>, Access) {
        let at_rest = fast_key.map_or(SLOW_ONLY, |key| key.0);
        let front = Arc::new(Self {
            gate: AtomicU32::new(at_rest),
            at_rest,
            stacks: Stacks::new(align_mask, bytes),
        });
        (Arc::clone(&front), Access(front, PhantomData))
    }

    /// The stacks, for the fast path, unless they are another pool's or there is other work to do.
    ///
    /// # Safety
    ///
    /// If this front was made with a key, the calling thread has its [`Access`].
    #[inline(always)]
    pub(super) unsafe fn open(&self, key: PoolKey) -> Option<&Stacks> {
        (self.gate.load(Relaxed) == key.0).then_some(&self.stacks)
    }

    /// `Close` is final: nothing replaces it.
    pub(super) fn send(&self, signal: Signal) {
        match signal {
            Signal::Close => drop(self.gate.swap(Signal::Close as u32, Relaxed)),
            Signal::Empty => self.replace(self.at_rest, Signal::Empty as u32),
        }
    }

    #[inline]
    pub(super) fn signal(&self) -> Option<Signal> {
        let gate = self.gate.load(Relaxed);
        [Signal::Empty, Signal::Close]
            .into_iter()
            .find(|&signal| signal as u32 == gate)
    }

    pub(super) fn acknowledge_empty(&self) {
        self.replace(Signal::Empty as u32, self.at_rest);
    }

    pub(super) fn count_cached(&self, classes: &SizeClasses, census: &mut Census) {
        for shape in classes.shapes() {
            let counts = self.stacks.counts(shape.class);
            let blocks = counts.len();
            census.add(shape.tier, counts.hits(), blocks, blocks * shape.size);
        }
    }

    /// If the gate holds something else, that outranks `to` or equals it.
    fn replace(&self, from: u32, to: u32) {
        let _ = self.gate.compare_exchange(from, to, Relaxed, Relaxed);
    }
}
