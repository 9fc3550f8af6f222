//! A block of memory together with its header, and the table of where blocks were allocated.
//!
//! A header keeps its pool alive, and a pool's caches hold headers. So that imports still run one
//! way, this layer and the next know the pool only as a type `P` that has arenas.

mod header;
mod owned;
mod sites;
#[cfg_attr(any(asan, miri, all(test, feature = "loom")), allow(dead_code))]
mod slabs;

pub(crate) use header::{Header, UNBOUNDED};
pub(crate) use owned::Block;
pub(crate) use sites::{CallSite, Sites};
