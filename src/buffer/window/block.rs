//! A window and its block: taking one, reaching into the rest of it, and moving to another.

use super::Window;
use crate::buffer::counted::Counted;
use crate::cache::{self, Block, CallSite, Header};
use crate::sync::shadow;

impl Window {
    /// The first `capacity` bytes of `block`.
    #[inline]
    pub(in crate::buffer) fn new(block: Block, capacity: usize) -> Self {
        assert!(capacity <= block.span().len());
        // SAFETY: just checked.
        unsafe { Self::new_unchecked(block, capacity) }
    }

    /// The fast path of an allocation.
    #[inline(always)]
    pub(in crate::buffer) fn cached(key: cache::PoolKey, capacity: usize) -> Option<Self> {
        let block = cache::take_cached(key, capacity)?;
        debug_assert!(capacity <= block.span().len());
        // SAFETY: a bin holds only blocks of its class, and that class holds `capacity` bytes.
        Some(unsafe { Self::new_unchecked(block, capacity) })
    }

    /// Like [`cached`](Self::cached), with a slow path that gives a new window of `capacity`.
    #[inline(always)]
    pub(in crate::buffer) fn cached_or(
        key: cache::PoolKey,
        capacity: usize,
        slow: impl FnOnce() -> Self,
    ) -> Self {
        Self::cached(key, capacity).unwrap_or_else(|| {
            // Rebuilt, so that the compiler knows the length and keeps the rest in registers.
            let window = slow();
            Self {
                len: 0,
                capacity: capacity.min(window.capacity),
                ..window
            }
        })
    }

    /// # Safety
    ///
    /// The block has at least `capacity` bytes.
    #[inline(always)]
    unsafe fn new_unchecked(block: Block, capacity: usize) -> Self {
        Self {
            start: block.span().start(),
            len: 0,
            capacity,
            block: Counted::new(block),
        }
    }

    /// The size of the whole block.
    #[inline]
    pub(in crate::buffer) fn block_size(&self) -> usize {
        self.block.header().map_or(0, |it| it.span().len())
    }

    /// Where this window starts in its block.
    #[inline]
    pub(in crate::buffer) fn offset(&self) -> usize {
        let from = |header: &Header| self.start.addr().get() - header.span().start().addr().get();
        self.block.header().map_or(0, from)
    }

    /// The offset, if nothing else refers to the block.
    #[inline]
    pub(in crate::buffer) fn sole_offset(&self) -> Option<usize> {
        self.block.is_sole_owner().then(|| self.offset())
    }

    /// If nothing else refers to the block, takes in all of it that follows the window.
    #[inline]
    pub(in crate::buffer) fn widen(&mut self) {
        if let Some((offset, header)) = self.sole_offset().zip(self.block.header()) {
            self.capacity = (header.span().len() - offset).min(header.max_capacity());
            assert!(self.len <= self.capacity);
        }
    }

    /// If nothing else refers to the block, moves the contents to its start and takes all of it.
    #[inline]
    pub(in crate::buffer) fn rewind(&mut self) {
        if let Some(header) = self.block.sole_header() {
            let front = header.span().start();
            shadow::write(front.as_ptr(), self.len);
            // SAFETY: both ranges are in the block, which is all ours. They may overlap.
            unsafe { self.start.copy_to(front, self.len) };
            self.start = front;
            self.widen();
        }
    }

    /// Tries to lengthen the block to `size` bytes where it lies.
    pub(in crate::buffer) fn grow_block(&mut self, size: usize, site: CallSite) -> bool {
        let grow = |header: &mut Header| cache::grow_in_place(header, size, site);
        let grown = self.block.sole_header().is_some_and(grow);
        if grown {
            self.widen();
        }
        grown
    }

    /// Copies the contents into the new `target`, and takes over its whole block.
    #[inline(always)]
    pub(in crate::buffer) fn move_to(&mut self, mut target: Self) {
        target.widen();
        target.append(self.bytes(), |_| {});
        *self = target;
    }
}
