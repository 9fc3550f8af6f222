//! A stack of blocks for each class, within one budget of bytes.

#![forbid(unsafe_code)]

use std::cell::Cell;

use super::stack::{Counts, Stack};
use super::Block;
use crate::bookkeeping::Class;

/// One for each sized class, and one for headers without memory.
const STACKS: usize = Class::SIZED + 1;

#[repr(C)]
pub(super) struct Stacks {
    align_mask: usize,
    /// `align_mask`, or all ones, which no class matches.
    size_mask: Cell<usize>,
    bytes_left: Cell<usize>,
    by_class: [Stack; STACKS],
}

impl Stacks {
    pub(super) fn new(align_mask: usize, bytes: usize) -> Self {
        Self {
            align_mask,
            size_mask: Cell::new(align_mask),
            bytes_left: Cell::new(bytes),
            by_class: std::array::from_fn(|_| Stack::new()),
        }
    }

    /// The fast path's way to take a block. It passes over those that are marked unused.
    #[inline(always)]
    pub(super) fn pop_recent(&self, size: usize) -> Option<Block> {
        let stack =
            self.by_class[..Class::SIZED].get(Class::fine_index_of(size, self.size_mask.get()))?;
        stack.pop().map(|it| self.credit(it))
    }

    /// While this is on, [`pop_recent`](Self::pop_recent) finds nothing.
    pub(super) fn divert_allocations(&self, on: bool) {
        self.size_mask
            .set(if on { usize::MAX } else { self.align_mask });
    }

    /// How many of a class's hits the slow path has not yet seen.
    #[inline]
    pub(super) fn settle_hits(&self, class: Class) -> u32 {
        self.by_class[class.index()].settle_hits()
    }

    /// `class` is not the huge one.
    #[inline]
    pub(super) fn pop(&self, class: Class) -> Option<Block> {
        self.by_class[class.index()]
            .pop_any()
            .map(|it| self.credit(it))
    }

    /// Returns how many of a class's oldest blocks have not been used since the last call.
    pub(super) fn remark_unused(&self, class: Class) -> usize {
        let stack = &self.by_class[class.index()];
        let unused = stack.unused();
        stack.mark_all_unused();
        unused
    }

    #[inline(always)]
    fn credit(&self, block: Block) -> Block {
        self.bytes_left.set(self.bytes_left() + block.span().len());
        block
    }

    /// Hands the block back if its stack or the budget is full.
    #[inline(always)]
    pub(super) fn push(&self, block: Block) -> Result<(), Block> {
        let stack = self.by_class.get(block.placement.class().index());
        let bytes_left = self.bytes_left().checked_sub(block.span().len());
        let (Some(stack), Some(bytes_left)) = (stack, bytes_left) else {
            return Err(block);
        };
        stack.push(block)?;
        self.bytes_left.set(bytes_left);
        Ok(())
    }

    /// Moves up to `count` of a class's oldest blocks into the empty `into`.
    pub(super) fn remove_oldest(&self, class: Class, count: usize, into: &mut Vec<Block>) {
        self.by_class[class.index()].remove_oldest(count, into);
        let bytes = into.first().map_or(0, |it| it.span().len() * into.len());
        self.bytes_left.set(self.bytes_left() + bytes);
    }

    /// Lets a class's stack hold `blocks`, or some more if `most` allows.
    pub(super) fn make_room(&self, class: Class, blocks: usize, most: usize) {
        self.by_class[class.index()].grow_to(blocks.next_power_of_two().min(most));
    }

    #[inline]
    pub(super) fn counts(&self, class: Class) -> &Counts {
        &self.by_class[class.index()].counts
    }

    #[inline(always)]
    pub(super) fn bytes_left(&self) -> usize {
        self.bytes_left.get()
    }
}
