//! Blocks on their way between the arenas and the buffers: thread caches, the way back for
//! other threads' frees, and the queue for a pool that is at its limit.
//!
//! The lock order is the waiters' queue, the registry, a cache, a depot, then the arenas' locks.

mod bins;
mod block;
mod depot;
mod front;
mod key;
mod limit;
mod local;
mod registry;
mod sites;
mod stack;
mod stacks;
mod store;
mod thread_cache;
mod traffic;
mod waiters;

pub(crate) use bins::CacheBounds;
pub(crate) use block::{Block, Header};
pub(crate) use key::{KeyLease, PoolKey};
#[cfg(all(test, feature = "loom"))]
pub(crate) use local::exit_thread;
pub(crate) use local::take_cached;
pub(crate) use sites::CallSite;
pub(crate) use store::{Policy, Store};
pub(crate) use traffic::{allocate, grow_in_place, recycle};
pub(crate) use waiters::Seat;
