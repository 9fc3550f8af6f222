//! Advice to the operating system about pages.

pub(super) use platform::{prefer_huge_pages, release};

#[cfg(all(unix, not(miri)))]
mod platform {
    use crate::memory::Span;

    /// Gives back the system pages that lie wholly within `span`, and says whether that worked.
    ///
    /// # Safety
    ///
    /// The caller owns `span`, and nothing will read its bytes before writing them again.
    pub(crate) unsafe fn release(span: Span) -> bool {
        // Elsewhere `MADV_DONTNEED` only lowers the pages' priority.
        #[cfg(any(target_vendor = "apple", target_os = "freebsd"))]
        let advice = libc::MADV_FREE;
        #[cfg(not(any(target_vendor = "apple", target_os = "freebsd")))]
        let advice = libc::MADV_DONTNEED;
        // SAFETY: the caller gives up the contents, which is all that this advice changes.
        unsafe { advise(span, advice) }
    }

    /// A refusal is ignored: the kernel may have no transparent huge pages.
    #[cfg(any(target_os = "linux", target_os = "android"))]
    pub(crate) fn prefer_huge_pages(span: Span, huge: bool) {
        let advice = match huge {
            true => libc::MADV_HUGEPAGE,
            false => libc::MADV_NOHUGEPAGE,
        };
        // SAFETY: neither advice changes any contents.
        unsafe { advise(span, advice) };
    }

    #[cfg(not(any(target_os = "linux", target_os = "android")))]
    pub(crate) fn prefer_huge_pages(_span: Span, _huge: bool) {}

    /// Rounds inward, since a system page can be larger than the pool's and hold other blocks.
    ///
    /// # Safety
    ///
    /// What `advice` does to the bytes of `span` breaks nothing that refers to them.
    unsafe fn advise(span: Span, advice: libc::c_int) -> bool {
        // SAFETY: `sysconf` has no preconditions.
        let page = unsafe { libc::sysconf(libc::_SC_PAGESIZE) };
        let Ok(page @ 1..) = usize::try_from(page) else {
            return false;
        };
        let skip = span.start().addr().get().wrapping_neg() % page;
        let len = span.len().saturating_sub(skip) / page * page;
        if len == 0 {
            return false;
        }
        let start = span.part(skip, len).start().as_ptr();
        // SAFETY: the range is whole system pages within `span`.
        unsafe { libc::madvise(start.cast(), len, advice) == 0 }
    }
}

#[cfg(not(all(unix, not(miri))))]
mod platform {
    use crate::memory::Span;

    /// Pages stay resident here until their whole region goes.
    ///
    /// # Safety
    ///
    /// None; the signature is that of the other platforms.
    pub(crate) unsafe fn release(_span: Span) -> bool {
        false
    }

    pub(crate) fn prefer_huge_pages(_span: Span, _huge: bool) {}
}
