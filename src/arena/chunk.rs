//! One chunk: its memory, its buddy tree and the state of its pages.

#![forbid(unsafe_code)]

use std::ops::Range;

use super::Common;
use crate::bookkeeping::{BuddyTree, Geometry, PageStates, Position};
use crate::memory::{Region, Span, HUGE_PAGE_SIZE};

const MAP_CELLS: usize = 64;
const MOST_REUSE_WANTED: usize = 1 << 30;

/// A run takes a whole tree node, but only the pages that its size class needs are marked used.
/// Every block lies within used pages.
#[derive(Debug)]
pub(super) struct Chunk {
    pub(super) id: u64,
    pub(super) tree: BuddyTree,
    pub(super) pages: PageStates,
    pub(super) position: Position,
    reused_bytes: usize,
    reuse_wanted: usize,
    unexamined_bytes: usize,
    geometry: Geometry,
    region: Region,
}

impl Chunk {
    pub(super) fn new(id: u64, region: Region, common: &Common, position: Position) -> Self {
        let geometry = common.geometry;
        Self {
            id,
            tree: BuddyTree::new(geometry.max_order()),
            pages: PageStates::new(geometry.chunk_pages(), common.source.starts_zeroed()),
            position,
            reused_bytes: 0,
            unexamined_bytes: 0,
            reuse_wanted: geometry.chunk_size() / 2,
            geometry,
            region,
        }
    }

    pub(super) fn span(&self, pages: Range<usize>) -> Span {
        let offset = self.geometry.bytes(pages.start);
        (self.region.span()).part(offset, self.geometry.bytes(pages.len()))
    }

    pub(super) fn resident_bytes(&self) -> usize {
        let all = 0..self.geometry.chunk_pages();
        self.geometry.bytes(self.pages.count_resident(all))
    }

    pub(super) fn page_of(&self, part: Span) -> usize {
        self.geometry.pages(self.region.span().offset_of(part))
    }

    /// Notes a large run on pages that were all resident. Says whether the chunk has now been
    /// used over so many times that huge pages would pay.
    pub(super) fn count_reuse(&mut self, bytes: usize) -> bool {
        self.reused_bytes = self.reused_bytes.saturating_add(bytes);
        self.reused_bytes >= self.reuse_wanted
    }

    /// If the chunk has been used enough, the next stretch of it that could become a huge page.
    pub(super) fn next_huge_page_candidate(&mut self) -> Option<Span> {
        let aligned = self.region.span().whole_pages(HUGE_PAGE_SIZE);
        if self.unexamined_bytes == 0 && self.reused_bytes >= self.reuse_wanted {
            // Looking again and again at a chunk that stays sparse must cost next to nothing.
            self.reuse_wanted = self.reuse_wanted.saturating_mul(2).min(MOST_REUSE_WANTED);
            (self.reused_bytes, self.unexamined_bytes) = (0, aligned.len());
        }
        self.unexamined_bytes = self.unexamined_bytes.checked_sub(HUGE_PAGE_SIZE)?;
        Some(aligned.part(self.unexamined_bytes, HUGE_PAGE_SIZE))
    }

    pub(super) fn into_region(self) -> Region {
        self.region
    }

    /// `ChunkMetrics::page_map` has the legend.
    pub(super) fn page_map(&self) -> String {
        let pages = self.geometry.chunk_pages();
        let per_cell = pages.div_ceil(MAP_CELLS);
        let cell = |start| match self.pages.count_used(start..start + per_cell) {
            0 if self.pages.count_resident(start..start + per_cell) == 0 => '.',
            0 => '-',
            used if used < per_cell => '+',
            _ => '#',
        };
        (0..pages).step_by(per_cell).map(cell).collect()
    }
}
