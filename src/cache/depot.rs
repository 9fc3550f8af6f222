//! The way back for blocks that were dropped on another arena's thread.

#![forbid(unsafe_code)]

use std::collections::VecDeque;
use std::vec::Drain;

use crossbeam_utils::CachePadded;

use super::bounds::BLOCKS_IN_STEP;
use crate::arena::{ArenaId, Arenas, Census, Progress, HEADER_COST};
use crate::block::Block;
use crate::bookkeeping::{Idle, Shape, SizeClasses};
use crate::sync::{Lazy, Mutex, Statistic};

struct Shelf<P> {
    /// Oldest first.
    blocks: VecDeque<Block<P>>,
    /// How many of the oldest have lain here through the whole epoch.
    aged: usize,
}

struct Shelves<P> {
    /// As far as has been needed.
    by_class: Vec<Shelf<P>>,
    blocks: usize,
}

/// A full bin sends a batch here under one lock, and the arena's threads take a batch on a miss,
/// so a hand-off costs neither side a lock for each block.
struct Depot<P> {
    shelves: Mutex<Shelves<P>>,
    /// Changes under the lock.
    bytes: Statistic,
}

impl<P> Depot<P> {
    fn new() -> CachePadded<Self> {
        CachePadded::new(Self {
            shelves: Mutex::new(Shelves {
                by_class: Vec::new(),
                blocks: 0,
            }),
            bytes: Statistic::default(),
        })
    }

    fn bytes(&self) -> usize {
        self.bytes.get() as usize
    }

    fn count_removed(&self, blocks: &mut usize, count: usize, shape: &Shape) {
        *blocks -= count;
        self.bytes.set((self.bytes() - count * shape.size) as u64);
    }
}

/// One for each arena, or none. Blocks come and go only under some thread cache's lock, or to
/// their arenas.
pub(super) struct Depots<P> {
    by_arena: Box<[Lazy<CachePadded<Depot<P>>>]>,
    /// For one depot, headers included.
    max_bytes: usize,
}

impl<P: AsRef<Arenas>> Depots<P> {
    pub(super) fn new(count: usize, max_bytes: usize) -> Self {
        Self {
            by_arena: (0..count).map(|_| Lazy::new(Depot::new)).collect(),
            max_bytes,
        }
    }

    pub(super) fn count(&self) -> usize {
        self.by_arena.len()
    }

    /// Moves the leading blocks that belong to one arena, other than `sender`, to its depot.
    pub(super) fn send_home(&self, sender: ArenaId, shape: &Shape, from: &mut Drain<'_, Block<P>>) {
        let arena_of = |block: &Block<P>| block.placement().arena();
        let first = from.as_slice().first().map(arena_of);
        let Some(home) = first.filter(|&arena| arena != sender && arena.index() < self.count())
        else {
            return;
        };
        let leading = from.as_slice().iter().map(arena_of);
        let count = leading.take_while(|&arena| arena == home).count();
        let depot = self.by_arena[home.index()].get_or_make(Depot::new);
        let shelves = &mut *depot.shelves.lock();
        let room = (self.max_bytes).saturating_sub(depot.bytes() + shelves.blocks * HEADER_COST);
        let count = count.min(room / (shape.size + HEADER_COST));
        shelves.blocks += count;
        depot.bytes.set((depot.bytes() + count * shape.size) as u64);
        let index = shape.class.index();
        if index >= shelves.by_class.len() {
            let empty = || Shelf {
                blocks: VecDeque::new(),
                aged: 0,
            };
            shelves.by_class.resize_with(index + 1, empty);
        }
        shelves.by_class[index].blocks.extend(from.take(count));
    }

    /// Hands up to `most` of a class's newest blocks to `receive`, if there are any.
    pub(super) fn take(
        &self,
        home: ArenaId,
        shape: &Shape,
        most: usize,
        receive: impl FnOnce(std::collections::vec_deque::Drain<'_, Block<P>>),
    ) {
        let Some(depot) = self.get(home.index()).filter(|depot| depot.bytes() > 0) else {
            return;
        };
        let Shelves { by_class, blocks } = &mut *depot.shelves.lock();
        if let Some(shelf) = by_class.get_mut(shape.class.index()) {
            let staying = shelf.blocks.len().saturating_sub(most);
            depot.count_removed(blocks, shelf.blocks.len() - staying, shape);
            shelf.aged = shelf.aged.min(staying);
            receive(shelf.blocks.drain(staying..));
        }
    }

    /// Frees some of one depot's blocks. Once it has none of `which`, the rest start to age.
    pub(super) fn release_step(
        &self,
        index: usize,
        classes: &SizeClasses,
        which: Idle,
    ) -> Progress {
        let Some(depot) = self.get(index) else {
            return Progress::Finished { leaves_work: false };
        };
        let Shelves { by_class, blocks } = &mut *depot.shelves.lock();
        let mut allowance = BLOCKS_IN_STEP;
        for (shape, shelf) in classes.shapes().iter().zip(&mut *by_class) {
            let count = allowance.min(match which {
                Idle::All => shelf.blocks.len(),
                Idle::Aged => shelf.aged,
            });
            (shelf.blocks.drain(..count)).for_each(|mut block| block.free_memory(which));
            depot.count_removed(blocks, count, shape);
            shelf.aged = shelf.aged.saturating_sub(count);
            allowance -= count;
        }
        if allowance == 0 {
            return Progress::Unfinished;
        }
        for shelf in &mut *by_class {
            shelf.aged = shelf.blocks.len();
        }
        if *blocks == 0 {
            *by_class = Vec::new();
        }
        Progress::Finished {
            leaves_work: *blocks > 0,
        }
    }

    pub(super) fn bytes(&self) -> usize {
        self.used().map(Depot::bytes).sum()
    }

    pub(super) fn count_cached(&self, classes: &SizeClasses, census: &mut Census) {
        for depot in self.used() {
            for (shape, shelf) in classes.shapes().iter().zip(&depot.shelves.lock().by_class) {
                let blocks = shelf.blocks.len();
                census.add(shape.tier, 0, blocks, blocks * shape.size);
            }
        }
    }

    fn get(&self, index: usize) -> Option<&Depot<P>> {
        self.by_arena.get(index)?.get().map(|depot| &**depot)
    }

    fn used(&self) -> impl Iterator<Item = &Depot<P>> {
        (0..self.count()).filter_map(|index| self.get(index))
    }
}
