//! A whole pool: its arenas, caches and queue together, and a block's way out of it and back.
//!
//! The files, each using only those before it: `state`, `local`, `reclaim`, `epochs`, `upkeep`,
//! `slow_path`, `ticket`. The lock order is the epoch's, the queue's, then those of the caches.

mod epochs;
mod local;
mod reclaim;
mod slow_path;
mod state;
mod ticket;
mod upkeep;

pub(crate) use local::take_cached;
pub(crate) use slow_path::{allocate, grow_without_copy, recycle};
pub(crate) use state::{Allocator, Block, Header, Policy};
pub(crate) use ticket::*;
pub(crate) use upkeep::close;
#[cfg(all(test, feature = "loom"))]
pub(crate) use {epochs::NextStep, local::exit_thread};
