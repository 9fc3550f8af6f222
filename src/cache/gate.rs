//! Lets a cache's owner use its bins with no lock, and still lets other threads shut it out.
//!
//! The owner sets `is_busy`, passes a light fence, and then reads whether the gate is open. A
//! visitor closes the gate, passes a heavy fence, and then reads `is_busy`. With a fence on each
//! side, at least one of them sees the other's write. So either the owner finds the gate closed
//! and touches nothing, or the visitor finds the owner busy and waits until it has left.
//!
//! Clearing `is_busy` is a release, and the visitor's read an acquire, so the visitor sees the
//! bins as the owner left them. The way back is the cache's lock: only the owner opens the gate,
//! under that lock.

#![forbid(unsafe_code)]

use crate::sync::Ordering::{Acquire, Relaxed, Release};
use crate::sync::{barrier, AtomicUsize};

/// As a mask, it makes every size too large for any bin.
const NO_SIZES: usize = usize::MAX;
/// No pool has this address.
const NO_POOL: usize = 0;

/// Each half holds a value that the fast path needs anyway, so asking whether it is open is free.
#[repr(C)]
pub(super) struct Gate {
    /// 0 or 1. With a single byte here, a hit took a tenth longer on AMD's Zen 3.
    is_busy: AtomicUsize,
    /// For allocations: the pool's alignment less one.
    size_mask: AtomicUsize,
    /// For frees: the address of the pool whose blocks may come in.
    pool: AtomicUsize,
}

impl Gate {
    pub(super) fn closed() -> Self {
        Self {
            is_busy: AtomicUsize::new(0),
            size_mask: AtomicUsize::new(NO_SIZES),
            pool: AtomicUsize::new(NO_POOL),
        }
    }

    /// Runs `take` with the mask for sizes, which is [`NO_SIZES`] if the gate is closed.
    #[inline(always)]
    pub(super) fn pass_out<R>(&self, take: impl FnOnce(usize) -> R) -> R {
        self.while_busy(|| take(self.size_mask.load(Relaxed)))
    }

    /// Runs `put` with whether the gate is open to the pool at the address `pool`.
    #[inline(always)]
    pub(super) fn pass_in<R>(&self, pool: usize, put: impl FnOnce(bool) -> R) -> R {
        self.while_busy(|| put(self.pool.load(Relaxed) == pool))
    }

    /// With no `size_mask`, it opens to frees alone.
    pub(super) fn open(&self, pool: usize, size_mask: Option<usize>) {
        self.size_mask.store(size_mask.unwrap_or(NO_SIZES), Relaxed);
        self.pool.store(pool, Relaxed);
    }

    pub(super) fn close(&self) {
        self.open(NO_POOL, None);
    }

    /// Means something only after [`close`](Self::close) and then a heavy fence.
    pub(super) fn is_owner_out(&self) -> bool {
        self.is_busy.load(Acquire) == 0
    }

    #[inline(always)]
    fn while_busy<R>(&self, action: impl FnOnce() -> R) -> R {
        self.is_busy.store(1, Relaxed);
        barrier::light();
        let result = action();
        self.is_busy.store(0, Release);
        result
    }
}
