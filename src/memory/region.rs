//! The memory under one chunk or one huge block.

use std::alloc::{self, Layout};
use std::io;
use std::ptr::NonNull;

use super::{os, Span};
use crate::sync::shadow;

/// Where a pool gets its memory.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Backing {
    /// Anonymous mappings, Netty's *direct* memory. A platform without them uses the heap.
    #[default]
    Mapped,
    /// The global allocator.
    Heap,
}

const HUGE_PAGE_SIZE: usize = 2 << 20;

/// How a pool obtains its regions.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Source {
    pub(crate) backing: Backing,
    pub(crate) alignment: usize,
    pub(crate) huge_pages: bool,
}

/// Owns uninitialised memory, and gives it back when dropped.
#[derive(Debug)]
pub(crate) struct Region {
    span: Span,
    owner: Owner,
}

#[derive(Debug)]
enum Owner {
    #[cfg(any(unix, windows))]
    Mapping {
        _unmaps: memmap2::MmapRaw,
    },
    Heap(Layout),
}

impl Region {
    /// Touches none of the pages.
    pub(crate) fn new(len: usize, source: Source) -> io::Result<Self> {
        assert!(len > 0);
        let least_alignment = if source.huge_pages {
            HUGE_PAGE_SIZE
        } else {
            crate::bookkeeping::Geometry::MIN_PAGE_SIZE
        };
        let layout = Layout::from_size_align(len, source.alignment.max(least_alignment))
            .map_err(|_| io::ErrorKind::OutOfMemory)?;
        let region = match source.backing {
            #[cfg(any(unix, windows))]
            Backing::Mapped => Self::map(layout)?,
            _ => Self::allocate(layout)?,
        };
        // Unasked-for huge pages would make untouched pages resident. Advice outlives a heap
        // block, though, so the heap gets none unless asked.
        if source.huge_pages || source.backing == Backing::Mapped {
            os::prefer_huge_pages(region.span, source.huge_pages);
        }
        Ok(region)
    }

    #[cfg(any(unix, windows))]
    fn map(layout: Layout) -> io::Result<Self> {
        // A mapping starts on a system page, which is at least the smallest pool page. The sum
        // cannot overflow: a layout's size is at most `isize::MAX`.
        let slack = layout.align() - crate::bookkeeping::Geometry::MIN_PAGE_SIZE;
        let mapping = memmap2::MmapRaw::from(memmap2::MmapMut::map_anon(layout.size() + slack)?);
        let start = NonNull::new(mapping.as_mut_ptr()).ok_or(io::ErrorKind::OutOfMemory)?;
        let skip = start.addr().get().wrapping_neg() % layout.align();
        Ok(Self {
            span: Span::new(start, mapping.len()).part(skip, layout.size()),
            owner: Owner::Mapping { _unmaps: mapping },
        })
    }

    fn allocate(layout: Layout) -> io::Result<Self> {
        // SAFETY: `new` has checked that the size is not zero.
        let start = NonNull::new(unsafe { alloc::alloc(layout) });
        Ok(Self {
            span: Span::new(start.ok_or(io::ErrorKind::OutOfMemory)?, layout.size()),
            owner: Owner::Heap(layout),
        })
    }

    pub(crate) fn span(&self) -> Span {
        self.span
    }

    /// Gives pages back to the system but keeps their addresses. Says whether that worked.
    ///
    /// # Safety
    ///
    /// No block that is handed out overlaps the range.
    pub(crate) unsafe fn release(&self, offset: usize, len: usize) -> bool {
        let span = self.span.part(offset, len);
        span.poison();
        // SAFETY: the region owns the span, no block is in it, and a later block starts out
        // uninitialised.
        unsafe { os::release(span) }
    }
}

impl Drop for Region {
    fn drop(&mut self) {
        shadow::forget(self.span.start().as_ptr(), self.span.len());
        self.span.unpoison();
        match self.owner {
            #[cfg(any(unix, windows))]
            Owner::Mapping { .. } => {}
            // SAFETY: `allocate` got this address with this layout.
            Owner::Heap(layout) => unsafe { alloc::dealloc(self.span.start().as_ptr(), layout) },
        }
    }
}
