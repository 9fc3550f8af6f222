//! An arena's chunks: taking and freeing runs, and giving memory back.

#![forbid(unsafe_code)]

use std::ops::Range;

use slab::Slab;

use super::chunk::Chunk;
use super::{ChunkSurvey, Refusal, Release, Request, Supply};
use crate::bookkeeping::{ChunkKey, ChunkLists, Footprint, Geometry, Idle, List, Node, Order};
use crate::memory::{Admission, Span};

/// A run that is meant to grow looks for room to double this many times.
const GROWTH_DOUBLINGS: u8 = 3;

/// A taken tree node, and the memory in use at its start.
#[derive(Clone, Copy, Debug)]
pub(super) struct Run {
    pub(super) chunk: ChunkKey,
    pub(super) node: Node,
    pub(super) span: Span,
}

#[derive(Debug)]
pub(super) struct Chunks {
    geometry: Geometry,
    table: Slab<Chunk>,
    lists: ChunkLists,
    footprint: Footprint,
}

impl Chunks {
    pub(super) fn new(geometry: Geometry) -> Self {
        Self {
            geometry,
            table: Slab::new(),
            lists: ChunkLists::new(geometry.max_order()),
            footprint: Footprint::default(),
        }
    }

    pub(super) fn count(&self) -> usize {
        self.table.len()
    }

    pub(super) fn idle_bytes(&self) -> usize {
        self.footprint.idle_bytes()
    }

    pub(super) fn id_of(&self, key: ChunkKey) -> u64 {
        self.table[key.0 as usize].id
    }

    pub(super) fn take_run(
        &mut self,
        supply: &Supply,
        pages: usize,
        request: Request,
    ) -> Result<Run, Refusal> {
        let order = Order::covering(pages);
        let roomy = Order(order.0 + GROWTH_DOUBLINGS).min(self.geometry.max_order());
        let found = (request.will_grow.then(|| self.find(supply, roomy)))
            .flatten()
            .or_else(|| self.find(supply, order));
        let (key, first, absent) = match found {
            Some((key, first)) => {
                let absent = self.charge(supply, key, first..first + pages, request.admission)?;
                (key, first, absent)
            }
            None => (self.add_chunk(supply, pages, request.admission)?, 0, pages),
        };
        let node = self.geometry.node_at(first, order).expect("nodes nest");
        self.table[key.0 as usize].tree.take(node);
        self.occupy(supply, key, first..first + pages, absent);
        Ok(self.run(key, node, pages))
    }

    /// Lengthens a run where it lies, if the pages after it are free and within the limit.
    pub(super) fn grow_run(&mut self, supply: &Supply, run: Run, pages: usize) -> Option<Run> {
        let old = self.pages_of(run);
        let node = self.geometry.node_at(old.start, Order::covering(pages))?;
        let tree = &self.table[run.chunk.0 as usize].tree;
        if !tree.is_alone_under(run.node, node) {
            return None;
        }
        let added = old.end..old.start + pages;
        let charged = self.charge(supply, run.chunk, added.clone(), Admission::WithinLimit);
        let absent = charged.ok()?;
        let tree = &mut self.table[run.chunk.0 as usize].tree;
        tree.widen(run.node, node);
        self.occupy(supply, run.chunk, added, absent);
        Some(self.run(run.chunk, node, pages))
    }

    pub(super) fn free_run(&mut self, supply: &Supply, run: Run) {
        let pages = self.pages_of(run);
        let chunk = &mut self.table[run.chunk.0 as usize];
        let was_on = chunk.position.list();
        chunk.tree.free(run.node);
        chunk.pages.vacate(pages);
        self.footprint.vacate(run.span.len());
        self.lists
            .update(run.chunk, &mut chunk.position, &chunk.tree);

        let fell_off = was_on != List::Init && chunk.tree.is_unused();
        if supply.releases_at_once() || (fell_off && supply.release == Release::WholeChunks) {
            self.release_from(supply, run.chunk, Idle::All);
        }
    }

