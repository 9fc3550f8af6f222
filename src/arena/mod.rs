//! Chunks, subpage heads and huge blocks, with their locks.
//!
//! The lock order is an arena's release lock, the arena's own, then one of its heads'. Pages are
//! released and unmapped under the first alone, and no system call runs under a head's.

mod census;
mod chunk;
mod chunks;
mod common;
mod head;
mod huge;
mod locking;
mod placement;
mod request;
mod set;
mod sweep;

pub(crate) use census::{ArenaSurvey, Census, ChunkSurvey, SubpageSurvey};
pub(crate) use common::{Common, Release};
pub(crate) use head::HEADER_COST;
pub(crate) use placement::{ArenaId, Mark, Placement};
pub(crate) use request::{Caller, Purpose, Refusal, Request};
pub(crate) use set::Arenas;
pub(crate) use sweep::{Progress, Sweep};
