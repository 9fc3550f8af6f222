//! The queue of allocations that wait for a pool to have room.

#![forbid(unsafe_code)]

mod memory;
mod queue;

pub(crate) use memory::LimitedMemory;
pub(crate) use queue::*;
