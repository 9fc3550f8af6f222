//! The count of resident bytes that a memory limit bounds.

#![forbid(unsafe_code)]

use crate::sync::{AtomicUsize, Mutex, Ordering::Relaxed, Statistic};

/// Bookkeeping is free up to this fraction of the limit, or this many bytes if that is more. So
/// buffers of 512 bytes and over can take the whole limit.
const FREE_BOOKKEEPING_FRACTION: usize = 8;
const LEAST_FREE_BOOKKEEPING: usize = 32 << 10;

static ALL_POOLS: std::sync::atomic::AtomicUsize = std::sync::atomic::AtomicUsize::new(0);

#[inline]
pub(crate) fn reserved_by_all_pools() -> usize {
    ALL_POOLS.load(Relaxed)
}

/// Whether a charge may pass the limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Admission {
    WithinLimit,
    Always,
}

/// The count publishes no data. A waiter that must not miss a credit orders itself with a fence.
#[derive(Debug)]
pub(crate) struct Budget {
    limit: Option<usize>,
    reserved: AtomicUsize,
    peak: Statistic,
    /// Heap bytes that describe blocks. What passes the free share is part of `reserved`.
    bookkeeping: Mutex<usize>,
}

impl Budget {
    pub(crate) fn new(limit: Option<usize>) -> Self {
        Self {
            limit,
            reserved: AtomicUsize::new(0),
            peak: Statistic::default(),
            bookkeeping: Mutex::new(0),
        }
    }

    #[inline]
    pub(crate) fn limit(&self) -> Option<usize> {
        self.limit
    }

    pub(crate) fn reserved(&self) -> usize {
        self.reserved.load(Relaxed)
    }

    pub(crate) fn peak(&self) -> usize {
        self.peak.get() as usize
    }

    #[inline]
    pub(crate) fn is_exceeded(&self) -> bool {
        self.is_exceeded_without(0)
    }

    #[inline]
    pub(crate) fn is_exceeded_without(&self, bytes: usize) -> bool {
        (self.limit).is_some_and(|limit| self.reserved().saturating_sub(bytes) > limit)
    }

    /// Whether a charge would succeed now: a check that saves mapping memory in vain.
    pub(crate) fn has_room(&self, bytes: usize, admission: Admission) -> bool {
        self.after(self.reserved(), bytes, admission).is_some()
    }

    #[must_use]
    pub(crate) fn charge(&self, bytes: usize, admission: Admission) -> bool {
        let add = |reserved| self.after(reserved, bytes, admission);
        let charged = self.reserved.fetch_update(Relaxed, Relaxed, add);
        if let Ok(before) = charged {
            self.peak.raise_to((before + bytes) as u64);
            ALL_POOLS.fetch_add(bytes, Relaxed);
        }
        charged.is_ok()
    }

    pub(crate) fn credit(&self, bytes: usize) {
        if bytes > 0 {
            self.reserved.fetch_sub(bytes, Relaxed);
            ALL_POOLS.fetch_sub(bytes, Relaxed);
        }
    }

    /// Bookkeeping is counted only under a limit.
    #[must_use]
    pub(crate) fn charge_bookkeeping(&self, bytes: usize, admission: Admission) -> bool {
        let Some(limit) = self.limit else { return true };
        let mut total = self.bookkeeping.lock();
        let cost = chargeable(*total + bytes, limit) - chargeable(*total, limit);
        let admitted = cost == 0 || self.charge(cost, admission);
        if admitted {
            *total += bytes;
        }
        admitted
    }

    pub(crate) fn credit_bookkeeping(&self, bytes: usize) {
        let Some(limit) = self.limit else { return };
        let mut total = self.bookkeeping.lock();
        *total -= bytes;
        self.credit(chargeable(*total + bytes, limit) - chargeable(*total, limit));
    }

    fn after(&self, reserved: usize, bytes: usize, admission: Admission) -> Option<usize> {
        let limit = self.limit.filter(|_| admission == Admission::WithinLimit);
        reserved
            .checked_add(bytes)
            .filter(|&total| limit.is_none_or(|limit| total <= limit))
    }
}

fn chargeable(bookkeeping: usize, limit: usize) -> usize {
    bookkeeping.saturating_sub((limit / FREE_BOOKKEEPING_FRACTION).max(LEAST_FREE_BOOKKEEPING))
}
