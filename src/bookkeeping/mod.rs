//! Where things go, in integers only: no memory and no locks.

#![forbid(unsafe_code)]

mod chunk_lists;
mod classes;
mod footprint;
mod geometry;
mod handle;
mod pages;
mod slots;
mod tree;

pub(crate) use chunk_lists::{ChunkKey, ChunkLists, List, Position};
pub use classes::Tier;
pub(crate) use classes::{Class, Shape, SizeClasses, Spacing};
pub(crate) use footprint::Footprint;
pub(crate) use geometry::{Geometry, Node, Order};
pub use handle::Handle;
pub(crate) use pages::{Idle, PageStates};
pub(crate) use slots::{Slot, SlotMap};
pub(crate) use tree::BuddyTree;
