//! A thread's freed blocks by size class, within a budget of bytes.

#![forbid(unsafe_code)]

use super::beacon::{Beacon, BINS};
use super::depot::Depot;
use super::{Block, Store};
use crate::arena::ArenaId;
use crate::bookkeeping::{Class, Shape, Tier};
use crate::sync::Arc;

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
        match shape.tier {
            _ if shape.size > self.max_block_size.min(self.bytes) => 0,
            Tier::Tiny => self.tiny_entries,
            Tier::Small => self.small_entries,
            Tier::Normal | Tier::Huge => self.normal_entries,
        }
    }
}

#[derive(Default)]
struct Bin {
    /// Oldest first.
    blocks: Vec<Block>,
    /// How many blocks this bin has budget for.
    room: usize,
}

/// The budget is dealt out ahead as `room`, so the fast path adds up no bytes.
pub(super) struct Bins {
    pub(super) beacon: Arc<Beacon>,
    bins: [Bin; BINS],
    undealt_bytes: usize,
    /// The class to take unused room from next.
    next_donor: usize,
    /// Each bin's hits at the last sweep, less its misses since.
    swept_at: [u64; Class::SIZED],
}

impl Bins {
    pub(super) fn new(beacon: Arc<Beacon>, bytes: usize) -> Self {
        let mut bins: [Bin; BINS] = std::array::from_fn(|_| Bin::default());
        bins[Class::EMPTY.index()] = Bin {
            blocks: Vec::with_capacity(SPARE_HEADERS),
            room: SPARE_HEADERS,
        };
        Self {
            beacon,
            bins,
            undealt_bytes: bytes,
            next_donor: 0,
            swept_at: [0; Class::SIZED],
        }
    }

    #[inline(always)]
    pub(super) fn pop(&mut self, class: Class) -> Option<Block> {
        let blocks = &mut self.bins.get_mut(class.index())?.blocks;
        let counts = &self.beacon.counts[class.index()];
        let block = blocks.pop()?;
        counts.blocks.set(blocks.len() as u64);
        counts.hits.set(counts.hits.get().wrapping_add(1));
        Some(block)
    }

    /// Hands the block back if its bin has no room.
    #[inline(always)]
    pub(super) fn push(&mut self, block: Block) -> Result<(), Block> {
        let index = block.placement.class().index();
        let Some(Bin { blocks, room }) = self.bins.get_mut(index) else {
            return Err(block);
        };
        let len = blocks.len();
        // The capacity always covers the room. Saying so keeps a call out of the fast path.
        if len >= *room || len == blocks.capacity() {
            return Err(block);
        }
        blocks.push(block);
        self.beacon.counts[index].blocks.set(len as u64 + 1);
        Ok(())
    }

    /// Handles a miss: takes a batch of what other threads have sent back to `home`.
    pub(super) fn refill(&mut self, store: &Store, home: ArenaId, shape: &Shape) -> Option<Block> {
        let index = shape.class.index();
        self.swept_at[index] = self.swept_at[index].wrapping_sub(1);
        let mut depot = store.depot(home)?.lock();
        let batch = (depot.len(shape)).min(store.policy.cache.entries(shape).div_ceil(2));
        while self.bins[index].room < batch && self.widen(store, shape) {}
        let bin = &mut self.bins[index];
        bin.blocks.extend(depot.take(shape, batch.min(bin.room)));
        self.pop(shape.class)
    }

    /// Handles a full bin: finds it more room, or else sends its older half on.
    pub(super) fn overflow(&mut self, store: &Store, home: ArenaId, shape: &Shape, block: Block) {
        let index = shape.class.index();
        if !self.widen(store, shape) {
            let half = self.bins[index].blocks.len().div_ceil(2);
            self.evict(index, half, |blocks| {
                Depot::send_home(store, home, shape, blocks);
            });
        }
        if let Err(block) = self.push(block) {
            self.free(block);
        }
    }

    /// Returns a block's memory to its arena, and keeps the header if there is room.
    pub(super) fn free(&mut self, mut block: Block) {
        block.free_memory();
        drop(self.push(block));
    }

    /// Gives back as many blocks as went unused since the last sweep.
    pub(super) fn sweep(&mut self) {
        for index in 0..Class::SIZED {
            let hits = self.beacon.counts[index].hits.get();
            let wanted = hits.wrapping_sub(std::mem::replace(&mut self.swept_at[index], hits));
            let unused = (self.bins[index].blocks.len() as u64).saturating_sub(wanted);
            self.evict(index, unused as usize, |_| {});
        }
    }

    pub(super) fn empty(&mut self) {
        for index in 0..Class::SIZED {
            self.evict(index, self.bins[index].blocks.len(), |_| {});
        }
    }

    /// Drops the headers too, which hold the pool alive.
    pub(super) fn clear(&mut self) {
        self.empty();
        self.bins[Class::EMPTY.index()].blocks.clear();
    }

    /// Removes a bin's oldest blocks. What `divert` does not take from the front is freed.
    fn evict(&mut self, index: usize, count: usize, mut divert: impl FnMut(&mut Leaving<'_>)) {
        if count == 0 {
            return;
        }
        let mut blocks = std::mem::take(&mut self.bins[index].blocks);
        let staying = blocks.len() - count;
        self.beacon.counts[index].blocks.set(staying as u64);
        let mut leaving = blocks.drain(..count);
        loop {
            divert(&mut leaving);
            let Some(block) = leaving.next() else { break };
            self.free(block);
        }
        drop(leaving);
        self.bins[index].blocks = blocks;
    }

    /// Gives a bin more room, from the budget or from bins that are not using theirs.
    fn widen(&mut self, store: &Store, shape: &Shape) -> bool {
        let index = shape.class.index();
        let allowed = store.policy.cache.entries(shape) - self.bins[index].room;
        if allowed == 0 {
            return false;
        }
        let shapes = store.arenas.supply.classes.shapes();
        for _ in shapes {
            if self.undealt_bytes >= shape.size {
                break;
            }
            let donor = self.next_donor;
            self.next_donor = donor.checked_sub(1).unwrap_or(shapes.len() - 1);
            let bin = &mut self.bins[donor];
            let given = (bin.room - bin.blocks.len()).div_ceil(2);
            if donor != index {
                bin.room -= given;
                self.undealt_bytes += given * shapes[donor].size;
            }
        }
        let bin = &mut self.bins[index];
        let added = (self.undealt_bytes / shape.size).min(allowed.min(bin.room / 2 + 1));
        bin.room += added;
        bin.blocks.reserve(bin.room - bin.blocks.len());
        self.undealt_bytes -= added * shape.size;
        added > 0
    }
}

pub(super) type Leaving<'bin> = std::vec::Drain<'bin, Block>;
