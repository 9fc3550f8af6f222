//! The memory under one chunk or one huge block.

use std::alloc::{self, Layout};
use std::io;
use std::ptr::NonNull;

#[cfg(any(unix, windows))]
use super::mapping::Mapping;
use super::{os, Span, HUGE_PAGE_SIZE};
use crate::sync::{shadow, OnceLock};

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

/// How a pool obtains its regions.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Source {
    pub(crate) backing: Backing,
    pub(crate) alignment: usize,
    pub(crate) huge_pages: bool,
    /// The unit that memory is released in. Tests set it to a multiple of the real one.
    pub(crate) system_page: usize,
}

impl Source {
    /// Whether a new region reads as zero.
    pub(crate) fn starts_zeroed(self) -> bool {
        self.backing == Backing::Mapped && cfg!(any(unix, windows))
    }

    /// Whether [`Region::grow`] can work. A mapping that moves keeps only a system page's alignment.
    pub(crate) fn can_remap(self) -> bool {
        self.backing == Backing::Mapped
            && cfg!(target_os = "linux")
            && self.alignment <= os::system_page_size()
    }

    /// Whether released pages read as zero.
    pub(crate) fn release_zeroes(self) -> bool {
        static DOES: OnceLock<bool> = OnceLock::new();
        self.starts_zeroed()
            && cfg!(any(target_os = "linux", target_os = "android"))
            && *DOES.get_or_init(release_zeroes_a_page)
    }
}

/// Linux promises that it does, but some emulators report success and do nothing.
fn release_zeroes_a_page() -> bool {
    let page = os::system_page_size();
    let source = Source {
        backing: Backing::Mapped,
        alignment: 1,
        huge_pages: false,
        system_page: page,
    };
    let Ok(region) = Region::new(page, source) else {
        return false;
    };
    // SAFETY: the page is ours alone, and as part of a mapping it always holds some value.
    unsafe {
        region.span.start().write_volatile(1);
        os::release(region.span) && region.span.start().read_volatile() == 0
    }
}

/// Owns memory that starts on a system page, and gives it back when dropped.
#[derive(Debug)]
pub(crate) struct Region {
    span: Span,
    /// `None` once the memory has been given back.
    owner: Option<Owner>,
}

#[derive(Debug)]
enum Owner {
    #[cfg(any(unix, windows))]
    Mapping(Mapping),
    Heap(Layout),
}

impl Region {
    /// Touches none of the pages.
    pub(crate) fn new(len: usize, source: Source) -> io::Result<Self> {
        assert!(len > 0);
        let least_alignment = match source.huge_pages {
            true => HUGE_PAGE_SIZE.max(source.system_page),
            false => source.system_page,
        };
        let layout = Layout::from_size_align(len, source.alignment.max(least_alignment))
            .map_err(|_| io::ErrorKind::OutOfMemory)?;
        match source.backing {
            #[cfg(any(unix, windows))]
            Backing::Mapped => Self::map(layout, source.huge_pages),
            _ => Self::allocate(layout, source.huge_pages),
        }
    }

    #[cfg(any(unix, windows))]
    fn map(layout: Layout, huge_pages: bool) -> io::Result<Self> {
        // A mapping starts on a system page. Neither sum can overflow: a layout's size, rounded
        // up to its alignment, is at most `isize::MAX`.
        let page = os::system_page_size();
        let mapping = Mapping::new(layout.size().next_multiple_of(page) + layout.align() - page)?;
        // Unasked-for huge pages would make untouched pages resident.
        os::prefer_huge_pages(mapping.span(), huge_pages);
        let skip = mapping.span().start().addr().get().wrapping_neg() % layout.align();
        Ok(Self {
            span: mapping.span().part(skip, layout.size()),
            owner: Some(Owner::Mapping(mapping)),
        })
    }

    fn allocate(layout: Layout, huge_pages: bool) -> io::Result<Self> {
        // SAFETY: `new` has checked that the size is not zero.
        let start = NonNull::new(unsafe { alloc::alloc(layout) });
        let span = Span::new(start.ok_or(io::ErrorKind::OutOfMemory)?, layout.size());
        // Advice outlives a heap block, so the heap gets none unless asked.
        if huge_pages {
            os::prefer_huge_pages(span.whole_pages(os::system_page_size()), true);
        }
        Ok(Self {
            span,
            owner: Some(Owner::Heap(layout)),
        })
    }

    pub(crate) fn span(&self) -> Span {
        self.span
    }

    /// Lengthens the region to `len` bytes without a copy, if the system can. It may move, and
    /// earlier spans of it then dangle.
    pub(crate) fn grow(&mut self, len: usize, source: Source) -> bool {
        let (old, page) = (self.span, os::system_page_size());
        assert!(len > old.len() && isize::try_from(len).is_ok());
        match &mut self.owner {
            #[cfg(any(unix, windows))]
            Some(Owner::Mapping(mapping)) if source.can_remap() => {
                let skip = old.start().addr().get() - mapping.span().start().addr().get();
                if mapping.grow((skip + len).next_multiple_of(page)).is_err() {
                    return false;
                }
                shadow::forget(old.start().as_ptr(), old.len());
                self.span = mapping.span().part(skip, len);
                true
            }
            _ => false,
        }
    }

    /// Gives the memory back, and says whether it has stopped being resident.
    #[must_use]
    pub(crate) fn free(mut self) -> bool {
        self.give_back()
    }

    fn give_back(&mut self) -> bool {
        let Some(owner) = self.owner.take() else {
            return true;
        };
        shadow::forget(self.span.start().as_ptr(), self.span.len());
        self.span.unpoison();
        match owner {
            #[cfg(any(unix, windows))]
            Owner::Mapping(mapping) => {
                let whole = mapping.span();
                // SAFETY: the mapping is still there, and nothing will ever use it again.
                mapping.unmap() || unsafe { os::release(whole) }
            }
            Owner::Heap(layout) => {
                // SAFETY: `allocate` got this address with this layout.
                unsafe { alloc::dealloc(self.span.start().as_ptr(), layout) };
                true
            }
        }
    }
}

impl Drop for Region {
    fn drop(&mut self) {
        self.give_back();
    }
}
