//! A stretch of a region's memory, and what the checkers are told about it.

use std::ptr::{self, NonNull};

use super::os;
use crate::sync::shadow;

/// An address range. It owns nothing, and only `unsafe` code reaches the bytes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Span {
    start: NonNull<u8>,
    len: usize,
}

// SAFETY: a span is only an address; whoever dereferences it answers for the access.
unsafe impl Send for Span {}
// SAFETY: as for `Send`.
unsafe impl Sync for Span {}

impl Span {
    pub(super) fn new(start: NonNull<u8>, len: usize) -> Self {
        Self { start, len }
    }

    /// No bytes, at an address that has `alignment`.
    #[inline]
    pub(crate) fn empty(alignment: usize) -> Self {
        let start = NonNull::new(ptr::without_provenance_mut(alignment));
        Self::new(start.unwrap_or(NonNull::dangling()), 0)
    }

    #[inline]
    pub(crate) fn start(self) -> NonNull<u8> {
        self.start
    }

    #[inline]
    pub(crate) fn len(self) -> usize {
        self.len
    }

    pub(crate) fn part(self, offset: usize, len: usize) -> Self {
        assert!(offset <= self.len && len <= self.len - offset);
        let start = self.start.as_ptr().wrapping_add(offset);
        Self::new(NonNull::new(start).expect("spans do not wrap"), len)
    }

    /// Where `part` starts within the span.
    pub(crate) fn offset_of(self, part: Self) -> usize {
        let offset = part
            .start
            .addr()
            .get()
            .wrapping_sub(self.start.addr().get());
        assert!(offset < self.len, "the block belongs to another owner");
        offset
    }

    /// The pages of `page_size` bytes that lie wholly within the span.
    pub(crate) fn whole_pages(self, page_size: usize) -> Self {
        let skip = (self.start.addr().get().wrapping_neg() % page_size).min(self.len);
        self.part(skip, (self.len - skip) / page_size * page_size)
    }

    /// Gives whole system pages back but keeps their addresses. Says whether that worked.
    ///
    /// # Safety
    ///
    /// The span's region is alive, nothing else uses these bytes, and their contents are not
    /// needed again.
    pub(crate) unsafe fn release(self) -> bool {
        shadow::invalidate(self.start.as_ptr(), self.len);
        // SAFETY: the contracts are the same.
        unsafe { os::release(self) }
    }

    /// Overwrites the bytes with zeroes, even if nothing reads them afterwards.
    ///
    /// # Safety
    ///
    /// The span's region is alive, and nothing else uses these bytes.
    pub(crate) unsafe fn wipe(self) {
        self.unpoison();
        // SAFETY: the caller has the bytes to itself.
        unsafe { self.start.write_bytes(0, self.len) };
        std::hint::black_box(self.start);
    }

    /// Makes any use of the bytes an error to AddressSanitizer, and a write to loom.
    #[inline(always)]
    pub(crate) fn poison(self) {
        shadow::invalidate(self.start.as_ptr(), self.len);
        #[cfg(asan)]
        asan::__asan_poison_memory_region(self.start.as_ptr(), self.len);
    }

    #[inline(always)]
    pub(crate) fn unpoison(self) {
        #[cfg(asan)]
        asan::__asan_unpoison_memory_region(self.start.as_ptr(), self.len);
    }
}

#[cfg(asan)]
mod asan {
    // SAFETY: these are the signatures in `asan_interface.h`. The calls change only the
    // sanitizer's own records.
    unsafe extern "C" {
        pub(super) safe fn __asan_poison_memory_region(start: *const u8, len: usize);
        pub(super) safe fn __asan_unpoison_memory_region(start: *const u8, len: usize);
    }
}
