//! One chunk: its memory, its buddy tree and the state of its pages.

use std::ops::Range;

use crate::bookkeeping::{BuddyTree, Geometry, Idle, PageStates, Position};
use crate::memory::{Region, Span};

const MAP_CELLS: usize = 64;

/// A run takes a whole tree node, but only the pages that its size class needs are marked used.
/// Every block lies within used pages.
#[derive(Debug)]
pub(super) struct Chunk {
    pub(super) id: u64,
    pub(super) tree: BuddyTree,
    pub(super) pages: PageStates,
    pub(super) position: Position,
    geometry: Geometry,
    region: Region,
}

impl Chunk {
    pub(super) fn new(id: u64, region: Region, geometry: Geometry, position: Position) -> Self {
        Self {
            id,
            tree: BuddyTree::new(geometry.max_order()),
            pages: PageStates::new(geometry.chunk_pages()),
            position,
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

    /// Gives idle pages back to the system, and returns how many bytes went.
    pub(super) fn release(&mut self, which: Idle) -> usize {
        let (mut next, mut released) = (0, 0);
        while let Some(idle) = self.pages.next_idle(which, next) {
            next = idle.end;
            let offset = self.geometry.bytes(idle.start);
            let len = self.geometry.bytes(idle.len());
            // SAFETY: idle pages are not used, so no block lies in them.
            if unsafe { self.region.release(offset, len) } {
                self.pages.mark_released(idle);
                released += len;
            }
        }
        released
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
