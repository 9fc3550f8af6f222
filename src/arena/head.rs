//! A subpage head: one size class's subpages in one arena.

#![forbid(unsafe_code)]

use slab::Slab;

use super::chunks::Run;
use super::{ArenaId, Placement, SubpageSurvey};
use crate::bookkeeping::{Handle, Shape, Slot, SlotMap};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct SubpageKey(pub(super) u32);

#[derive(Debug)]
struct Subpage {
    run: Run,
    slots: SlotMap,
    previous: Option<SubpageKey>,
    next: Option<SubpageKey>,
}

/// A subpage is on the list exactly when it has a free slot.
#[derive(Debug)]
pub(super) struct Head {
    arena: ArenaId,
    shape: Shape,
    subpages: Slab<Subpage>,
    front: Option<SubpageKey>,
    /// The one subpage that may be unused.
    kept: Option<SubpageKey>,
    pub(super) served: u64,
    pub(super) taken: usize,
}

impl Head {
    pub(super) fn new(arena: ArenaId, shape: Shape) -> Self {
        Self {
            arena,
            shape,
            subpages: Slab::new(),
            front: None,
            kept: None,
            served: 0,
            taken: 0,
        }
    }

    pub(super) fn subpage_count(&self) -> usize {
        self.subpages.len()
    }

    pub(super) fn run_of(&self, key: SubpageKey) -> Run {
        self.subpages[key.0 as usize].run
    }

    /// Takes a slot from the front subpage.
    pub(super) fn take(&mut self) -> Option<Placement> {
        let key = self.front?;
        let subpage = self.subpage(key);
        let (run, slot) = (subpage.run, subpage.slots.take());
        if subpage.slots.is_full() {
            self.unlist(key);
        }
        self.kept.take_if(|kept| *kept == key);
        self.served += 1;
        self.taken += 1;
        let size = self.shape.size;
        Some(Placement {
            span: run.span.part(slot.0 as usize * size, size),
            handle: Handle::of_slot(run.node, slot),
            owner: key.0,
            arena: self.arena,
            class: self.shape.class,
        })
    }

    /// Cuts `run` into a subpage at the front of the list, and takes its first slot.
    pub(super) fn take_from_new(&mut self, run: Run) -> Placement {
        let key = self.subpages.insert(Subpage {
            run,
            slots: SlotMap::new(self.slots_each()),
            previous: None,
            next: None,
        });
        self.list(SubpageKey(key as u32));
        self.take().expect("a new subpage has a slot")
    }

    /// Frees a slot. If that ends its subpage, the caller gives the run back to the tree.
    #[must_use]
    pub(super) fn free(&mut self, key: SubpageKey, slot: Slot, keep_last: bool) -> Option<Run> {
        self.taken -= 1;
        if self.subpage(key).slots.is_full() {
            self.list(key);
        }
        let subpage = self.subpage(key);
        subpage.slots.free(slot);
        if !subpage.slots.is_unused() {
            return None;
        }
        if keep_last && subpage.previous.is_none() && subpage.next.is_none() {
            self.kept = Some(key);
            return None;
        }
        Some(self.remove(key))
    }

    /// Ends the unused subpage, if there is one.
    #[must_use]
    pub(super) fn remove_unused(&mut self) -> Option<Run> {
        self.kept.take().map(|key| self.remove(key))
    }

    pub(super) fn survey(&self) -> SubpageSurvey {
        let slots = self.subpages.len() * self.slots_each() as usize;
        SubpageSurvey {
            slot_size: self.shape.size,
            subpages: self.subpages.len(),
            slots,
            free_slots: slots - self.taken,
        }
    }

    #[cfg(all(test, feature = "loom"))]
    pub(super) fn check_invariants(&self) {
        let (mut listed, mut previous, mut next) = (0, None, self.front);
        while let Some(key) = next {
            let subpage = &self.subpages[key.0 as usize];
            assert_eq!(subpage.previous, previous);
            assert!(!subpage.slots.is_full());
            assert_eq!(subpage.slots.is_unused(), self.kept == Some(key));
            (listed, previous, next) = (listed + 1, next, subpage.next);
        }
        let open = self.subpages.iter().filter(|it| !it.1.slots.is_full());
        assert_eq!(listed, open.count());
    }

    fn slots_each(&self) -> u32 {
        self.shape.slots.expect("only slot classes use their head")
    }

    fn subpage(&mut self, key: SubpageKey) -> &mut Subpage {
        &mut self.subpages[key.0 as usize]
    }

    fn remove(&mut self, key: SubpageKey) -> Run {
        self.unlist(key);
        self.subpages.remove(key.0 as usize).run
    }

    fn list(&mut self, key: SubpageKey) {
        let next = self.front.replace(key);
        self.subpage(key).next = next;
        if let Some(next) = next {
            self.subpage(next).previous = Some(key);
        }
    }

    fn unlist(&mut self, key: SubpageKey) {
        let subpage = self.subpage(key);
        let (previous, next) = (subpage.previous.take(), subpage.next.take());
        match previous {
            Some(previous) => self.subpage(previous).next = next,
            None => self.front = next,
        }
        if let Some(next) = next {
            self.subpage(next).previous = previous;
        }
    }
}
