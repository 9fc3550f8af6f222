//! Sampled live bytes by allocating call site.

#![forbid(unsafe_code)]

use std::cell::Cell;
use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::panic::Location;

use crate::memory::Span;
use crate::sync::Mutex;

pub(crate) type CallSite = &'static Location<'static>;

#[derive(Default)]
struct Table {
    /// The site of each sampled block, by its address.
    blocks: HashMap<usize, CallSite>,
    live_bytes: HashMap<CallSite, u128>,
}

/// A block of `size` bytes is sampled with probability `size / every`, and then stands for
/// `every` bytes. A larger one is always sampled, and stands for itself.
pub(crate) struct Sites {
    every: usize,
    table: Mutex<Table>,
}

impl Sites {
    pub(crate) fn new(every: usize) -> Self {
        Self {
            every,
            table: Mutex::new(Table::default()),
        }
    }

    /// Says whether `block` was picked.
    #[inline(never)]
    pub(crate) fn sample(&self, site: CallSite, block: Span) -> bool {
        let is_picked = random() % (self.every as u64) < block.len() as u64;
        if is_picked {
            self.insert(site, block);
        }
        is_picked
    }

    pub(crate) fn insert(&self, site: CallSite, block: Span) {
        let mut table = self.table.lock();
        table.blocks.insert(block.start().addr().get(), site);
        *table.live_bytes.entry(site).or_default() += self.weight(block.len());
    }

    /// Forgets `block`, if it was picked. Its address must not have been reused yet.
    #[inline(never)]
    pub(crate) fn remove(&self, block: Span) -> Option<CallSite> {
        let mut table = self.table.lock();
        let site = table.blocks.remove(&block.start().addr().get())?;
        *table.live_bytes.entry(site).or_default() -= self.weight(block.len());
        Some(site)
    }

    fn weight(&self, size: usize) -> u128 {
        size.max(self.every) as u128
    }

    /// The sites that hold memory, largest first.
    pub(crate) fn live(&self) -> Vec<(CallSite, usize)> {
        let table = self.table.lock();
        let mut live: Vec<_> = (table.live_bytes.iter())
            .map(|(&site, &bytes)| (site, usize::try_from(bytes).unwrap_or(usize::MAX)))
            .filter(|&(_, bytes)| bytes > 0)
            .collect();
        live.sort_by_key(|&(site, bytes)| (std::cmp::Reverse(bytes), site));
        live
    }
}

/// A fixed stride would fall into step with a program's own cycle of allocations.
fn random() -> u64 {
    thread_local!(static STATE: Cell<u64> = Cell::new(RandomState::new().hash_one(()) | 1));
    let xorshift = |state: &Cell<u64>| {
        let mut value = state.get();
        value ^= value << 13;
        value ^= value >> 7;
        value ^= value << 17;
        state.set(value);
        value
    };
    STATE.try_with(xorshift).unwrap_or(0)
}
