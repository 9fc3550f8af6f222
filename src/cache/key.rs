//! The number by which a thread finds its cache for a pool.

#![forbid(unsafe_code)]

use parking_lot::Mutex;
use slab::Slab;

/// An index into each thread's table of caches.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct PoolKey(usize);

impl PoolKey {
    pub(crate) const GLOBAL: Self = Self(0);

    #[inline(always)]
    pub(crate) fn index(self) -> usize {
        self.0
    }
}

static LEASED: Mutex<Slab<()>> = Mutex::new(Slab::new());

/// The sole right to a key. A pool's allocator holds it, and every table entry and block holds
/// that allocator, so a key is used again only when nothing is left that carries it.
#[derive(Debug)]
pub(crate) struct KeyLease(PoolKey);

impl KeyLease {
    /// Only the code that initialises the global pool, which runs once, may take this.
    pub(crate) const GLOBAL: Self = Self(PoolKey::GLOBAL);

    pub(crate) fn unique() -> Self {
        Self(PoolKey(LEASED.lock().insert(()) + 1))
    }

    #[inline(always)]
    pub(crate) fn key(&self) -> PoolKey {
        self.0
    }
}

impl Drop for KeyLease {
    fn drop(&mut self) {
        if let Some(number) = self.0.index().checked_sub(1) {
            LEASED.lock().remove(number);
        }
    }
}
