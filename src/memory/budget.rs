//! The count of resident bytes that a memory limit bounds.

#![forbid(unsafe_code)]

use crate::sync::{AtomicUsize, Ordering::Relaxed, Statistic};

/// Whether a charge may pass the limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Admission {
    WithinLimit,
    Always,
}

/// The count changes only under an arena's lock or the huge table's, and whoever needs a current
/// value takes those locks first. So it needs no ordering of its own.
#[derive(Debug)]
pub(crate) struct Budget {
    limit: Option<usize>,
    reserved: AtomicUsize,
    peak: Statistic,
}

impl Budget {
    pub(crate) fn new(limit: Option<usize>) -> Self {
        Self {
            limit,
            reserved: AtomicUsize::new(0),
            peak: Statistic::default(),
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
        }
        charged.is_ok()
    }

    pub(crate) fn credit(&self, bytes: usize) {
        self.reserved.fetch_sub(bytes, Relaxed);
    }

    fn after(&self, reserved: usize, bytes: usize, admission: Admission) -> Option<usize> {
        let limit = self.limit.filter(|_| admission == Admission::WithinLimit);
        reserved
            .checked_add(bytes)
            .filter(|&total| limit.is_none_or(|limit| total <= limit))
    }
}
