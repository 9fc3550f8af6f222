//! Advice to the operating system about pages.

use super::Span;

pub(crate) const HUGE_PAGE_SIZE: usize = 2 << 20;

pub(crate) use huge_pages::collapse;
pub(super) use huge_pages::prefer_huge_pages;

#[cfg(all(unix, not(miri)))]
pub(crate) fn system_page_size() -> usize {
    // SAFETY: `sysconf` has no preconditions.
    let size = usize::try_from(unsafe { libc::sysconf(libc::_SC_PAGESIZE) });
    (size.ok().filter(|size| size.is_power_of_two())).expect("the system has a page size")
}

#[cfg(not(all(unix, not(miri))))]
pub(crate) fn system_page_size() -> usize {
    4096
}

/// Gives `span` back to the system, and says whether all of it went. It refuses a span that is
/// not whole system pages.
///
/// # Safety
///
/// The caller owns `span`, and gives up its contents.
#[cfg(all(unix, not(miri)))]
pub(super) unsafe fn release(span: Span) -> bool {
    // On these systems `MADV_DONTNEED` keeps the contents, and only lowers the pages' priority.
    #[cfg(any(
        target_vendor = "apple",
        target_os = "dragonfly",
        target_os = "freebsd",
        target_os = "illumos",
        target_os = "netbsd",
        target_os = "openbsd",
        target_os = "solaris",
    ))]
    // SAFETY: the caller gives up the contents, which is all that this advice changes.
    return unsafe { advise(span, libc::MADV_FREE) };
    #[cfg(any(target_os = "linux", target_os = "android"))]
    // SAFETY: as above.
    return unsafe { advise(span, libc::MADV_DONTNEED) };
    #[allow(unreachable_code)] // Reached on a system whose advice has not been looked up.
    false
}

/// Pages stay resident here until their whole region goes.
///
/// # Safety
///
/// None; the signature is that of the other platforms.
#[cfg(not(all(unix, not(miri))))]
pub(super) unsafe fn release(_span: Span) -> bool {
    false
}

/// # Safety
///
/// What `advice` does to the bytes of `span` breaks nothing that refers to them.
#[cfg(all(unix, not(miri)))]
unsafe fn advise(span: Span, advice: libc::c_int) -> bool {
    // The system would round outward, into other blocks.
    let is_whole_pages = (span.start().addr().get() | span.len()) % system_page_size() == 0;
    // SAFETY: the range is exactly `span`.
    is_whole_pages
        && unsafe { libc::madvise(span.start().as_ptr().cast(), span.len(), advice) == 0 }
}

#[cfg(all(any(target_os = "linux", target_os = "android"), not(miri)))]
mod huge_pages {
    use super::{advise, system_page_size, Span, HUGE_PAGE_SIZE};

    /// Since Linux 6.1. The `libc` crate lacks it on some targets.
    const MADV_COLLAPSE: libc::c_int = 25;

    /// A refusal is ignored: the kernel may have no transparent huge pages.
    pub(crate) fn prefer_huge_pages(span: Span, huge: bool) {
        let advice = match huge {
            true => libc::MADV_HUGEPAGE,
            false => libc::MADV_NOHUGEPAGE,
        };
        // SAFETY: neither advice changes any contents.
        unsafe { advise(span, advice) };
    }

    /// Makes one huge page of `span` if all of it is resident already, so that no memory is
    /// added. Says whether it did.
    pub(crate) fn collapse(span: Span) -> bool {
        let mut flags = [0; HUGE_PAGE_SIZE / 4096];
        let Some(flags) = flags.get_mut(..span.len().div_ceil(system_page_size())) else {
            return false;
        };
        let start = span.start().as_ptr().cast();
        // SAFETY: the call writes one byte for each system page of `span`, and `flags` has them.
        let is_known = unsafe { libc::mincore(start, span.len(), flags.as_mut_ptr()) == 0 };
        if !is_known || flags.iter().any(|flag| flag & 1 == 0) || !is_allowed() {
            return false;
        }
        prefer_huge_pages(span, true);
        // SAFETY: this advice changes no contents.
        let collapsed = unsafe { advise(span, MADV_COLLAPSE) };
        // Once part of it is released, the kernel must not fill it in again.
        prefer_huge_pages(span, false);
        collapsed
    }

    /// `MADV_COLLAPSE` overrides an operator's "never", so that is looked up here.
    fn is_allowed() -> bool {
        static ALLOWED: crate::sync::OnceLock<bool> = crate::sync::OnceLock::new();
        *ALLOWED.get_or_init(|| {
            let mode = std::fs::read_to_string("/sys/kernel/mm/transparent_hugepage/enabled");
            mode.is_ok_and(|mode| !mode.contains("[never]"))
        })
    }
}

#[cfg(not(all(any(target_os = "linux", target_os = "android"), not(miri))))]
mod huge_pages {
    use super::Span;

    pub(crate) fn prefer_huge_pages(_span: Span, _huge: bool) {}

    pub(crate) fn collapse(_span: Span) -> bool {
        false
    }
}
