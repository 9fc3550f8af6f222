//! What a thread cache does on a miss, when it is full, and when its blocks go unused.

#![forbid(unsafe_code)]

use std::vec::Drain;

use super::bins::Bins;
use super::bounds::{CacheBounds, BLOCKS_IN_STEP};
use super::depot::Depots;
use crate::arena::{ArenaId, Arenas};
use crate::block::Block;
use crate::bookkeeping::{Class, Idle, Shape, SizeClasses};

/// Headers without memory that a thread keeps, so that a miss need not allocate one.
const SPARE_HEADERS: usize = 64;

/// What all the caches of a pool have in common.
pub(super) struct Rules<P> {
    pub(super) bounds: CacheBounds,
    pub(super) depots: Depots<P>,
}

/// Work that another thread has asked for. Whichever thread gets to the cache first does it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Chore {
    /// Give back the blocks that lay unused through the whole epoch.
    EndEpoch,
    Empty,
    /// Empty, and keep nothing ever again, not even a header.
    Retire,
}

/// The part of a cache that only the slow path uses.
pub(super) struct Records<P> {
    home: ArenaId,
    /// The chore in hand, and the first class that it has not been done for.
    chore: Option<(Chore, usize)>,
    is_retired: bool,
    /// Each class's hits at the last sweep, less its misses since. The count wraps.
    swept_at: [u32; Class::SIZED],
    /// Empty between calls.
    leaving: Vec<Block<P>>,
}

impl<P> Records<P> {
    pub(super) fn new(home: ArenaId) -> Self {
        Self {
            home,
            chore: None,
            is_retired: false,
            swept_at: [0; Class::SIZED],
            leaving: Vec::new(),
        }
    }

    /// A chore gives way to a greater one, and starts afresh for an equal one.
    pub(super) fn assign(&mut self, chore: Chore) {
        self.is_retired |= chore == Chore::Retire;
        if self.chore.is_none_or(|(in_hand, _)| chore >= in_hand) {
            self.chore = Some((chore, 0));
        }
    }

    pub(super) fn has_chore(&self) -> bool {
        self.chore.is_some()
    }

    pub(super) fn is_retired(&self) -> bool {
        self.is_retired
    }
}

/// A cache's blocks, in the hands of the one thread that may use them now.
pub(super) struct Contents<'a, P> {
    pub(super) bins: &'a Bins<P>,
    pub(super) records: &'a mut Records<P>,
    pub(super) rules: &'a Rules<P>,
    pub(super) classes: &'a SizeClasses,
}

impl<P: AsRef<Arenas>> Contents<'_, P> {
    /// Handles a miss: takes a batch of what other threads have sent back to this arena.
    #[inline(never)]
    pub(super) fn refill(&mut self, shape: &Shape) -> Option<Block<P>> {
        let swept_at = &mut self.records.swept_at[shape.class.index()];
        *swept_at = swept_at.wrapping_sub(1);
        let entries = self.rules.bounds.entries(shape);
        let most = entries.div_ceil(2).min(self.bins.bytes_left() / shape.size);
        (self.rules.depots).take(self.records.home, shape, most, |blocks| {
            self.bins.make_room(shape.class, blocks.len(), entries);
            blocks.for_each(|block| self.keep_or_free(block));
        });
        self.bins.pop(shape.class)
    }

    /// Finds a place for a block that did not fit, by sending older ones on if need be.
    #[inline(never)]
    pub(super) fn overflow(&mut self, shape: &Shape, block: Block<P>) {
        let entries = self.rules.bounds.entries(shape);
        match self.len(shape) {
            len if len < entries => self.bins.make_room(shape.class, len + 1, entries),
            _ => self.evict_half(shape),
        }
        while self.bins.bytes_left() < shape.size {
            let shapes = self.classes.shapes().iter();
            let fullest = shapes.max_by_key(|it| self.len(it) * it.size);
            match fullest.filter(|it| self.len(it) > 0) {
                Some(fullest) => self.evict_half(fullest),
                None => break,
            }
        }
        self.keep_or_free(block);
    }

    /// Returns a block's memory to its arena, and keeps the header if there is room.
    pub(super) fn free(&self, mut block: Block<P>, joins: Idle) {
        block.free_memory(joins);
        if !self.records.is_retired {
            let spares = self.bins.counts(Class::EMPTY).len();
            self.bins.make_room(Class::EMPTY, spares + 1, SPARE_HEADERS);
            drop(self.bins.push(block));
        }
    }

    /// Does a bounded part of the chore in hand.
    #[inline(never)]
    pub(super) fn work_on_chore(&mut self) {
        let Some((chore, first)) = self.records.chore.take() else {
            return;
        };
        let mut evicted = 0;
        for (index, shape) in self.classes.shapes().iter().enumerate().skip(first) {
            if evicted >= BLOCKS_IN_STEP {
                self.records.chore = Some((chore, index));
                return;
            }
            let (count, joins) = match chore {
                Chore::EndEpoch => (self.bins.remark_unused(shape.class), Idle::Aged),
                Chore::Empty | Chore::Retire => (self.len(shape), Idle::All),
            };
            self.evict(shape, count, joins, |_| {});
            evicted += count;
        }
        if chore == Chore::Retire {
            while self.bins.pop(Class::EMPTY).is_some() {}
        }
    }

    /// Keeps no more blocks of a class than were asked for since the last sweep. What would be too
    /// much for one call is left to the next sweep.
    pub(super) fn sweep(&mut self) {
        let mut allowance = 2 * BLOCKS_IN_STEP;
        for shape in self.classes.shapes() {
            let hits = self.bins.counts(shape.class).hits() as u32;
            let last = std::mem::replace(&mut self.records.swept_at[shape.class.index()], hits);
            let unused = self
                .len(shape)
                .saturating_sub(hits.wrapping_sub(last) as usize);
            self.evict(shape, unused.min(allowance), Idle::All, |_| {});
            allowance = allowance.saturating_sub(unused);
        }
    }

    pub(super) fn len(&self, shape: &Shape) -> usize {
        self.bins.counts(shape.class).len()
    }

    #[inline]
    fn keep_or_free(&self, block: Block<P>) {
        if let Err(block) = self.bins.push(block) {
            self.free(block, Idle::All);
        }
    }

    fn evict_half(&mut self, shape: &Shape) {
        let (depots, home) = (&self.rules.depots, self.records.home);
        let count = self.len(shape).div_ceil(2).min(BLOCKS_IN_STEP);
        self.evict(shape, count, Idle::All, |blocks| {
            depots.send_home(home, shape, blocks)
        });
    }

    /// Removes a class's oldest blocks. What `divert` does not take from the front is freed.
    #[inline]
    fn evict(
        &mut self,
        shape: &Shape,
        count: usize,
        joins: Idle,
        mut divert: impl FnMut(&mut Drain<'_, Block<P>>),
    ) {
        if count == 0 {
            return;
        }
        let mut blocks = std::mem::take(&mut self.records.leaving);
        self.bins.remove_oldest(shape.class, count, &mut blocks);
        let mut leaving = blocks.drain(..);
        loop {
            divert(&mut leaving);
            let Some(block) = leaving.next() else { break };
            self.free(block, joins);
        }
        drop(leaving);
        self.records.leaving = blocks;
    }
}
