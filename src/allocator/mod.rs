//! A whole pool: its arenas, caches and queue together, and a block's way out of it and back.
//!
//! The files, each using only those before it: `state`, `local`, `reclaim`, `epochs`, `upkeep`,
//! `slow_path`, `waiting`. The lock order is the epoch's, the queue's, then those of the caches.

mod epochs;
mod local;
mod reclaim;
mod slow_path;
mod state;
mod upkeep;
mod waiting;

pub(crate) use local::take_cached;
pub(crate) use slow_path::{allocate, grow_without_copy, recycle};
pub(crate) use state::{Allocator, Block, Header, Policy};
pub(crate) use upkeep::{close, refresh_class};
pub(crate) use waiting::poll_allocate;
#[cfg(all(test, feature = "loom"))]
pub(crate) use {epochs::NextStep, local::exit_thread};
