//! An arena's chunks: taking and freeing runs, and choosing memory to give back.

#![forbid(unsafe_code)]

use std::ops::Range;

use slab::Slab;

use super::chunk::Chunk;
use super::{ChunkSurvey, Common, Purpose, Refusal, Release, Request};
use crate::bookkeeping::{ChunkKey, ChunkLists, Footprint, Geometry, Idle, List, Node, Order};
use crate::memory::{Admission, Region, Span};

/// A run that is meant to grow looks for room to double this many times.
const GROWTH_DOUBLINGS: u8 = 3;
/// Smaller runs say nothing about whether huge pages would pay.
const LARGE_RUN: usize = 256 << 10;

/// A taken tree node, and the memory in use at its start.
#[derive(Clone, Copy, Debug)]
pub(super) struct Run {
    pub(super) chunk: ChunkKey,
    pub(super) node: Node,
    pub(super) span: Span,
}

/// A new run, and what its taker has to know about the pages.
pub(super) struct Taken {
    pub(super) run: Run,
    pub(super) absent_pages: usize,
    /// For [`Purpose::Zeroes`], the parts that may not be zero.
    pub(super) dirty: Vec<Span>,
}

/// What to give back next, once the arena is unlocked.
pub(super) enum Surplus {
    /// Nothing is placed in them until [`Chunks::finish_release`].
    Pages(Span),
    /// A whole chunk, and how many of its bytes are counted.
    Region(Region, usize),
    /// The chunk has no more. Says whether it has pages for a later sweep.
    None { has_aged: bool },
}

#[derive(Debug)]
pub(super) struct Chunks {
    geometry: Geometry,
    table: Slab<Chunk>,
    lists: ChunkLists,
    footprint: Footprint,
    /// The pages that the system is taking back at this moment.
    releasing: Option<(ChunkKey, Range<usize>)>,
}

impl Chunks {
    pub(super) fn new(geometry: Geometry) -> Self {
        Self {
            geometry,
            table: Slab::new(),
            lists: ChunkLists::new(geometry.max_order()),
            footprint: Footprint::default(),
            releasing: None,
        }
    }

    #[cfg(all(test, feature = "loom"))]
    pub(super) fn count(&self) -> usize {
        self.table.len()
    }

    pub(super) fn idle_bytes(&self) -> usize {
        self.footprint.idle_bytes()
    }

    pub(super) fn id_of(&self, key: ChunkKey) -> u64 {
        self.table[key.0 as usize].id
    }

    /// The first chunk whose key is `from` or more.
    pub(super) fn next_key(&self, from: ChunkKey) -> Option<ChunkKey> {
        let index = (from.0 as usize..self.table.capacity()).find(|&it| self.table.contains(it));
        index.map(|index| ChunkKey(index as u32))
    }

    pub(super) fn is_bloated(&self) -> bool {
        self.footprint.is_bloated()
    }

    /// The run that `span` is.
    pub(super) fn run_at(&self, chunk: ChunkKey, span: Span) -> Run {
        let first = self.table[chunk.0 as usize].page_of(span);
        let order = Order::covering(self.geometry.pages(span.len()));
        let node = self
            .geometry
            .node_at(first, order)
            .expect("a run starts a node");
        Run { chunk, node, span }
    }

    pub(super) fn take_run(
        &mut self,
        common: &Common,
        pages: usize,
        request: Request,
    ) -> Result<Taken, Refusal> {
        let order = Order::covering(pages);
        let roomy = Order(order.0 + GROWTH_DOUBLINGS).min(self.geometry.max_order());
        let found = (request.purpose == Purpose::Growth)
            .then(|| self.find(common, roomy))
            .flatten()
            .or_else(|| self.find(common, order));
        let (key, first, absent) = match found {
            Some((key, first)) => {
                let absent = self.charge(common, key, first..first + pages, request.admission)?;
                (key, first, absent)
            }
            None => (self.add_chunk(common, pages, request.admission)?, 0, pages),
        };
        let node = self.geometry.node_at(first, order).expect("nodes nest");
        self.table[key.0 as usize].tree.take(node);
        self.occupy(key, first..first + pages, absent);
        let (run, chunk) = (self.run(key, node, pages), &mut self.table[key.0 as usize]);
        if absent == 0 && run.span.len() >= LARGE_RUN && chunk.count_reuse(run.span.len()) {
            common.set_wants_huge_pages();
        }
        let mut dirty = Vec::new();
        if request.purpose == Purpose::Zeroes {
            let mut rest = first..first + self.geometry.pages(request.size).min(pages);
            while let Some(stretch) = chunk.pages.next_dirty(rest.clone()) {
                rest.start = stretch.end;
                dirty.push(chunk.span(stretch));
            }
        }
        Ok(Taken {
            run,
            absent_pages: absent,
            dirty,
        })
    }

    /// Lengthens a run where it lies, if the pages after it are free and within the limit.
    pub(super) fn grow_run(&mut self, common: &Common, run: Run, pages: usize) -> Option<Run> {
        let old = self.pages_of(run);
        let node = self.geometry.node_at(old.start, Order::covering(pages))?;
        let tree = &self.table[run.chunk.0 as usize].tree;
        if !tree.is_alone_under(run.node, node) {
            return None;
        }
        let added = old.end..old.start + pages;
        if self.is_releasing(run.chunk, &added) {
            return None;
        }
        let charged = self.charge(common, run.chunk, added.clone(), Admission::WithinLimit);
        let absent = charged.ok()?;
        let tree = &mut self.table[run.chunk.0 as usize].tree;
        tree.widen(run.node, node);
        self.occupy(run.chunk, added, absent);
        Some(self.run(run.chunk, node, pages))
    }