    /// Gives back idle pages, and the chunks that have no other kind. What is left starts to age.
    pub(super) fn release(&mut self, supply: &Supply, which: Idle) {
        for index in 0..self.table.capacity() {
            if self.table.contains(index) {
                self.release_from(supply, ChunkKey(index as u32), which);
            }
        }
    }

    pub(super) fn start_epoch(&mut self) {
        self.footprint.start_epoch();
    }

    pub(super) fn survey(&self) -> Vec<(List, Vec<ChunkSurvey>)> {
        let describe = |key: ChunkKey| {
            let chunk = &self.table[key.0 as usize];
            ChunkSurvey {
                id: chunk.id,
                usage: self.lists.usage(&chunk.tree),
                free_bytes: self.geometry.bytes(chunk.tree.free_pages()),
                page_map: chunk.page_map(),
            }
        };
        let chunks_on = |list| self.lists.front_to_back(list).into_iter().map(describe);
        List::ALL.map(|it| (it, chunks_on(it).collect())).into()
    }

    /// A chunk with a free node of `order`, and that node's first page.
    fn find(&self, supply: &Supply, order: Order) -> Option<(ChunkKey, usize)> {
        let key = self.lists.find(order).or_else(|| match supply.release {
            Release::WholeChunks => None,
            Release::After(_) => self.lists.find_unused(),
        })?;
        let node = self.table[key.0 as usize].tree.find(order)?;
        Some((key, self.geometry.first_page(node)))
    }

    /// Adds a chunk, and charges for its first `pages`.
    fn add_chunk(
        &mut self,
        supply: &Supply,
        pages: usize,
        admission: Admission,
    ) -> Result<ChunkKey, Refusal> {
        let cost = self.geometry.bytes(pages);
        let region = supply.obtain(self.geometry.chunk_size(), cost, admission)?;
        let entry = self.table.vacant_entry();
        let key = ChunkKey(entry.key() as u32);
        let id = supply.chunks_created.increment();
        entry.insert(Chunk::new(id, region, self.geometry, self.lists.add(key)));
        Ok(key)
    }

    /// Charges for those of `pages` that are not resident, and returns how many they are.
    fn charge(
        &self,
        supply: &Supply,
        key: ChunkKey,
        pages: Range<usize>,
        admission: Admission,
    ) -> Result<usize, Refusal> {
        let absent = self.table[key.0 as usize].pages.count_absent(pages);
        supply.charge(self.geometry.bytes(absent), admission)?;
        Ok(absent)
    }

    fn occupy(&mut self, supply: &Supply, key: ChunkKey, pages: Range<usize>, absent: usize) {
        let bytes = self.geometry.bytes(pages.len());
        self.footprint.occupy(bytes, self.geometry.bytes(absent));
        let chunk = &mut self.table[key.0 as usize];
        chunk.pages.occupy(pages);
        self.lists.update(key, &mut chunk.position, &chunk.tree);
        if absent > 0 && supply.release != Release::WholeChunks && self.footprint.is_bloated() {
            self.release(supply, Idle::Aged);
        }
    }

    fn release_from(&mut self, supply: &Supply, key: ChunkKey, which: Idle) {
        let chunk = &mut self.table[key.0 as usize];
        let released = if chunk.tree.is_unused() && chunk.pages.is_wholly(which) {
            self.lists.remove(chunk.position);
            self.table.remove(key.0 as usize).resident_bytes()
        } else {
            let released = chunk.release(which);
            chunk.pages.age();
            released
        };
        if released > 0 {
            self.footprint.release(released);
            supply.budget.credit(released);
        }
    }

    fn run(&self, chunk: ChunkKey, node: Node, pages: usize) -> Run {
        let first = self.geometry.first_page(node);
        let span = self.table[chunk.0 as usize].span(first..first + pages);
        Run { chunk, node, span }
    }

    fn pages_of(&self, run: Run) -> Range<usize> {
        let first = self.geometry.first_page(run.node);
        first..first + self.geometry.pages(run.span.len())
    }
}
