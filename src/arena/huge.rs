//! Blocks larger than a chunk, each in a region of its own.

use std::collections::VecDeque;

use slab::Slab;

use super::{ArenaId, Census, Common, Mark, Placement, Purpose, Refusal, Release, Request};
use crate::bookkeeping::{Class, Idle, Tier};
use crate::memory::{Admission, Region, Span};
use crate::sync::{Mutex, Statistic};

#[derive(Debug)]
struct Spare {
    region: Region,
    aged: bool,
}

/// A spare on its way back to the system, whose first `counted` bytes have yet to go.
#[derive(Debug)]
struct Leaving {
    region: Region,
    counted: usize,
}

#[derive(Debug, Default)]
struct Table {
    /// An entry is `None` while its region is being moved.
    taken: Slab<Option<Region>>,
    taken_bytes: usize,
    /// Freed regions, oldest first, kept so that a loop does not map one each time.
    spares: VecDeque<Spare>,
    spare_bytes: usize,
    /// The most bytes taken at once in this epoch, and in the two before, whose spares may still
    /// be here.
    peak_bytes: [usize; 3],
    served: u64,
}

impl Table {
    /// The smallest spare from `size` to `most` bytes.
    fn take_spare(&mut self, size: usize, most: usize) -> Option<Region> {
        let lens = self.spares.iter().map(|spare| spare.region.span().len());
        let (index, _) = (lens.enumerate().rev())
            .filter(|(_, len)| (size..=most).contains(len))
            .min_by_key(|&(_, len)| len)?;
        self.remove_spare(index)
    }

    fn remove_spare(&mut self, index: usize) -> Option<Region> {
        let region = self.spares.remove(index)?.region;
        self.spare_bytes -= region.span().len();
        Some(region)
    }

    /// Spares of sizes that nobody asks for again must not pile up.
    fn has_too_many_spares(&self) -> bool {
        self.peak_bytes
            .iter()
            .all(|&peak| self.spare_bytes / 2 > peak)
    }
}

/// No system call runs under the table's lock.
#[derive(Debug)]
pub(super) struct HugeBlocks {
    /// Held while memory is given back. It comes before the table's lock.
    leaving: Mutex<Option<Leaving>>,
    table: Mutex<Table>,
    /// For readers that take no lock.
    taken_bytes: Statistic,
}

impl HugeBlocks {
    pub(super) fn new() -> Self {
        Self {
            leaving: Mutex::new(None),
            table: Mutex::new(Table::default()),
            taken_bytes: Statistic::default(),
        }
    }

    pub(super) fn take(&self, common: &Common, request: Request) -> Result<Placement, Refusal> {
        let size = common.block_size(request.size).ok_or(Refusal::TooLarge)?;
        let new_is_zeroed = common.source.starts_zeroed();
        let most = match request.purpose {
            // Zeroing a spare would make all of it resident.
            Purpose::Zeroes if new_is_zeroed => 0,
            Purpose::Growth if common.budget.limit().is_none() => size.saturating_mul(4),
            _ => size + size / 4,
        };
        let mut table = self.table.lock();
        let spare = table.take_spare(size, most);
        let is_new = spare.is_none();
        let region = match spare {
            Some(region) => region,
            None => {
                drop(table);
                let region = common.obtain(size, size, request.admission)?;
                common.huge_created.increment();
                table = self.table.lock();
                region
            }
        };
        let span = region.span();
        table.served += 1;
        self.count_added(&mut table, span.len());
        let key = table.taken.insert(Some(region)) as u32;
        let must_release = table.has_too_many_spares();
        drop(table);
        if must_release {
            self.unmap_spares(common, size.saturating_mul(2), Table::has_too_many_spares);
        }
        let mut placement = Placement::new(span, key, ArenaId::default(), Class::HUGE);
        match request.purpose {
            // SAFETY: the region has just been taken, and is ours.
            Purpose::Zeroes if !new_is_zeroed => unsafe { span.wipe() },
            Purpose::Growth if is_new => placement.mark(Mark::Fresh),
            _ => {}
        }
        Ok(placement)
    }

