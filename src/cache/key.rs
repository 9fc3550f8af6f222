//! The number by which the fast path knows a pool.

#![forbid(unsafe_code)]

use parking_lot::Mutex;
use slab::Slab;

/// Its low bits pick the pool's thread-local slot. No key is less than [`SLOTS`](Self::SLOTS).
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

    #[inline(always)]
    pub(super) fn slot(self) -> usize {
        self.0 as usize % Self::SLOTS
    }
}

static LEASED: Mutex<Slab<()>> = Mutex::new(Slab::new());

/// The sole right to a key. A pool's state holds it, and every cache and block holds that state,
/// so a key is used again only when nothing is left that carries it.
#[derive(Debug)]
pub(crate) struct KeyLease {
    number: Option<usize>,
    key: PoolKey,
}

impl KeyLease {
    /// Of the pools that are built with this, only the one that becomes the global pool is used.
    pub(crate) const GLOBAL: Self = Self {
        number: None,
        key: PoolKey::GLOBAL,
    };

    pub(crate) fn unique() -> Self {
        let number = LEASED.lock().insert(());
        assert!(number < 1 << 27, "too many pools are alive at once");
        let key = (number + 1) * PoolKey::SLOTS + 1 + number % (PoolKey::SLOTS - 1);
        Self {
            number: Some(number),
            key: PoolKey(key as u32),
        }
    }

    pub(super) fn key(&self) -> PoolKey {
        self.key
    }
}

impl Drop for KeyLease {
    fn drop(&mut self) {
        if let Some(number) = self.number {
            LEASED.lock().remove(number);
        }
    }
}
