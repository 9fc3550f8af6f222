//! The one place where locks, atomics, thread-locals and time are swapped for loom's.
//!
//! The swap needs `cfg(test)` as well as the feature, so a dependent never gets it.

#[cfg(not(all(test, feature = "loom")))]
pub(crate) mod barrier;
#[cfg(all(test, feature = "loom"))]
#[path = "../../loom-tests/primitives.rs"]
mod primitives;
#[cfg(not(all(test, feature = "loom")))]
mod primitives;
mod standard;

pub(crate) use primitives::*;
pub(crate) use standard::{lock, OnceLock};
pub(crate) use std::sync::atomic::Ordering;

#[cfg(target_has_atomic = "64")]
use std::sync::atomic::AtomicU64 as WidestAtomic;
#[cfg(not(target_has_atomic = "64"))]
use std::sync::atomic::AtomicUsize as WidestAtomic;

/// A figure for the metrics. It orders nothing, so loom need not see it.
#[derive(Debug, Default)]
pub(crate) struct Statistic(WidestAtomic);

#[allow(clippy::unnecessary_cast)] // Needed where the widest atomic has 32 bits.
impl Statistic {
    #[inline]
    pub(crate) fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed) as u64
    }

    #[inline]
    pub(crate) fn set(&self, value: u64) {
        self.0.store(value as _, Ordering::Relaxed);
    }

    /// Adds one and returns the earlier value.
    pub(crate) fn increment(&self) -> u64 {
        self.0.fetch_add(1, Ordering::Relaxed) as u64
    }

    pub(crate) fn add(&self, amount: usize) {
        self.0.fetch_add(amount as _, Ordering::Relaxed);
    }

    pub(crate) fn subtract(&self, amount: usize) {
        self.0.fetch_sub(amount as _, Ordering::Relaxed);
    }

    pub(crate) fn raise_to(&self, value: u64) {
        if value > self.get() {
            self.0.fetch_max(value as _, Ordering::Relaxed);
        }
    }
}
