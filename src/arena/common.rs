//! What all the arenas of a pool share: parameters and the budget.

#![forbid(unsafe_code)]

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use super::Refusal;
use crate::bookkeeping::{Geometry, SizeClasses};
use crate::memory::{Admission, Backing, Budget, Region, Source};
use crate::sync::{AtomicBool, Ordering::Relaxed, Statistic};

/// Releasing this much takes about 0.1 ms.
const SLICE_BYTES: usize = 256 << 10;

/// When free memory goes back to the system.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Release {
    /// Netty's rule: only a chunk that falls off `q000`, and a huge block when it is dropped.
    WholeChunks,
    /// Whatever stays free through a whole epoch of this length.
    After(Duration),
}

#[derive(Debug)]
pub(crate) struct Common {
    pub(crate) geometry: Geometry,
    pub(crate) classes: SizeClasses,
    pub(crate) release: Release,
    pub(crate) budget: Budget,
    pub(crate) chunks_created: Statistic,
    pub(crate) huge_created: Statistic,
    pub(crate) source: Source,
    /// The address space of all regions. It orders only figures, so loom need not see it.
    mapped: AtomicUsize,
    /// Set once the pool is dropped, when nothing is left to end an epoch.
    abandoned: AtomicBool,
    /// Whether some chunk has been reused enough to be worth huge pages.
    wants_huge_pages: Statistic,
}

impl Common {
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
            mapped: AtomicUsize::new(0),
            abandoned: AtomicBool::new(false),
            wants_huge_pages: Statistic::default(),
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

    pub(super) fn set_wants_huge_pages(&self) {
        if self.source.backing == Backing::Mapped
            && !self.source.huge_pages
            // At a limit, an allocation may need the release lock that a collapse holds.
            && self.budget.limit().is_none()
        {
            self.wants_huge_pages.set(1);
        }
    }

    /// Says so once for each time that it was set.
    #[inline]
    pub(crate) fn take_wants_huge_pages(&self) -> bool {
        let wanted = self.wants_huge_pages.get() != 0;
        if wanted {
            self.wants_huge_pages.set(0);
        }
        wanted
    }

    /// How many pages make one system page.
    pub(super) fn pages_in_system_page(&self) -> usize {
        (self.source.system_page / self.geometry.page_size()).max(1)
    }

    /// The most that is released in one system call: whole pages of both kinds.
    pub(super) fn slice_bytes(&self) -> usize {
        SLICE_BYTES.max(self.geometry.bytes(self.pages_in_system_page()))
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

    /// A region that this leaves out is also left out of reserved bytes that are read afterwards.
    pub(crate) fn mapped_bytes(&self) -> usize {
        // Pairs with the release in `dispose`.
        self.mapped.load(Ordering::Acquire)
    }

    pub(super) fn count_mapped(&self, added: usize) {
        self.mapped.fetch_add(added, Relaxed);
    }

    /// Gives a region back, and stops counting its `counted` bytes unless they stay resident.
    pub(super) fn dispose(&self, region: Region, counted: usize) {
        let len = region.span().len();
        if region.free() {
            self.budget.credit(counted);
        }
        self.mapped.fetch_sub(len, Ordering::Release);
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
        self.count_mapped(len);
        Ok(region)
    }

    pub(super) fn charge(&self, bytes: usize, admission: Admission) -> Result<(), Refusal> {
        let admitted = bytes == 0 || self.budget.charge(bytes, admission);
        admitted.then_some(()).ok_or(Refusal::Limit)
    }
}
