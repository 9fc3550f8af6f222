//! The three figures that are cheap enough to read on every request.

use crate::allocator::Allocator;

/// How much memory a pool holds, from [`Pool::usage`](crate::Pool::usage).
///
/// ```
/// let pool = pooled_bytes::Pool::new();
/// let _held = pool.alloc(8192);
/// drop(pool.alloc(16384));
///
/// let usage = pool.usage();
/// assert_eq!((usage.in_use_bytes(), usage.cached_bytes()), (8192, 16384));
/// assert_eq!(usage.reserved_bytes(), 24576);
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
pub struct Usage {
    in_use_bytes: usize,
    cached_bytes: usize,
    reserved_bytes: usize,
}

impl Usage {
    /// The bytes of the blocks that buffers refer to. A block counts in full while any piece of it
    /// lives.
    pub fn in_use_bytes(&self) -> usize {
        self.in_use_bytes
    }

    /// The bytes of freed blocks that threads keep for reuse.
    pub fn cached_bytes(&self) -> usize {
        self.cached_bytes
    }

    /// The bytes that have been handed out and not yet given back to the system, which is what a
    /// memory limit bounds. It is never less than the other two together.
    pub fn reserved_bytes(&self) -> usize {
        self.reserved_bytes
    }

    pub(super) fn of(allocator: &Allocator) -> Self {
        let _no_block_in_transit = allocator.census.lock();
        // Other threads move on between the readings, which must still agree with each other.
        let reserved_bytes = allocator.arenas.common.budget.reserved();
        let taken = allocator.arenas.taken_bytes().min(reserved_bytes);
        let cached_bytes = allocator.caches.bytes().min(taken);
        Self {
            in_use_bytes: taken - cached_bytes,
            cached_bytes,
            reserved_bytes,
        }
    }
}
