//! The raw immutable buffer: a shared view of part of a block.

use std::ops::Range;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::ptr::NonNull;
use std::slice;

use super::counted::Counted;
use crate::sync::shadow;

/// The `len` bytes at `start` are initialised, and no window overlaps them. They lie within the
/// block, with a pointer that may reach all of it; with no block they are static.
#[derive(Clone)]
pub(super) struct View {
    start: NonNull<u8>,
    len: usize,
    block: Counted,
}

// SAFETY: nothing writes to the bytes while a view of them exists.
unsafe impl Send for View {}
// SAFETY: as for `Send`.
unsafe impl Sync for View {}
impl UnwindSafe for View {}
impl RefUnwindSafe for View {}

impl View {
    /// # Safety
    ///
    /// The arguments meet the type's invariant.
    #[inline(always)]
    pub(super) const unsafe fn new(start: NonNull<u8>, len: usize, block: Counted) -> Self {
        Self { start, len, block }
    }

    pub(super) const fn from_static(bytes: &'static [u8]) -> Self {
        // SAFETY: a slice's address is not null.
        let start = unsafe { NonNull::new_unchecked(bytes.as_ptr().cast_mut()) };
        // SAFETY: the bytes are static, and with no block the view never becomes a window.
        unsafe { Self::new(start, bytes.len(), Counted::NONE) }
    }

    #[inline(always)]
    pub(super) const fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub(super) fn block(&self) -> &Counted {
        &self.block
    }

    #[inline(always)]
    pub(super) fn bytes(&self) -> &[u8] {
        shadow::read(self.start.as_ptr(), self.len);
        // SAFETY: the bytes are initialised, and nothing writes to them.
        unsafe { slice::from_raw_parts(self.start.as_ptr(), self.len) }
    }

    /// Keeps only `range` of the bytes.
    #[inline(always)]
    pub(super) fn narrow(&mut self, range: Range<usize>) {
        assert!(range.start <= range.end && range.end <= self.len);
        // SAFETY: the offset is within the view.
        self.start = unsafe { self.start.add(range.start) };
        self.len = range.end - range.start;
    }

    /// A clone that seldom needs an atomic operation.
    #[inline(always)]
    pub(super) fn fork(&mut self) -> Self {
        Self {
            block: self.block.split(),
            ..*self
        }
    }

    pub(super) fn into_parts(self) -> (NonNull<u8>, usize, Counted) {
        (self.start, self.len, self.block)
    }
}
