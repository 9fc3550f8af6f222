//! A block of memory together with its header, and the table of where blocks were allocated.
//!
//! A header keeps its pool alive, and a pool's caches hold headers. So that imports still run one
//! way, this layer and the next know the pool only as a type `P` that has arenas.

mod header;
mod sites;

pub(crate) use header::{Block, Header, UNBOUNDED};
pub(crate) use sites::{CallSite, Sites};
