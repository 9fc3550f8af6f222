//! The way back for blocks that were dropped on another arena's thread.

#![forbid(unsafe_code)]

use super::bins::Leaving;
use super::{Block, Store};
use crate::arena::{ArenaId, Census};
use crate::bookkeeping::{Idle, Shape, SizeClasses};

#[derive(Default)]
struct Shelf {
    /// Oldest first.
    blocks: Vec<Block>,
    /// How many of the oldest have lain here through the whole epoch.
    aged: usize,
}

/// One for each arena. A full bin sends a batch here under one lock, and the arena's threads
/// take a batch on a miss, so a hand-off costs neither side a lock for each block.
pub(super) struct Depot {
    /// By class, as far as has been needed.
    shelves: Vec<Shelf>,
    bytes: usize,
    max_bytes: usize,
}

impl Depot {
    pub(super) fn new(max_bytes: usize) -> Self {
        Self {
            shelves: Vec::new(),
            bytes: 0,
            max_bytes,
        }
    }

    /// Moves the leading blocks that belong to one arena, other than `sender`, to its depot.
    pub(super) fn send_home(store: &Store, sender: ArenaId, shape: &Shape, from: &mut Leaving<'_>) {
        let arena_of = |block: &Block| block.placement.arena();
        let first = from.as_slice().first().map(arena_of);
        let Some(home) = first.filter(|&arena| arena != sender) else {
            return;
        };
        let Some(depot) = store.depot(home) else {
            return;
        };
        let leading = from.as_slice().iter().map(arena_of);
        let count = leading.take_while(|&arena| arena == home).count();
        let mut depot = depot.lock();
        let count = count.min(depot.max_bytes.saturating_sub(depot.bytes) / shape.size);
        depot.bytes += count * shape.size;
        depot.shelf(shape).blocks.extend(from.take(count));
    }

    pub(super) fn len(&self, shape: &Shape) -> usize {
        let shelf = self.shelves.get(shape.class.index());
        shelf.map_or(0, |shelf| shelf.blocks.len())
    }

    /// The newest `count` blocks, of which there are at least that many.
    pub(super) fn take(&mut self, shape: &Shape, count: usize) -> Leaving<'_> {
        self.bytes -= count * shape.size;
        let shelf = self.shelf(shape);
        let staying = shelf.blocks.len() - count;
        shelf.aged = shelf.aged.min(staying);
        shelf.blocks.drain(staying..)
    }

    pub(super) fn release(&mut self, which: Idle) {
        for shelf in &mut self.shelves {
            let count = match which {
                Idle::All => shelf.blocks.len(),
                Idle::Aged => shelf.aged,
            };
            for mut block in shelf.blocks.drain(..count) {
                self.bytes -= block.span().len();
                block.free_memory();
            }
            shelf.aged = shelf.blocks.len();
        }
    }

    /// A block holds its pool alive, so none may lie here once the pool is dropped.
    pub(super) fn close(&mut self) {
        self.max_bytes = 0;
        self.release(Idle::All);
    }

    pub(super) fn count_cached(&self, classes: &SizeClasses, census: &mut Census) {
        for (shape, shelf) in classes.shapes().iter().zip(&self.shelves) {
            let blocks = shelf.blocks.len();
            census.add(shape.tier, 0, blocks, blocks * shape.size);
        }
    }

    fn shelf(&mut self, shape: &Shape) -> &mut Shelf {
        let index = shape.class.index();
        if index >= self.shelves.len() {
            self.shelves.resize_with(index + 1, Shelf::default);
        }
        &mut self.shelves[index]
    }
}
