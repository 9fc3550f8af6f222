//! What a thread cache does on a miss, when it is full, and when it is swept.

#![forbid(unsafe_code)]

use super::depot::Depot;
use super::front::Access;
use super::stack::MAX_ROOM;
use super::{Block, Store};
use crate::arena::ArenaId;
use crate::bookkeeping::{Class, Shape, SizeClasses, Tier};

/// Headers without memory that a thread keeps, so that a miss need not allocate one.
const SPARE_HEADERS: usize = 64;

#[derive(Clone, Copy, Debug)]
pub(crate) struct CacheBounds {
    pub(crate) bytes: usize,
    pub(crate) max_block_size: usize,
    pub(crate) tiny_entries: usize,
    pub(crate) small_entries: usize,
    pub(crate) normal_entries: usize,
}

impl CacheBounds {
    /// The most blocks of one class that a cache holds.
    pub(super) fn entries(&self, shape: &Shape) -> usize {
        let entries = match shape.tier {
            _ if shape.size > self.max_block_size.min(self.bytes) => 0,
            Tier::Tiny => self.tiny_entries,
            Tier::Small => self.small_entries,
            Tier::Normal | Tier::Huge => self.normal_entries,
        };
        entries.min(MAX_ROOM)
    }
}

pub(super) struct Bins {
    pub(super) stacks: Access,
    /// Each class's hits at the last sweep, less its misses since.
    swept_at: [u64; Class::SIZED],
    /// Empty between calls.
    leaving: Vec<Block>,
}

impl Bins {
    pub(super) fn new(stacks: Access) -> Self {
        stacks.make_room(Class::EMPTY, SPARE_HEADERS, SPARE_HEADERS);
        Self {
            stacks,
            swept_at: [0; Class::SIZED],
            leaving: Vec::new(),
        }
    }

    /// Handles a miss: takes a batch of what other threads have sent back to `home`.
    #[inline(never)]
    pub(super) fn refill(&mut self, store: &Store, home: ArenaId, shape: &Shape) -> Option<Block> {
        let swept_at = &mut self.swept_at[shape.class.index()];
        *swept_at = swept_at.wrapping_sub(1);
        let mut depot = store.depot(home)?.lock();
        let entries = store.policy.cache.entries(shape);
        let offered = depot.len(shape).min(entries.div_ceil(2));
        if offered == 0 {
            return None;
        }
        self.stacks.make_room(shape.class, offered, entries);
        for block in depot.take(shape, offered.min(self.stacks.bytes_left() / shape.size)) {
            self.keep_or_free(block);
        }
        self.stacks.pop(shape.class)
    }

    /// Finds a place for a block that did not fit, by sending older ones on if need be.
    #[inline(never)]
    pub(super) fn overflow(&mut self, store: &Store, home: ArenaId, shape: &Shape, block: Block) {
        let entries = store.policy.cache.entries(shape);
        match self.len(shape) {
            len if len < entries => self.stacks.make_room(shape.class, len + 1, entries),
            _ => self.evict_half(store, home, shape),
        }
        while self.stacks.bytes_left() < shape.size {
            let shapes = store.classes().shapes().iter();
            let fullest = shapes.max_by_key(|it| self.len(it) * it.size);
            match fullest.filter(|it| self.len(it) > 0) {
                Some(fullest) => self.evict_half(store, home, fullest),
                None => break,
            }
        }
        self.keep_or_free(block);
    }

    /// Returns a block's memory to its arena, and keeps the header if there is room.
    pub(super) fn free(&self, mut block: Block) {
        block.free_memory();
        drop(self.stacks.push(block));
    }

    /// Gives back the blocks that lay unused through the whole epoch.
    pub(super) fn end_epoch(&mut self, classes: &SizeClasses) {
        for shape in classes.shapes() {
            self.evict(shape, self.stacks.remark_unused(shape.class), |_| {});
        }
    }

    /// Keeps no more blocks of a class than were asked for since the last sweep.
    pub(super) fn sweep(&mut self, classes: &SizeClasses) {
        for shape in classes.shapes() {
            let hits = self.stacks.counts(shape.class).hits();
            let last = std::mem::replace(&mut self.swept_at[shape.class.index()], hits);
            let unused = (self.len(shape) as u64).saturating_sub(hits.wrapping_sub(last));
            self.evict(shape, unused as usize, |_| {});
        }
    }

    pub(super) fn empty(&mut self, classes: &SizeClasses) {
        for shape in classes.shapes() {
            self.evict(shape, self.len(shape), |_| {});
        }
    }

    /// Drops the headers too, which hold the pool alive.
    pub(super) fn clear(&mut self, classes: &SizeClasses) {
        self.empty(classes);
        while self.stacks.pop(Class::EMPTY).is_some() {}
    }

    fn len(&self, shape: &Shape) -> usize {
        self.stacks.counts(shape.class).len()
    }

    #[inline]
    fn keep_or_free(&self, block: Block) {
        if let Err(block) = self.stacks.push(block) {
            self.free(block);
        }
    }

    fn evict_half(&mut self, store: &Store, home: ArenaId, shape: &Shape) {
        self.evict(shape, self.len(shape).div_ceil(2), |blocks| {
            Depot::send_home(store, home, shape, blocks);
        });
    }

    /// Removes a class's oldest blocks. What `divert` does not take from the front is freed.
    #[inline]
    fn evict(&mut self, shape: &Shape, count: usize, mut divert: impl FnMut(&mut Leaving<'_>)) {
        if count == 0 {
            return;
        }
        let mut blocks = std::mem::take(&mut self.leaving);
        self.stacks.remove_oldest(shape.class, count, &mut blocks);
        let mut leaving = blocks.drain(..);
        loop {
            divert(&mut leaving);
            let Some(block) = leaving.next() else { break };
            self.free(block);
        }
        drop(leaving);
        self.leaving = blocks;
    }
}

pub(super) type Leaving<'bin> = std::vec::Drain<'bin, Block>;
