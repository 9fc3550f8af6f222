//! The figures that the arenas report.

#![forbid(unsafe_code)]

use crate::bookkeeping::{List, Tier};

/// Counts of blocks, by tier.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Census {
    /// How many were ever handed out.
    pub(crate) served: [u64; 4],
    /// How many are counted now, and their bytes.
    pub(crate) blocks: [u64; 4],
    pub(crate) bytes: usize,
}

impl Census {
    pub(crate) fn add(&mut self, tier: Tier, served: u64, blocks: usize, bytes: usize) {
        self.served[tier as usize] += served;
        self.blocks[tier as usize] += blocks as u64;
        self.bytes = self.bytes.saturating_add(bytes);
    }
}

#[derive(Debug)]
pub(crate) struct ArenaSurvey {
    pub(crate) lists: Vec<(List, Vec<ChunkSurvey>)>,
    pub(crate) subpages: Vec<SubpageSurvey>,
}

#[derive(Debug)]
pub(crate) struct ChunkSurvey {
    pub(crate) id: u64,
    pub(crate) usage: u8,
    pub(crate) free_bytes: usize,
    pub(crate) page_map: String,
}

#[derive(Debug)]
pub(crate) struct SubpageSurvey {
    pub(crate) slot_size: usize,
    pub(crate) subpages: usize,
    pub(crate) slots: usize,
    pub(crate) free_slots: usize,
}
