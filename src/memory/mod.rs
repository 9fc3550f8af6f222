//! Memory from the system: getting it, giving it back, and counting it.

mod budget;
mod os;
mod region;
mod span;

pub(crate) use budget::{Admission, Budget};
pub use region::Backing;
pub(crate) use region::{Region, Source};
pub(crate) use span::Span;
