//! Blocks larger than a chunk, each in a region of its own.

#![forbid(unsafe_code)]

use slab::Slab;

use super::{ArenaId, Census, Placement, Refusal, Release, Request, Supply};
use crate::bookkeeping::{Class, Handle, Idle, Tier};
use crate::memory::Region;

#[derive(Debug)]
struct Spare {
    region: Region,
    aged: bool,
}

#[derive(Debug, Default)]
pub(super) struct HugeBlocks {
    taken: Slab<Region>,
    taken_bytes: usize,
    /// Freed regions, oldest first, kept so that a loop does not map one each time.
    spares: Vec<Spare>,
    spare_bytes: usize,
    /// The most bytes taken at once in this epoch.
    peak_bytes: usize,
    served: u64,
}

impl HugeBlocks {
    pub(super) fn take(&mut self, supply: &Supply, request: Request) -> Result<Placement, Refusal> {
        let size = supply.block_size(request.size).ok_or(Refusal::TooLarge)?;
        let region = match self.take_spare(size) {
            Some(region) => region,
            None => {
                let region = supply.obtain(size, size, request.admission)?;
                supply.huge_created.increment();
                region
            }
        };
        let span = region.span();
        self.served += 1;
        self.taken_bytes += span.len();
        self.peak_bytes = self.peak_bytes.max(self.taken_bytes);
        // Spares of sizes that nobody asks for again must not pile up.
        while self.spare_bytes / 2 > self.peak_bytes {
            self.unmap_oldest(supply);
        }
        Ok(Placement {
            span,
            handle: Handle::NONE,
            owner: self.taken.insert(region) as u32,
            arena: ArenaId::default(),
            class: Class::HUGE,
        })
    }

    pub(super) fn free(&mut self, supply: &Supply, placement: Placement) {
        let region = self.taken.remove(placement.owner as usize);
        self.taken_bytes -= region.span().len();
        self.spare_bytes += region.span().len();
        let aged = false;
        self.spares.push(Spare { region, aged });
        if supply.release == Release::WholeChunks || supply.releases_at_once() {
            self.release(supply, Idle::All);
        }
    }

    pub(super) fn release(&mut self, supply: &Supply, which: Idle) {
        let goes = |spare: &Spare| spare.aged || which == Idle::All;
        while self.spares.first().is_some_and(goes) {
            self.unmap_oldest(supply);
        }
        self.spares.iter_mut().for_each(|spare| spare.aged = true);
        self.peak_bytes = self.taken_bytes;
    }

    pub(super) fn count_taken(&self, census: &mut Census) {
        census.add(Tier::Huge, self.served, self.taken.len(), self.taken_bytes);
    }

    pub(super) fn mapped_bytes(&self) -> usize {
        self.taken_bytes + self.spare_bytes
    }

    /// The smallest spare that holds `size` and wastes at most a fifth of itself.
    fn take_spare(&mut self, size: usize) -> Option<Region> {
        let lens = self.spares.iter().map(|spare| spare.region.span().len());
        let (index, len) = (lens.enumerate().rev())
            .filter(|&(_, len)| len >= size && len - size <= size / 4)
            .min_by_key(|&(_, len)| len)?;
        self.spare_bytes -= len;
        Some(self.spares.remove(index).region)
    }

    fn unmap_oldest(&mut self, supply: &Supply) {
        let len = self.spares.remove(0).region.span().len();
        self.spare_bytes -= len;
        supply.budget.credit(len);
    }
}
