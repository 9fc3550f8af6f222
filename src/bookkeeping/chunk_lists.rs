//! The six lists that order an arena's chunks by usage.

use std::collections::BTreeMap;

use super::{BuddyTree, Geometry, Order};

/// A chunk's place in its arena's table. Unlike a chunk's id, it is used again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ChunkKey(pub(crate) u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum List {
    Init,
    Q000,
    Q025,
    Q050,
    Q075,
    Q100,
}

impl List {
    pub(crate) const ALL: [Self; 6] = [
        Self::Init,
        Self::Q000,
        Self::Q025,
        Self::Q050,
        Self::Q075,
        Self::Q100,
    ];
    /// Fuller chunks come first, so that the emptier ones drain.
    const SEARCH: [Self; 5] = [Self::Q050, Self::Q025, Self::Q000, Self::Init, Self::Q075];

    pub(crate) fn name(self) -> &'static str {
        ["qInit", "q000", "q025", "q050", "q075", "q100"][self as usize]
    }

    /// The usages, in percent, at which a chunk stays on this list.
    pub(crate) fn usages(self) -> std::ops::Range<u8> {
        [0, 1, 25, 50, 75, 100][self as usize]..[25, 50, 75, 100, 100, 101][self as usize]
    }
}

/// Where a chunk is filed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Position {
    list: List,
    /// The larger, the nearer to the list's front.
    joined: u64,
    shelf: u8,
}

impl Position {
    pub(crate) fn list(self) -> List {
        self.list
    }
}

/// One shelf for full chunks, and one for each order of largest free run.
const SHELVES: usize = Geometry::MAX_ORDER as usize + 2;

/// A list is split into shelves by its chunks' largest free runs. That finds the chunk that a
/// walk from the front would find, in O(log chunks), however many fragmented ones come before it.
#[derive(Debug, Default)]
struct Shelves {
    chunks: [BTreeMap<u64, ChunkKey>; SHELVES],
    /// A bit for each shelf that has a chunk.
    occupied: u32,
}

impl Shelves {
    fn front_with(&self, order: Order) -> Option<ChunkKey> {
        let mut candidates = self.occupied & (u32::MAX << shelf_for(Some(order)));
        let mut front = None;
        while candidates != 0 {
            let first = self.chunks[candidates.trailing_zeros() as usize].last_key_value();
            if first.map(|it| it.0) > front.map(|it: (&u64, _)| it.0) {
                front = first;
            }
            candidates &= candidates - 1;
        }
        front.map(|(_, &key)| key)
    }
}

fn shelf_for(largest_free: Option<Order>) -> u8 {
    largest_free.map_or(0, |order| order.0 + 1)
}

#[derive(Debug)]
pub(crate) struct ChunkLists {
    lists: [Shelves; 6],
    max_order: Order,
    joins: u64,
}

impl ChunkLists {
    pub(crate) fn new(max_order: Order) -> Self {
        Self {
            lists: Default::default(),
            max_order,
            joins: 0,
        }
    }

    /// In percent, rounded up, but 100 only for a chunk that is full.
    pub(crate) fn usage(&self, tree: &BuddyTree) -> u8 {
        match tree.free_pages() {
            0 => 100,
            free => (100 - ((100 * free) >> self.max_order.0)).min(99) as u8,
        }
    }

    /// The first chunk, in search order, with a free run of `order`.
    pub(crate) fn find(&self, order: Order) -> Option<ChunkKey> {
        List::SEARCH.into_iter().find_map(|list| {
            let most_free_percent = 100 - usize::from(list.usages().start.max(1));
            let may_fit = 100 * order.pages() <= most_free_percent << self.max_order.0;
            may_fit.then(|| self.lists[list as usize].front_with(order))?
        })
    }

    /// A chunk on `qInit` with nothing taken. [`find`](Self::find) passes over these when a
    /// whole chunk is wanted.
    pub(crate) fn find_unused(&self) -> Option<ChunkKey> {
        self.lists[List::Init as usize].front_with(self.max_order)
    }

    /// Enters a new chunk at the front of `qInit`.
    pub(crate) fn add(&mut self, key: ChunkKey) -> Position {
        let position = self.front_of(List::Init, shelf_for(Some(self.max_order)));
        self.insert(key, position);
        position
    }

    /// Refiles a chunk whose tree has changed. One that falls off `q000` lands on `qInit`.
    pub(crate) fn update(&mut self, key: ChunkKey, position: &mut Position, tree: &BuddyTree) {
        let usage = self.usage(tree);
        let mut list = position.list;
        while usage >= list.usages().end {
            list = List::ALL[list as usize + 1];
        }
        while usage < list.usages().start {
            list = List::ALL[list as usize - 1];
        }
        let shelf = shelf_for(tree.largest_free());
        let new = if list == position.list {
            Position { shelf, ..*position }
        } else {
            self.front_of(list, shelf)
        };
        if new != *position {
            self.remove(*position);
            self.insert(key, new);
            *position = new;
        }
    }

    pub(crate) fn remove(&mut self, position: Position) {
        let shelves = &mut self.lists[position.list as usize];
        let shelf = &mut shelves.chunks[usize::from(position.shelf)];
        shelf.remove(&position.joined).expect("chunk is listed");
        if shelf.is_empty() {
            shelves.occupied &= !(1 << position.shelf);
        }
    }

    pub(crate) fn front_to_back(&self, list: List) -> Vec<ChunkKey> {
        let shelves = &self.lists[list as usize].chunks;
        let by_age: BTreeMap<_, _> = shelves.iter().flatten().collect();
        by_age.into_values().rev().copied().collect()
    }

    fn front_of(&mut self, list: List, shelf: u8) -> Position {
        self.joins += 1;
        Position {
            list,
            joined: self.joins,
            shelf,
        }
    }

    /// Puts a chunk back where [`remove`](Self::remove) took it from.
    pub(crate) fn insert(&mut self, key: ChunkKey, position: Position) {
        let shelves = &mut self.lists[position.list as usize];
        shelves.chunks[usize::from(position.shelf)].insert(position.joined, key);
        shelves.occupied |= 1 << position.shelf;
    }
}
