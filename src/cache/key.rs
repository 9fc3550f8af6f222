//! The number by which the fast path knows a pool.

#![forbid(unsafe_code)]

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

/// Its low bits pick the pool's thread-local slot. No key is less than [`SLOTS`](Self::SLOTS).
///
/// Keys repeat after 2^27 pools. Even then a cache gets only blocks of the right size, and each
/// block's header leads back to its own pool.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct PoolKey(pub(super) u32);

impl PoolKey {
    pub(super) const SLOTS: usize = 8;
    /// The only key for slot 0.
    pub(crate) const GLOBAL: Self = Self(Self::SLOTS as u32);
    /// In a header, sends the block down the slow path. No gate opens to it.
    pub(super) const BOUNDED: Self = Self(u32::MAX);
    /// The same, for a block that also bypasses the cache.
    pub(super) const GROWN: Self = Self(u32::MAX - 1);

    pub(crate) fn unique() -> Self {
        static POOLS: AtomicU32 = AtomicU32::new(0);
        let (number, slots) = (POOLS.fetch_add(1, Relaxed) % (1 << 27), Self::SLOTS as u32);
        Self((number + 1) * slots + 1 + number % (slots - 1))
    }

    #[inline(always)]
    pub(super) fn slot(self) -> usize {
        self.0 as usize % Self::SLOTS
    }
}
