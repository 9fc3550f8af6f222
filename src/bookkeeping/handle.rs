//! The 64-bit name of a block within its chunk.

use std::fmt;

use super::{Node, Slot};

/// Netty's 64-bit name for a block within its chunk.
///
/// A run's handle is its node number in the buddy tree. A subpage slot's is
/// `0x4000_0000_0000_0000 | slot << 32 | node`. Convert it with [`u64::from`].
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Handle(u64);

/// Tells slot 0 from a run.
const SLOT_FLAG: u64 = 0x4000_0000_0000_0000;

impl Handle {
    pub(crate) fn of_run(node: Node) -> Self {
        Self(u64::from(node.0))
    }

    pub(crate) fn of_slot(node: Node, slot: Slot) -> Self {
        Self(SLOT_FLAG | (u64::from(slot.0) << 32) | u64::from(node.0))
    }

    pub(crate) fn node(self) -> Node {
        Node(self.0 as u32)
    }

    pub(crate) fn slot(self) -> Option<Slot> {
        (self.0 & SLOT_FLAG != 0).then_some(Slot(((self.0 ^ SLOT_FLAG) >> 32) as u32))
    }
}

impl From<Handle> for u64 {
    fn from(handle: Handle) -> Self {
        handle.0
    }
}

impl fmt::Debug for Handle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Handle({:#x})", self.0)
    }
}
