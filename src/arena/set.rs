//! All of a pool's memory, behind one interface that deals in placements.

#![forbid(unsafe_code)]

use super::huge::HugeBlocks;
use super::locking::Arena;
use super::{ArenaId, ArenaSurvey, Census, Placement, Refusal, Request, Supply};
use crate::bookkeeping::{Class, Handle, Idle};
use crate::sync::Mutex;

#[derive(Debug)]
pub(crate) struct Arenas {
    pub(crate) supply: Supply,
    arenas: Box<[Arena]>,
    huge: Mutex<HugeBlocks>,
}

impl Arenas {
    pub(crate) fn new(supply: Supply, count: u16) -> Self {
        let arena = |index| Arena::new(ArenaId(index), &supply);
        Self {
            arenas: (0..count).map(arena).collect(),
            huge: Mutex::new(HugeBlocks::default()),
            supply,
        }
    }

    pub(crate) fn ids(&self) -> impl ExactSizeIterator<Item = ArenaId> {
        (0..self.arenas.len() as u16).map(ArenaId)
    }

    pub(crate) fn take(&self, arena: ArenaId, request: Request) -> Result<Placement, Refusal> {
        let (supply, arena) = (&self.supply, &self.arenas[arena.index()]);
        let class = supply.classes.classify(request.size);
        match supply.classes.shape(class) {
            Some(shape) if shape.slots.is_some() => arena.take_slot(supply, shape, request),
            Some(shape) => arena.take_run(supply, shape, request),
            None if class == Class::EMPTY => Ok(Placement::empty(supply.alignment())),
            None => self.huge.lock().take(supply, request),
        }
    }

    /// Makes a run hold `size` bytes without moving it, if the pages after it are free.
    pub(crate) fn grow(&self, placement: &mut Placement, size: usize) -> bool {
        let classes = &self.supply.classes;
        let run_shape = |class| classes.shape(class).filter(|shape| shape.slots.is_none());
        match (
            run_shape(placement.class),
            run_shape(classes.classify(size)),
        ) {
            (Some(old), Some(new)) if new.size > old.size => {
                self.arenas[placement.arena.index()].grow(&self.supply, placement, new)
            }
            _ => false,
        }
    }

    /// `placement` came from these arenas.
    pub(crate) fn free(&self, placement: Placement) {
        match placement.class {
            Class::EMPTY => {}
            Class::HUGE => self.huge.lock().free(&self.supply, placement),
            _ => self.arenas[placement.arena.index()].free(&self.supply, placement),
        }
    }

    pub(crate) fn release(&self, which: Idle) {
        for arena in &self.arenas {
            arena.release(&self.supply, which);
        }
        self.huge.lock().release(&self.supply, which);
    }

    /// The id of a block's chunk and its offset there, if it is in a chunk.
    pub(crate) fn locate(&self, placement: &Placement) -> Option<(u64, usize)> {
        let handle = Some(placement.handle).filter(|&it| it != Handle::NONE)?;
        let geometry = self.supply.geometry;
        let slot = handle.slot().map_or(0, |slot| slot.0 as usize);
        let run_offset = geometry.bytes(geometry.first_page(handle.node()));
        let chunk_id = self.arenas[placement.arena.index()].chunk_id(placement);
        Some((chunk_id, run_offset + slot * placement.span.len()))
    }

    /// The blocks that are out, whether in use or in a cache.
    pub(crate) fn count_taken(&self) -> Census {
        let mut census = Census::default();
        for arena in &self.arenas {
            arena.count_taken(&self.supply, &mut census);
        }
        self.huge.lock().count_taken(&mut census);
        census
    }

    /// The bytes of the chunks' pages that are resident but not in use.
    pub(crate) fn idle_bytes(&self) -> usize {
        self.arenas.iter().map(Arena::idle_bytes).sum()
    }

    pub(crate) fn mapped_bytes(&self) -> usize {
        let chunks: usize = self.arenas.iter().map(Arena::chunk_count).sum();
        let chunk_bytes = chunks.saturating_mul(self.supply.geometry.chunk_size());
        chunk_bytes.saturating_add(self.huge.lock().mapped_bytes())
    }

    pub(crate) fn survey(&self, arena: ArenaId) -> ArenaSurvey {
        self.arenas[arena.index()].survey()
    }

    #[cfg(all(test, feature = "loom"))]
    pub(crate) fn check_invariants(&self) {
        self.arenas.iter().for_each(Arena::check_invariants);
    }
}
