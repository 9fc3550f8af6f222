//! Shared ownership of a block.

use std::panic::{RefUnwindSafe, UnwindSafe};
use std::ptr;

use crate::allocator::{self, Block, Header};
use crate::hint::unlikely;
use crate::sync::Ordering::{AcqRel, Acquire, Relaxed};

/// The address bits that a header's alignment leaves free.
const PREPAID: usize = align_of::<Header>() - 1;

/// References to one block, or to none.
///
/// It holds one reference, plus as many paid in advance as the pointer's low bits say. Giving one
/// of those to a new piece needs no atomic operation. The header's count is the sum over all
/// `Counted`s, and the header is shared, read-only but for the count, unless one holds them all.
pub(super) struct Counted(*mut Header);

// SAFETY: this is an `Arc<Header>` in all but name, and `Header` is `Send` and `Sync`.
unsafe impl Send for Counted {}
// SAFETY: as for `Send`.
unsafe impl Sync for Counted {}
const _: () = assert_shareable::<Header>();
const fn assert_shareable<T: Send + Sync>() {}

impl UnwindSafe for Counted {}
impl RefUnwindSafe for Counted {}

impl Counted {
    pub(super) const NONE: Self = Self(ptr::null_mut());

    #[inline(always)]
    pub(super) fn new(block: Block) -> Self {
        Self(block.into_raw())
    }

    #[inline(always)]
    pub(super) fn header(&self) -> Option<&Header> {
        // SAFETY: the pointer is null, or our reference keeps its header alive. Only a sole
        // owner changes a header, and through `&mut self`.
        unsafe { self.address().as_ref() }
    }

    /// The header, if nothing else refers to it.
    #[inline]
    pub(super) fn sole_header(&mut self) -> Option<&mut Header> {
        if !self.is_sole_owner() {
            return None;
        }
        // SAFETY: every reference is ours, and `&mut self` stops new ones being made.
        unsafe { self.address().as_mut() }
    }

    /// False when there is no block.
    #[inline]
    pub(super) fn is_sole_owner(&self) -> bool {
        // Pairs with the release in `drop`: what other pieces did with the block is over.
        let count = self.header().map(|it| it.references.load(Acquire));
        count == Some(self.held())
    }

    #[inline]
    pub(super) fn is_same_block(&self, other: &Self) -> bool {
        self.address() == other.address()
    }

    /// A reference for a new piece. At most one call in sixteen is atomic.
    #[inline(always)]
    pub(super) fn split(&mut self) -> Self {
        if self.held() > 1 {
            self.0 = self.0.map_addr(|it| it - 1);
        } else if self.prepay() {
            self.0 = self.0.map_addr(|it| it + PREPAID);
        }
        Self(self.address())
    }

    /// Adds references for a new piece and a full prepayment, if there is a block.
    #[inline(always)]
    fn prepay(&mut self) -> bool {
        let Some(header) = self.sole_header() else {
            return self.add_references(PREPAID + 1);
        };
        header.references.store(PREPAID + 2, Relaxed);
        true
    }

    /// Says whether there is a block to add them to.
    #[inline(always)]
    fn add_references(&self, count: usize) -> bool {
        let Some(header) = self.header() else {
            return false;
        };
        // No ordering: whatever passes a new piece to another thread orders it.
        if header.references.fetch_add(count, Relaxed) > isize::MAX as usize {
            // Only leaked pieces get here. A count that wrapped would free a block in use.
            std::process::abort();
        }
        true
    }

    #[inline(always)]
    fn address(&self) -> *mut Header {
        self.0.map_addr(|it| it & !PREPAID)
    }

    #[inline(always)]
    fn held(&self) -> usize {
        (self.0.addr() & PREPAID) + 1
    }
}

impl Clone for Counted {
    #[inline]
    fn clone(&self) -> Self {
        self.add_references(1);
        Self(self.address())
    }
}

impl Drop for Counted {
    #[inline(always)]
    fn drop(&mut self) {
        let (address, held) = (self.address(), self.held());
        let Some(header) = self.header() else { return };
        let references = &header.references;
        // Pairs with the release below. A sole owner needs no read-modify-write.
        let count = references.load(Acquire);
        if count != 1 {
            // A taken branch costs little beside the atomic operation that follows.
            unlikely();
            // Releases our use of the block, and acquires everyone's if we are the last.
            if count != held && references.fetch_sub(held, AcqRel) != held {
                return;
            }
            references.store(1, Relaxed);
        }
        // SAFETY: the pointer came from `Block::into_raw`, and this was its last reference.
        allocator::recycle(unsafe { Block::from_raw(address) });
    }
}
