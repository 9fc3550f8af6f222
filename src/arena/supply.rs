//! What all the arenas of a pool share: parameters and the budget.

#![forbid(unsafe_code)]

use std::io;
use std::time::Duration;

use crate::bookkeeping::{Geometry, SizeClasses};
use crate::memory::{Admission, Budget, Region, Source};
use crate::sync::{AtomicBool, Ordering::Relaxed, Statistic};

/// When free memory goes back to the system.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Release {
    /// Netty's rule: only a chunk that falls off `q000`, and a huge block when it is dropped.
    WholeChunks,
    /// Whatever stays free through a whole epoch of this length.
    After(Duration),
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Request {
    pub(crate) size: usize,
    pub(crate) admission: Admission,
    /// Asks for a run with free pages after it, to grow into.
    pub(crate) will_grow: bool,
}

impl Request {
    pub(crate) fn within_limit(size: usize) -> Self {
        Self {
            size,
            admission: Admission::WithinLimit,
            will_grow: false,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Refusal {
    TooLarge,
    Limit,
    System { os_error: Option<i32> },
}

impl From<io::Error> for Refusal {
    fn from(error: io::Error) -> Self {
        Self::System {
            os_error: error.raw_os_error(),
        }
    }
}

#[derive(Debug)]
pub(crate) struct Supply {
    pub(crate) geometry: Geometry,
    pub(crate) classes: SizeClasses,
    pub(crate) release: Release,
    pub(crate) budget: Budget,
    pub(crate) chunks_created: Statistic,
    pub(crate) huge_created: Statistic,
    source: Source,
    /// Set once the pool is dropped, when nothing is left to end an epoch.
    abandoned: AtomicBool,
}

impl Supply {
    pub(crate) fn new(
        geometry: Geometry,
        classes: SizeClasses,
        source: Source,
        release: Release,
        limit: Option<usize>,
    ) -> Self {
        Self {
            geometry,
            classes,
            release,
            budget: Budget::new(limit),
            chunks_created: Statistic::default(),
            huge_created: Statistic::default(),
            source,
            abandoned: AtomicBool::new(false),
        }
    }

    pub(crate) fn alignment(&self) -> usize {
        self.source.alignment
    }

    /// The size of the block that a request gets, or `None` if no program could address it.
    pub(crate) fn block_size(&self, size: usize) -> Option<usize> {
        match self.classes.shape(self.classes.classify(size)) {
            Some(shape) => Some(shape.size),
            None => size
                .checked_next_multiple_of(self.geometry.page_size())
                .filter(|&size| isize::try_from(size).is_ok()),
        }
    }

    /// What a request adds to the reserved bytes of an empty pool.
    pub(crate) fn least_cost(&self, size: usize) -> Option<usize> {
        match self.classes.shape(self.classes.classify(size)) {
            Some(shape) => Some(self.geometry.bytes(shape.pages)),
            None => self.block_size(size),
        }
    }

    /// The caller trims afterwards, and so takes every lock under which this is read.
    pub(crate) fn abandon(&self) {
        self.abandoned.store(true, Relaxed);
    }

    pub(super) fn releases_at_once(&self) -> bool {
        self.release == Release::After(Duration::ZERO)
            || self.abandoned.load(Relaxed)
            || self.budget.is_exceeded()
    }

    /// Whether a head keeps its last subpage when that empties.
    pub(super) fn keeps_last_subpage(&self) -> bool {
        !self.releases_at_once()
    }

    /// Maps `len` bytes and charges for `cost` of them, or does neither.
    pub(super) fn obtain(
        &self,
        len: usize,
        cost: usize,
        admission: Admission,
    ) -> Result<Region, Refusal> {
        if !self.budget.has_room(cost, admission) {
            return Err(Refusal::Limit);
        }
        let region = Region::new(len, self.source)?;
        self.charge(cost, admission)?;
        Ok(region)
    }

    pub(super) fn charge(&self, bytes: usize, admission: Admission) -> Result<(), Refusal> {
        let admitted = bytes == 0 || self.budget.charge(bytes, admission);
        admitted.then_some(()).ok_or(Refusal::Limit)
    }
}
