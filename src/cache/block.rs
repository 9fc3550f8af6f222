//! A block of memory together with its header.

use super::sites::SiteKey;
use super::{PoolKey, Store};
use crate::arena::Placement;
use crate::memory::Span;
use crate::sync::{Arc, AtomicUsize};

/// Sole ownership of a block. The header stays with its block in a cache, so a hit calls no
/// allocator and touches none of the data's cache lines.
pub(crate) type Block = Box<Header>;

/// The buffer layer keeps a count in the low four bits of a header's address.
#[repr(align(16))]
pub(crate) struct Header {
    /// 1 whenever the header is owned as a [`Block`].
    pub(crate) references: AtomicUsize,
    /// Always from `store`'s arenas.
    pub(super) placement: Placement,
    /// Keeps the memory mapped.
    pub(super) store: Arc<Store>,
    max_capacity: usize,
    pub(super) key: PoolKey,
    pub(super) site: Option<SiteKey>,
}

impl Header {
    pub(crate) const UNBOUNDED: usize = usize::MAX;

    /// A block with no memory.
    pub(super) fn empty(store: &Arc<Store>) -> Block {
        Box::new(Self {
            references: AtomicUsize::new(1),
            placement: Placement::empty(store.arenas.supply.alignment()),
            store: Arc::clone(store),
            max_capacity: Self::UNBOUNDED,
            key: store.key,
            site: None,
        })
    }

    #[inline]
    pub(crate) fn span(&self) -> Span {
        self.placement.span()
    }

    pub(crate) fn placement(&self) -> &Placement {
        &self.placement
    }

    #[inline]
    pub(crate) fn store(&self) -> &Arc<Store> {
        &self.store
    }

    #[inline]
    pub(crate) fn max_capacity(&self) -> usize {
        self.max_capacity
    }

    #[inline]
    pub(crate) fn bound(&self) -> Option<usize> {
        Some(self.max_capacity).filter(|&max| max != Self::UNBOUNDED)
    }

    #[inline]
    pub(crate) fn set_max_capacity(&mut self, max: usize) {
        if max != Self::UNBOUNDED {
            self.max_capacity = max;
            if self.key != PoolKey::GROWN {
                self.key = PoolKey::BOUNDED;
            }
        }
    }

    /// Removes every trace of the block's last user.
    #[inline]
    pub(super) fn reset(&mut self) {
        self.max_capacity = Self::UNBOUNDED;
        self.key = self.store.key;
        if let Some((sites, site)) = self.store.sites.as_ref().zip(self.site.take()) {
            sites.remove(site, self.span().len());
        }
        if self.store.policy.wipes {
            // SAFETY: `store` keeps the region alive, and `&mut self` means that no buffer
            // refers to the block any more.
            unsafe { self.span().wipe() };
        }
    }

    /// Returns the handle to its arena, which leaves a block with no memory.
    pub(super) fn free_memory(&mut self) {
        let arenas = &self.store.arenas;
        let empty = Placement::empty(arenas.supply.alignment());
        arenas.free(std::mem::replace(&mut self.placement, empty));
    }
}
