//! A thread's freed blocks by size class, within a budget of bytes.

#![forbid(unsafe_code)]

use super::depot::Depot;
use super::front::Access;
use super::stack::Stack;
use super::{Block, Store};
use crate::arena::ArenaId;
use crate::bookkeeping::{Class, Shape, Tier};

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
        entries.min(Stack::MAX_ROOM)
    }
}

/// The budget is dealt out ahead as each stack's room, so the fast path adds up no bytes.
pub(super) struct Bins {
    access: Access,
    undealt_bytes: usize,
    /// The class to take unused room from next.
    next_donor: usize,
    /// Each bin's hits at the last sweep, less its misses since.
    swept_at: [u64; Class::SIZED],
    /// Empty between calls.
    leaving: Vec<Block>,
}

impl Bins {
    pub(super) fn new(access: Access, bytes: usize) -> Self {
        access.stack(Class::EMPTY.index()).set_room(SPARE_HEADERS);
        Self {
            access,
            undealt_bytes: bytes,
            next_donor: 0,
            swept_at: [0; Class::SIZED],
            leaving: Vec::new(),
        }
    }

    /// `class` is not the huge one.
    #[inline]
    pub(super) fn stack(&self, class: Class) -> &Stack {
        self.access.stack(class.index())
    }

    /// Handles a miss: takes a batch of what other threads have sent back to `home`.
    pub(super) fn refill(&mut self, store: &Store, home: ArenaId, shape: &Shape) -> Option<Block> {
        let index = shape.class.index();
        self.swept_at[index] = self.swept_at[index].wrapping_sub(1);
        let mut depot = store.depot(home)?.lock();
        let batch = (depot.len(shape)).min(store.policy.cache.entries(shape).div_ceil(2));
        if batch == 0 {
            return None;
        }
        while self.stack(shape.class).room() < batch && self.widen(store, shape) {}
        let stack = self.stack(shape.class);
        for block in depot.take(shape, batch.min(stack.room() - stack.len())) {
            assert!(stack.push(block).is_ok());
        }
        stack.pop()
    }

    /// Handles a full bin: finds it more room, or else sends its older half on.
    pub(super) fn overflow(&mut self, store: &Store, home: ArenaId, shape: &Shape, block: Block) {
        if !self.widen(store, shape) {
            let half = self.stack(shape.class).len().div_ceil(2);
            self.evict(shape.class.index(), half, |blocks| {
                Depot::send_home(store, home, shape, blocks);
            });
        }
        if let Err(block) = self.stack(shape.class).push(block) {
            self.free(block);
        }
    }

    /// Returns a block's memory to its arena, and keeps the header if there is room.
    pub(super) fn free(&self, mut block: Block) {
        block.free_memory();
        drop(self.stack(Class::EMPTY).push(block));
    }

    /// Gives back as many blocks as went unused since the last sweep.
    pub(super) fn sweep(&mut self) {
        for index in 0..Class::SIZED {
            let counts = &self.access.stack(index).counts;
            let last = std::mem::replace(&mut self.swept_at[index], counts.hits());
            let unused = (counts.len() as u64).saturating_sub(counts.hits().wrapping_sub(last));
            self.evict(index, unused as usize, |_| {});
        }
    }

    pub(super) fn empty(&mut self) {
        for index in 0..Class::SIZED {
            self.evict(index, self.access.stack(index).len(), |_| {});
        }
    }

    /// Drops the headers too, which hold the pool alive.
    pub(super) fn clear(&mut self) {
        self.empty();
        while self.stack(Class::EMPTY).pop().is_some() {}
    }

    /// Removes a bin's oldest blocks. What `divert` does not take from the front is freed.
    #[inline]
    fn evict(&mut self, index: usize, count: usize, mut divert: impl FnMut(&mut Leaving<'_>)) {
        if count == 0 {
            return;
        }
        let mut blocks = std::mem::take(&mut self.leaving);
        self.access.stack(index).remove_oldest(count, &mut blocks);
        let mut leaving = blocks.drain(..);
        loop {
            divert(&mut leaving);
            let Some(block) = leaving.next() else { break };
            self.free(block);
        }
        drop(leaving);
        self.leaving = blocks;
    }

    /// Gives a bin more room, from the budget or from bins that are not using theirs.
    fn widen(&mut self, store: &Store, shape: &Shape) -> bool {
        let stack = self.access.stack(shape.class.index());
        let allowed = store.policy.cache.entries(shape) - stack.room();
        if allowed == 0 {
            return false;
        }
        let shapes = store.arenas.supply.classes.shapes();
        for _ in shapes {
            if self.undealt_bytes >= shape.size {
                break;
            }
            let (class, size) = (shapes[self.next_donor].class, shapes[self.next_donor].size);
            self.next_donor = class.index().checked_sub(1).unwrap_or(shapes.len() - 1);
            let donor = self.access.stack(class.index());
            let given = (donor.room() - donor.len()).div_ceil(2);
            if given > 0 && class != shape.class {
                donor.set_room(donor.room() - given);
                self.undealt_bytes += given * size;
            }
        }
        let added = (self.undealt_bytes / shape.size).min(allowed.min(stack.room() / 2 + 1));
        stack.set_room(stack.room() + added);
        self.undealt_bytes -= added * shape.size;
        added > 0
    }
}

pub(super) type Leaving<'bin> = std::vec::Drain<'bin, Block>;
