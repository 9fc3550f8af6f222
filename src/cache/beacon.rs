//! The part of a thread cache that other threads can reach: its gate and its counts.

#![forbid(unsafe_code)]

use crate::arena::Census;
use crate::bookkeeping::{Class, SizeClasses};
use crate::sync::{AtomicU32, Ordering::Relaxed, Statistic};

/// Names a pool to the fast path. Its low bits pick the pool's thread-local slot.
///
/// Keys repeat after 2^27 pools. Even then a cache gets only blocks of the right size, and each
/// block's header leads back to its own pool.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct PoolKey(u32);

impl PoolKey {
    pub(super) const SLOTS: usize = 8;
    /// The only key for slot 0.
    pub(crate) const GLOBAL: Self = Self(Self::SLOTS as u32);
    /// In a header, sends the block down the slow path. No gate opens to it.
    pub(super) const BOUNDED: Self = Self(u32::MAX);
    /// The same, for a block that also bypasses the cache.
    pub(super) const GROWN: Self = Self(u32::MAX - 1);

    pub(crate) fn unique() -> Self {
        static POOLS: std::sync::atomic::AtomicU32 = std::sync::atomic::AtomicU32::new(0);
        let (number, slots) = (POOLS.fetch_add(1, Relaxed) % (1 << 27), Self::SLOTS as u32);
        Self((number + 1) * slots + 1 + number % (slots - 1))
    }

    #[inline(always)]
    pub(super) fn slot(self) -> usize {
        self.0 as usize % Self::SLOTS
    }
}

/// What another thread has asked of a cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Signal {
    Empty = 1,
    Close = 2,
}

/// The gate at rest, for a cache that the fast path must not use.
const SLOW_ONLY: u32 = 0;

/// One bin for each sized class, and one for headers without memory.
pub(super) const BINS: usize = Class::SIZED + 1;

/// Written only by whoever holds the bins, so no update is a read-modify-write.
#[derive(Debug, Default)]
pub(super) struct BinCounts {
    pub(super) blocks: Statistic,
    pub(super) hits: Statistic,
}

#[derive(Debug)]
#[repr(align(128))] // Keeps two threads' counts off one cache line.
pub(super) struct Beacon {
    /// The pool's key while the fast path may use the cache. A signal replaces it, so one
    /// comparison checks both. It publishes no data, and needs no ordering.
    gate: AtomicU32,
    at_rest: u32,
    pub(super) counts: [BinCounts; BINS],
}

impl Beacon {
    pub(super) fn new(fast_key: Option<PoolKey>) -> Self {
        let at_rest = fast_key.map_or(SLOW_ONLY, |key| key.0);
        Self {
            gate: AtomicU32::new(at_rest),
            at_rest,
            counts: std::array::from_fn(|_| BinCounts::default()),
        }
    }

    #[inline(always)]
    pub(super) fn opens_to(&self, key: PoolKey) -> bool {
        self.gate.load(Relaxed) == key.0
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
        for (shape, counts) in classes.shapes().iter().zip(&self.counts) {
            let blocks = counts.blocks.get() as usize;
            census.add(shape.tier, counts.hits.get(), blocks, blocks * shape.size);
        }
    }

    /// If the gate holds something else, that outranks `to` or equals it.
    fn replace(&self, from: u32, to: u32) {
        let _ = self.gate.compare_exchange(from, to, Relaxed, Relaxed);
    }
}
