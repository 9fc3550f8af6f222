//! What a block knows about itself.

#![forbid(unsafe_code)]

use super::{CallSite, Sites};
use crate::arena::{Arenas, Mark, Placement};
use crate::bookkeeping::Idle;
use crate::memory::Span;
use crate::sync::{Arc, AtomicUsize};

/// The maximum capacity of a buffer that has none.
pub(crate) const UNBOUNDED: usize = usize::MAX;

/// The buffer layer keeps a count in the low four bits of a header's address.
#[repr(align(16))]
pub(crate) struct Header<P> {
    /// 1 whenever the header is owned as a `Block`.
    pub(crate) references: AtomicUsize,
    /// Always from `pool`'s arenas.
    placement: Placement,
    /// Keeps the memory mapped.
    pool: Arc<P>,
    max_capacity: usize,
}

impl<P> Header<P> {
    #[inline]
    pub(crate) fn span(&self) -> Span {
        self.placement.span()
    }

    #[inline]
    pub(crate) fn placement(&self) -> &Placement {
        &self.placement
    }

    #[inline]
    pub(crate) fn pool(&self) -> &Arc<P> {
        &self.pool
    }

    #[inline]
    pub(crate) fn max_capacity(&self) -> usize {
        self.max_capacity
    }

    #[inline]
    pub(crate) fn bound(&self) -> Option<usize> {
        Some(self.max_capacity).filter(|&max| max != UNBOUNDED)
    }

    #[inline]
    pub(crate) fn set_max_capacity(&mut self, max: usize) {
        if max != UNBOUNDED {
            self.max_capacity = max;
            self.placement.mark(Mark::Bounded);
        }
    }

    #[inline]
    pub(crate) fn mark(&mut self, mark: Mark) {
        self.placement.mark(mark);
    }

    /// Enters the block in `sites`, if it is picked as a sample.
    pub(crate) fn sample(&mut self, sites: &Sites, site: CallSite) {
        if sites.sample(site, self.span()) {
            self.placement.mark(Mark::Sampled);
        }
    }

    /// Removes every trace of the block's last user, but for its bytes.
    #[inline]
    pub(crate) fn reset(&mut self, sites: Option<&Sites>) {
        if let Some(sites) = sites.filter(|_| self.placement.has(Mark::Sampled)) {
            sites.remove(self.span());
        }
        self.max_capacity = UNBOUNDED;
        self.placement.clear_marks();
    }
}

impl<P: AsRef<Arenas>> Header<P> {
    /// `placement` came from `pool`.
    pub(super) fn new(pool: &Arc<P>, placement: Placement) -> Self {
        Self {
            references: AtomicUsize::new(1),
            placement,
            pool: Arc::clone(pool),
            max_capacity: UNBOUNDED,
        }
    }

    /// Gives a spare header `placement`, which came from `pool`.
    #[inline]
    pub(super) fn reuse(&mut self, pool: &Arc<P>, placement: Placement) {
        assert!(Arc::ptr_eq(&self.pool, pool) && self.span().len() == 0);
        self.placement = placement;
    }

    /// Makes the block hold `size` bytes without a copy, if it can. Its address may change.
    pub(crate) fn grow(&mut self, size: usize) -> bool {
        let arenas: &Arenas = (*self.pool).as_ref();
        arenas.grow(&mut self.placement, size)
    }

    /// Returns the handle to its arena, which leaves a block with no memory.
    pub(crate) fn free_memory(&mut self, joins: Idle) {
        let arenas: &Arenas = (*self.pool).as_ref();
        let empty = Placement::empty(arenas.common.alignment());
        arenas.free(std::mem::replace(&mut self.placement, empty), joins);
    }
}
