//! How much a thread cache may hold.

#![forbid(unsafe_code)]

use crate::bookkeeping::{Shape, Tier};

/// The most blocks in one bin, whatever the settings.
pub(super) const MAX_ENTRIES: usize = u16::MAX as usize;

/// About how many blocks one call gives back as upkeep.
pub(super) const BLOCKS_IN_STEP: usize = 256;

#[derive(Clone, Copy, Debug)]
pub(crate) struct CacheBounds {
    pub(crate) bytes: usize,
    pub(crate) max_block_size: usize,
    pub(crate) tiny_entries: usize,
    pub(crate) small_entries: usize,
    pub(crate) normal_entries: usize,
}

impl CacheBounds {
    /// The most blocks of one class that a cache holds.
    pub(super) fn entries(&self, shape: &Shape) -> usize {
        let entries = match shape.tier {
            _ if shape.size > self.max_block_size.min(self.bytes) => 0,
            Tier::Tiny => self.tiny_entries,
            Tier::Small => self.small_entries,
            Tier::Normal | Tier::Huge => self.normal_entries,
        };
        entries.min(MAX_ENTRIES)
    }
}