    /// Says whether the chunk's idle memory should now go back to the system.
    #[must_use]
    pub(super) fn free_run(&mut self, common: &Common, run: Run, joins: Idle) -> bool {
        let pages = self.pages_of(run);
        let chunk = &mut self.table[run.chunk.0 as usize];
        let was_on = chunk.position.list();
        chunk.tree.free(run.node);
        chunk.pages.vacate(pages, joins);
        self.footprint.vacate(run.span.len());
        self.lists
            .update(run.chunk, &mut chunk.position, &chunk.tree);

        let fell_off = was_on != List::Init && chunk.tree.is_unused();
        common.releases_at_once() || (fell_off && common.release == Release::WholeChunks)
    }

    /// Picks a slice of a chunk's idle pages from page `*from` on, and moves `*from` past it.
    /// After the last, it picks the chunk itself if that is unused, or else lets its pages age.
    pub(super) fn start_release(
        &mut self,
        common: &Common,
        key: ChunkKey,
        from: &mut usize,
        which: Idle,
    ) -> Surplus {
        assert!(self.releasing.is_none(), "two releases at once");
        let Some(chunk) = self.table.get_mut(key.0 as usize) else {
            return Surplus::None { has_aged: false };
        };
        let (group, rest) = (
            common.pages_in_system_page(),
            *from..self.geometry.chunk_pages(),
        );
        let is_over = chunk.tree.is_unused() && chunk.pages.is_wholly(which);
        let is_one_slice = is_over && chunk.resident_bytes() <= common.slice_bytes();
        if let Some(mut idle) = chunk
            .pages
            .next_releasable(which, group, rest)
            .filter(|_| !is_one_slice)
        {
            idle.end = idle
                .end
                .min(idle.start + self.geometry.pages(common.slice_bytes()));
            assert_eq!(chunk.pages.count_used(idle.clone()), 0);
            *from = idle.end;
            self.releasing = Some((key, idle.clone()));
            return Surplus::Pages(chunk.span(idle));
        }
        if !is_over {
            let has_aged = which == Idle::Aged && chunk.pages.age();
            return Surplus::None { has_aged };
        }
        let resident = chunk.resident_bytes();
        self.lists.remove(chunk.position);
        self.footprint.release(resident);
        Surplus::Region(self.table.remove(key.0 as usize).into_region(), resident)
    }

    pub(super) fn finish_release(&mut self, common: &Common, worked: bool) {
        let (key, pages) = self.releasing.take().expect("a release was started");
        if worked {
            let states = &mut self.table[key.0 as usize].pages;
            let released = self.geometry.bytes(states.count_resident(pages.clone()));
            states.mark_released(pages, common.source.release_zeroes());
            self.footprint.release(released);
            common.budget.credit(released);
        }
    }

    pub(super) fn next_huge_page_candidate(&mut self, key: ChunkKey) -> Option<Span> {
        self.table[key.0 as usize].next_huge_page_candidate()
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

    /// A chunk with a free node of `order`, and that node's first page. An allocation goes round
    /// pages that are being released, and never waits for them.
    fn find(&mut self, common: &Common, order: Order) -> Option<(ChunkKey, usize)> {
        let key = self.lists.find(order).or_else(|| match common.release {
            Release::WholeChunks => None,
            Release::After(_) => self.lists.find_unused(),
        })?;
        let chunk = &self.table[key.0 as usize];
        let node = match &self.releasing {
            Some((releasing, pages)) if *releasing == key => chunk.tree.find_outside(order, pages),
            _ => Some(chunk.tree.find(order)?),
        };
        if let Some(node) = node {
            return Some((key, self.geometry.first_page(node)));
        }
        let position = chunk.position;
        self.lists.remove(position);
        let elsewhere = self.find(common, order);
        self.lists.insert(key, position);
        elsewhere
    }

    fn is_releasing(&self, key: ChunkKey, pages: &Range<usize>) -> bool {
        self.releasing.as_ref().is_some_and(|(chunk, releasing)| {
            *chunk == key && releasing.start < pages.end && pages.start < releasing.end
        })
    }

    /// Adds a chunk, and charges for its first `pages`.
    fn add_chunk(
        &mut self,
        common: &Common,
        pages: usize,
        admission: Admission,
    ) -> Result<ChunkKey, Refusal> {
        let cost = self.geometry.bytes(pages);
        let region = common.obtain(self.geometry.chunk_size(), cost, admission)?;
        let entry = self.table.vacant_entry();
        let key = ChunkKey(entry.key() as u32);
        let id = common.chunks_created.increment();
        entry.insert(Chunk::new(id, region, common, self.lists.add(key)));
        Ok(key)
    }

    /// Charges for those of `pages` that are not resident, and returns how many they are.
    fn charge(
        &self,
        common: &Common,
        key: ChunkKey,
        pages: Range<usize>,
        admission: Admission,
    ) -> Result<usize, Refusal> {
        let absent = self.table[key.0 as usize].pages.count_absent(pages);
        common.charge(self.geometry.bytes(absent), admission)?;
        Ok(absent)
    }

    fn occupy(&mut self, key: ChunkKey, pages: Range<usize>, absent: usize) {
        assert!(
            !self.is_releasing(key, &pages),
            "pages taken during their release"
        );
        let bytes = self.geometry.bytes(pages.len());
        self.footprint.occupy(bytes, self.geometry.bytes(absent));
        let chunk = &mut self.table[key.0 as usize];
        chunk.pages.occupy(pages);
        self.lists.update(key, &mut chunk.position, &chunk.tree);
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
