//! A subpage head: one size class's subpages in one arena.

#![forbid(unsafe_code)]

use slab::Slab;

use super::chunks::Run;
use super::{ArenaId, Common, Placement, Refusal, SubpageSurvey};
use crate::bookkeeping::{Handle, Idle, Shape, Slot, SlotMap};
use crate::memory::Admission;

/// The bytes of a block's header.
pub(crate) const HEADER_COST: usize = 48;
/// Headers are charged to the limit for this many slots at a time.
const HEADERS_IN_CHARGE: usize = 16;
/// A larger table of subpages is freed when it empties.
const KEPT_TABLE_ENTRIES: usize = 64;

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

    /// The subpage's run, and the slot's handle.
    pub(super) fn locate(&self, placement: &Placement) -> (Run, Handle) {
        let run = self.subpages[placement.owner as usize].run;
        let slot = run.span.offset_of(placement.span) as u32 / self.shape.size as u32;
        (run, Handle::of_slot(run.node, Slot(slot)))
    }

    /// Takes a slot from the front subpage, if there is one.
    pub(super) fn take(
        &mut self,
        common: &Common,
        admission: Admission,
    ) -> Option<Result<Placement, Refusal>> {
        let key = self.front?;
        Some(
            self.charge_header(common, admission)
                .map(|()| self.take_from(key)),
        )
    }

    fn charge_header(&self, common: &Common, admission: Admission) -> Result<(), Refusal> {
        let admitted = self.taken % HEADERS_IN_CHARGE != 0
            || (common.budget).charge_bookkeeping(HEADERS_IN_CHARGE * HEADER_COST, admission);
        admitted.then_some(()).ok_or(Refusal::Limit)
    }

    fn take_from(&mut self, key: SubpageKey) -> Placement {
        let subpage = self.subpage(key);
        let (run, slot) = (subpage.run, subpage.slots.take());
        if subpage.slots.is_full() {
            self.unlist(key);
        }
        self.kept.take_if(|kept| *kept == key);
        self.served += 1;
        self.taken += 1;
        let size = self.shape.size;
        let span = run.span.part(slot.0 as usize * size, size);
        Placement::new(span, key.0, self.arena, self.shape.class)
    }

    /// Cuts `run` into a subpage at the front of the list, and takes its first slot.
    pub(super) fn take_from_new(
        &mut self,
        common: &Common,
        run: Run,
        admission: Admission,
    ) -> Result<Placement, Refusal> {
        self.charge_header(common, admission)?;
        let key = SubpageKey(self.subpages.insert(Subpage {
            run,
            slots: SlotMap::new(self.slots_each()),
            previous: None,
            next: None,
        }) as u32);
        self.list(key);
        Ok(self.take_from(key))
    }

    /// Frees a slot. If that ends its subpage, the caller gives the run back to the tree.
    #[must_use]
    pub(super) fn free(
        &mut self,
        common: &Common,
        placement: Placement,
        joins: Idle,
    ) -> Option<Run> {
        let (key, (_, handle)) = (SubpageKey(placement.owner), self.locate(&placement));
        let slot = handle.slot().expect("a subpage's handles name slots");
        let keep_last = joins == Idle::All && common.keeps_last_subpage();
        self.taken -= 1;
        if self.taken % HEADERS_IN_CHARGE == 0 {
            (common.budget).credit_bookkeeping(HEADERS_IN_CHARGE * HEADER_COST);
        }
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
        let run = self.subpages.remove(key.0 as usize).run;
        if self.subpages.is_empty() && self.subpages.capacity() > KEPT_TABLE_ENTRIES {
            self.subpages = Slab::new();
        }
        run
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
