//! Proof that a block has been taken from an arena.

#![forbid(unsafe_code)]

use crate::bookkeeping::Class;
use crate::memory::Span;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct ArenaId(pub(crate) u16);

impl ArenaId {
    pub(crate) fn index(self) -> usize {
        usize::from(self.0)
    }
}

/// Something that sets a block apart, and keeps its free off the fast path.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Mark {
    /// It was placed for growth, or has grown where it lies.
    Grown = 1 << 8,
    /// It was placed for growth, on pages that were mostly not resident.
    Fresh = 1 << 9,
    /// Its buffer has a maximum capacity.
    Bounded = 1 << 10,
    /// It is in the table of call sites.
    Sampled = 1 << 11,
}

/// The sole right to a block's memory, for as long as its pool's arenas live. It cannot be
/// copied, so a block is freed at most once; dropping it leaks the block.
///
/// Every block has one, so it is kept to three words. The block's handle is not among them: its
/// owner works that out from the address.
#[derive(Debug)]
#[must_use]
pub(crate) struct Placement {
    pub(super) span: Span,
    /// The key of what the block returns to: a chunk, a subpage in its head, or a huge region.
    pub(super) owner: u32,
    pub(super) arena: ArenaId,
    /// The class in the low byte, and [`Mark`]s above it.
    class_and_marks: u16,
}

impl Placement {
    pub(super) fn new(span: Span, owner: u32, arena: ArenaId, class: Class) -> Self {
        Self {
            span,
            owner,
            arena,
            class_and_marks: class.index() as u16,
        }
    }

    pub(crate) fn empty(alignment: usize) -> Self {
        Self::new(Span::empty(alignment), 0, ArenaId::default(), Class::EMPTY)
    }

    #[inline]
    pub(crate) fn span(&self) -> Span {
        self.span
    }

    pub(crate) fn arena(&self) -> ArenaId {
        self.arena
    }

    #[inline]
    pub(crate) fn class(&self) -> Class {
        Class::from_index(self.class_and_marks as u8)
    }

    /// The class's index, or with any mark a number above them all.
    #[inline(always)]
    pub(crate) fn index_if_unmarked(&self) -> usize {
        self.class_and_marks.into()
    }

    #[inline]
    pub(crate) fn has(&self, mark: Mark) -> bool {
        self.class_and_marks & mark as u16 != 0
    }

    #[inline]
    pub(crate) fn mark(&mut self, mark: Mark) {
        self.class_and_marks |= mark as u16;
    }

    #[inline]
    pub(crate) fn clear_marks(&mut self) {
        self.class_and_marks &= 0xff;
    }

    /// Keeps the marks.
    pub(super) fn resize(&mut self, span: Span, class: Class) {
        self.span = span;
        self.class_and_marks = self.class_and_marks & !0xff | class.index() as u16;
    }
}
