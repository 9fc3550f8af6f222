//! Freed blocks that are kept for reuse: a cache for each thread, and a depot for each arena.
//!
//! The files, each using only those before it:
//! `key`, `bounds`, `bin`, `bins`, `depot`, `contents`, `gate`, `thread_cache`, `set`, `owner`.
//! The lock order is the set's list of members, a thread cache, a depot, then the arenas' locks.

mod bin;
mod bins;
mod bounds;
mod contents;
mod depot;
mod gate;
mod key;
mod owner;
mod set;
mod thread_cache;

pub(crate) use bounds::CacheBounds;
pub(crate) use key::{KeyLease, PoolKey};
pub(crate) use owner::{Lookup, OwnedCache, Pace};
pub(crate) use set::{Aging, Caches};
pub(crate) use thread_cache::ThreadCache;
