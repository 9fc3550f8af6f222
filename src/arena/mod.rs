//! Chunks, subpage heads and huge blocks, with their locks.
//!
//! The lock order is an arena's, then one of its heads'. No system call runs under a head's lock.

mod census;
mod chunk;
mod chunks;
mod head;
mod huge;
mod locking;
mod placement;
mod set;
mod supply;

pub(crate) use census::{ArenaSurvey, Census, ChunkSurvey, SubpageSurvey};
pub(crate) use placement::{ArenaId, Placement};
pub(crate) use set::Arenas;
pub(crate) use supply::{Refusal, Release, Request, Supply};