    /// Makes a block hold `size` bytes without a copy, if the system and the limit allow. Its
    /// contents may then be at another address.
    pub(super) fn grow(&self, common: &Common, placement: &mut Placement, size: usize) -> bool {
        let (key, old_size) = (placement.owner as usize, placement.span.len());
        let Some(size) = common.block_size(size).filter(|&size| size > old_size) else {
            return false;
        };
        let added = size - old_size;
        if !common.source.can_remap() || common.charge(added, Admission::WithinLimit).is_err() {
            return false;
        }
        let region = self.table.lock().taken[key].take();
        let mut region = region.expect("a block has one owner");
        let has_grown = region.grow(size, common.source);
        placement.resize(region.span(), Class::HUGE);
        let mut table = self.table.lock();
        table.taken[key] = Some(region);
        if has_grown {
            self.count_added(&mut table, added);
            common.count_mapped(added);
        } else {
            common.budget.credit(added);
        }
        has_grown
    }

    pub(super) fn free(&self, common: &Common, placement: Placement) {
        let mut table = self.table.lock();
        let region = table.taken.remove(placement.owner as usize);
        let region = region.expect("a block has one owner");
        table.taken_bytes -= region.span().len();
        self.taken_bytes.set(table.taken_bytes as u64);
        table.spare_bytes += region.span().len();
        let aged = false;
        table.spares.push_back(Spare { region, aged });
        drop(table);
        if common.release == Release::WholeChunks || common.releases_at_once() {
            self.unmap_spares(common, usize::MAX, |_| true);
        }
    }

    /// Releases one slice of a spare, and says whether there was one.
    pub(super) fn sweep_step(&self, common: &Common, which: Idle) -> bool {
        let mut leaving = self.leaving.lock();
        let next = leaving.take().or_else(|| {
            let mut table = self.table.lock();
            let goes = which == Idle::All || table.spares.front()?.aged;
            let region = goes.then(|| table.remove_spare(0))??;
            let counted = region.span().len();
            Some(Leaving { region, counted })
        });
        let Some(Leaving { region, counted }) = next else {
            return false;
        };
        let staying = (counted - 1) / common.slice_bytes() * common.slice_bytes();
        let tail = region.span().part(staying, counted - staying);
        // The end of a region can be part of a system page, which goes with the region.
        let tail: Span = tail.whole_pages(common.source.system_page);
        // SAFETY: the region is alive, and no block is in it.
        if staying > 0 && (tail.len() == 0 || unsafe { tail.release() }) {
            common.budget.credit(counted - staying);
            *leaving = Some(Leaving {
                region,
                counted: staying,
            });
        } else {
            common.dispose(region, counted);
        }
        true
    }

    /// Lets the spares age, and says whether there are any.
    pub(super) fn end_epoch(&self) -> bool {
        let mut table = self.table.lock();
        table.spares.iter_mut().for_each(|spare| spare.aged = true);
        table.peak_bytes = [table.taken_bytes, table.peak_bytes[0], table.peak_bytes[1]];
        !table.spares.is_empty()
    }

    pub(super) fn count_taken(&self, census: &mut Census) {
        let table = self.table.lock();
        census.add(
            Tier::Huge,
            table.served,
            table.taken.len(),
            table.taken_bytes,
        );
    }

    pub(super) fn taken_bytes(&self) -> usize {
        self.taken_bytes.get() as usize
    }

    fn count_added(&self, table: &mut Table, bytes: usize) {
        table.taken_bytes += bytes;
        table.peak_bytes[0] = table.peak_bytes[0].max(table.taken_bytes);
        self.taken_bytes.set(table.taken_bytes as u64);
    }

    /// Unmaps up to `most` bytes of the oldest spares. The caller has just freed or taken about
    /// as much, so this costs what `malloc` would.
    #[cold]
    fn unmap_spares(&self, common: &Common, mut most: usize, goes_on: fn(&Table) -> bool) {
        let _sole_releaser = self.leaving.lock();
        let mut oldest = || {
            let mut table = self.table.lock();
            most = most.checked_sub(table.spares.front()?.region.span().len())?;
            goes_on(&table).then(|| table.remove_spare(0))?
        };
        while let Some(region) = oldest() {
            let counted = region.span().len();
            common.dispose(region, counted);
        }
    }
}
