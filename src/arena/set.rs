//! All of a pool's memory, behind one interface that deals in placements.

#![forbid(unsafe_code)]

use super::huge::HugeBlocks;
use super::locking::Arena;
use super::{ArenaId, ArenaSurvey, Census, Common, Placement, Refusal, Request};
use crate::bookkeeping::{Class, Handle, Idle, List};
use crate::sync::Lazy;

#[derive(Debug)]
pub(crate) struct Arenas {
    pub(crate) common: Common,
    pub(super) arenas: Box<[Lazy<Arena>]>,
    pub(super) huge: HugeBlocks,
}

impl Arenas {
    pub(crate) fn new(common: Common, count: u16) -> Self {
        let arena = |index| Lazy::new(|| Arena::new(ArenaId(index), &common));
        Self {
            arenas: (0..count).map(arena).collect(),
            huge: HugeBlocks::new(),
            common,
        }
    }

    pub(crate) fn ids(&self) -> impl ExactSizeIterator<Item = ArenaId> {
        (0..self.arenas.len() as u16).map(ArenaId)
    }

    /// Those that may hold memory.
    pub(crate) fn used_ids(&self) -> impl Iterator<Item = ArenaId> + '_ {
        self.ids()
            .filter(|id| self.arenas[id.index()].get().is_some())
    }

    pub(crate) fn take(&self, arena: ArenaId, request: Request) -> Result<Placement, Refusal> {
        let class = self.common.classes.classify(request.size);
        match self.common.classes.shape(class) {
            Some(shape) => self.arena(arena).take(&self.common, shape, request),
            None if class == Class::EMPTY => Ok(Placement::empty(self.common.alignment())),
            None => self.huge.take(&self.common, request),
        }
    }

    /// Makes a block hold `size` bytes without a copy, if it can. A run stays where it is, and a
    /// huge block may move with its contents.
    pub(crate) fn grow(&self, placement: &mut Placement, size: usize) -> bool {
        if placement.class() == Class::HUGE {
            return self.huge.grow(&self.common, placement, size);
        }
        let classes = &self.common.classes;
        let run_shape = |class| classes.shape(class).filter(|shape| shape.slots.is_none());
        match (
            run_shape(placement.class()),
            run_shape(classes.classify(size)),
        ) {
            (Some(old), Some(new)) if new.size > old.size => {
                self.arena(placement.arena)
                    .grow(&self.common, placement, new)
            }
            _ => false,
        }
    }

    /// `placement` came from these arenas. Pages that it frees are among `joins`.
    pub(crate) fn free(&self, placement: Placement, joins: Idle) {
        match self.common.classes.shape(placement.class()) {
            Some(shape) => {
                (self.arena(placement.arena)).free(&self.common, shape, placement, joins)
            }
            None if placement.class() == Class::HUGE => self.huge.free(&self.common, placement),
            None => {}
        }
    }

    /// The id of a block's chunk, its handle and its offset there, if it is in a chunk.
    pub(crate) fn locate(&self, placement: &Placement) -> Option<(u64, Handle, usize)> {
        let (shape, geometry) = (
            self.common.classes.shape(placement.class())?,
            self.common.geometry,
        );
        let (chunk_id, handle) = self.arena(placement.arena).locate(shape, placement);
        let slot = handle.slot().map_or(0, |slot| slot.0 as usize);
        let run_offset = geometry.bytes(geometry.first_page(handle.node()));
        Some((chunk_id, handle, run_offset + slot * shape.size))
    }

    /// The blocks that are out, whether in use or in a cache. It takes every arena's locks.
    pub(crate) fn count_taken(&self) -> Census {
        let mut census = Census::default();
        for arena in self.used() {
            arena.count_taken(&self.common, &mut census);
        }
        self.huge.count_taken(&mut census);
        census
    }

    /// The bytes of those blocks, with no lock.
    pub(crate) fn taken_bytes(&self) -> usize {
        (self.used().map(Arena::taken_bytes)).fold(self.huge.taken_bytes(), usize::saturating_add)
    }

    /// The bytes of the chunks' pages that are resident but not in use.
    pub(crate) fn idle_bytes(&self) -> usize {
        self.used().map(Arena::idle_bytes).sum()
    }

    pub(crate) fn survey(&self, arena: ArenaId) -> ArenaSurvey {
        match self.arenas[arena.index()].get() {
            Some(arena) => arena.survey(&self.common),
            None => ArenaSurvey {
                lists: List::ALL.map(|list| (list, Vec::new())).into(),
                subpages: Vec::new(),
            },
        }
    }

    #[cfg(all(test, feature = "loom"))]
    pub(crate) fn check_invariants(&self) {
        self.used().for_each(|it| it.check_invariants(&self.common));
    }

    #[inline]
    fn arena(&self, id: ArenaId) -> &Arena {
        self.arenas[id.index()].get_or_make(|| Arena::new(id, &self.common))
    }

    fn used(&self) -> impl Iterator<Item = &Arena> {
        self.arenas.iter().filter_map(Lazy::get)
    }
}
