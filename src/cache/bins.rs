//! A bin for each size class, within one budget of bytes.

#![forbid(unsafe_code)]

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::bin::{Bin, Counts};
use crate::block::Block;
use crate::bookkeeping::Class;
use crate::sync::shadow::Exclusive;

/// One for each sized class, and one for headers without memory.
const BINS: usize = Class::SIZED + 1;

/// One thread at a time uses the bins. Any may read [`counts`](Self::counts) and
/// [`bytes_left`](Self::bytes_left).
#[repr(C)]
pub(super) struct Bins<P> {
    /// Written by one thread at a time, so no update is a read-modify-write.
    bytes_left: AtomicUsize,
    by_class: [Bin<Block<P>>; BINS],
    in_use: Exclusive,
}

impl<P> Bins<P> {
    pub(super) fn new(bytes: usize) -> Self {
        Self {
            bytes_left: AtomicUsize::new(bytes),
            by_class: std::array::from_fn(|_| Bin::new()),
            in_use: Exclusive::default(),
        }
    }

    /// The fast path's way to take a block. It passes over those that are marked unused.
    #[inline(always)]
    pub(super) fn pop_recent(&self, index: usize) -> Option<Block<P>> {
        let bin = self.by_class.get(index)?;
        self.in_use.touch();
        bin.pop().map(|it| self.credit(it))
    }

    /// `class` is not the huge one.
    #[inline]
    pub(super) fn pop(&self, class: Class) -> Option<Block<P>> {
        self.bin(class).pop_any().map(|it| self.credit(it))
    }

    /// Hands the block back if it has a mark, or its bin or the budget is full.
    #[inline(always)]
    pub(super) fn push(&self, block: Block<P>) -> Result<(), Block<P>> {
        self.in_use.touch();
        let bin = self.by_class.get(block.placement().index_if_unmarked());
        let bytes_left = self.bytes_left().checked_sub(block.span().len());
        let (Some(bin), Some(bytes_left)) = (bin, bytes_left) else {
            return Err(block);
        };
        bin.push(block)?;
        self.bytes_left.store(bytes_left, Relaxed);
        Ok(())
    }

    /// How many of a class's hits the slow path has not yet seen. With `is_hasty`, it will see
    /// the next ones sooner.
    #[inline]
    pub(super) fn settle_hits(&self, class: Class, is_hasty: bool) -> u32 {
        self.bin(class).settle_hits(is_hasty)
    }

    pub(super) fn unmark_newest(&self, class: Class) {
        self.bin(class).unmark_newest();
    }

    /// Returns how many of a class's oldest blocks have not been used since the last call.
    pub(super) fn remark_unused(&self, class: Class) -> usize {
        let unused = self.bin(class).unused();
        self.bin(class).mark_all_unused();
        unused
    }

    /// Moves up to `count` of a class's oldest blocks into the empty `into`.
    pub(super) fn remove_oldest(&self, class: Class, count: usize, into: &mut Vec<Block<P>>) {
        self.bin(class).remove_oldest(count, into);
        let bytes = into.first().map_or(0, |it| it.span().len() * into.len());
        self.bytes_left.store(self.bytes_left() + bytes, Relaxed);
    }

    /// Lets a class's bin hold `blocks`, or some more if `most` allows.
    pub(super) fn make_room(&self, class: Class, blocks: usize, most: usize) {
        self.bin(class)
            .grow_to(blocks.next_power_of_two().min(most));
    }

    #[inline]
    pub(super) fn counts(&self, class: Class) -> &Counts {
        &self.by_class[class.index()].counts
    }

    #[inline(always)]
    pub(super) fn bytes_left(&self) -> usize {
        self.bytes_left.load(Relaxed)
    }

    #[inline(always)]
    fn credit(&self, block: Block<P>) -> Block<P> {
        (self.bytes_left).store(self.bytes_left() + block.span().len(), Relaxed);
        block
    }

    #[inline]
    fn bin(&self, class: Class) -> &Bin<Block<P>> {
        self.in_use.touch();
        &self.by_class[class.index()]
    }
}
