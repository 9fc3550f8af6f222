//! Proof that a block has been taken from an arena.

#![forbid(unsafe_code)]

use crate::bookkeeping::{Class, Handle};
use crate::memory::Span;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct ArenaId(pub(crate) u16);

impl ArenaId {
    pub(crate) fn index(self) -> usize {
        usize::from(self.0)
    }
}

/// The sole right to a block's memory, for as long as its pool's arenas live. It cannot be
/// copied, so a block is freed at most once; dropping it leaks the block.
#[derive(Debug)]
#[must_use]
pub(crate) struct Placement {
    pub(super) span: Span,
    pub(super) handle: Handle,
    /// The key of what the handle returns to: a chunk, a subpage in its head, or a huge region.
    pub(super) owner: u32,
    pub(super) arena: ArenaId,
    pub(super) class: Class,
}

impl Placement {
    pub(crate) fn empty(alignment: usize) -> Self {
        Self {
            span: Span::empty(alignment),
            handle: Handle::NONE,
            owner: 0,
            arena: ArenaId::default(),
            class: Class::EMPTY,
        }
    }

    #[inline]
    pub(crate) fn span(&self) -> Span {
        self.span
    }

    pub(crate) fn handle(&self) -> Handle {
        self.handle
    }

    pub(crate) fn arena(&self) -> ArenaId {
        self.arena
    }

    #[inline]
    pub(crate) fn class(&self) -> Class {
        self.class
    }
}
