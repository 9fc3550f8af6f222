//! Memory from the system: getting it, giving it back, and counting it.

mod budget;
#[cfg(any(unix, windows))]
mod mapping;
mod os;
mod region;
mod span;

pub(crate) use budget::{reserved_by_all_pools, Admission, Budget};
pub(crate) use os::{collapse, system_page_size, HUGE_PAGE_SIZE};
pub use region::Backing;
pub(crate) use region::{Region, Source};
pub(crate) use span::Span;
