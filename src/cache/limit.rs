//! Taking memory from the arenas within the pool's limit, and explaining a refusal.

#![forbid(unsafe_code)]

use super::Store;
use crate::arena::{ArenaId, Placement, Refusal, Request};
use crate::bookkeeping::Idle;
use crate::error::{AllocError, Cause, Occupancy};
use crate::memory::Admission;

impl Store {
    #[inline]
    pub(super) fn place(&self, arena: ArenaId, request: Request) -> Result<Placement, Refusal> {
        if self.arenas.supply.budget.limit().is_none() || request.size == 0 {
            return self.take(arena, request);
        }
        match self.place_within_limit(arena, request) {
            Err(Refusal::Limit) if request.admission == Admission::Always => {
                let placement = self.take(arena, request)?;
                self.overruns.increment();
                Ok(placement)
            }
            outcome => outcome,
        }
    }

    /// If the system refuses, unmapping what is free may make room in the address space.
    #[inline]
    fn take(&self, arena: ArenaId, request: Request) -> Result<Placement, Refusal> {
        match self.arenas.take(arena, request) {
            Err(Refusal::System { .. }) if self.unmap_idle() => self.arenas.take(arena, request),
            outcome => outcome,
        }
    }

    #[cold]
    fn unmap_idle(&self) -> bool {
        let before = self.arenas.mapped_bytes();
        self.arenas.release(Idle::All);
        self.arenas.mapped_bytes() < before
    }

    /// Before it refuses, this takes every lock that a free could have used. So a free is either
    /// seen here, or comes later and sees whatever this thread did before the call.
    fn place_within_limit(
        &self,
        home: ArenaId,
        mut request: Request,
    ) -> Result<Placement, Refusal> {
        request.admission = Admission::WithinLimit;
        let budget = &self.arenas.supply.budget;
        let attempt = |arena| match self.take(arena, request) {
            Err(Refusal::Limit) => None,
            outcome => Some(outcome),
        };
        let attempt_at_home = || (!budget.is_exceeded()).then(|| attempt(home))?;
        attempt_at_home()
            .or_else(|| {
                self.registry.lock().empty_reachable_caches(self.classes());
                attempt_at_home()
            })
            .or_else(|| {
                self.arenas.release(Idle::All);
                // Pages that the system would not take back must not keep the pool closed.
                if budget.is_exceeded() && budget.is_exceeded_without(self.arenas.idle_bytes()) {
                    return None;
                }
                // Another arena's subpage may have a free slot.
                attempt(home).or_else(|| self.arenas.ids().find_map(attempt))
            })
            .unwrap_or(Err(Refusal::Limit))
    }

    /// Whether `size` bytes and `held` others are more than the limit allows at once.
    pub(super) fn never_fits(&self, size: usize, held: usize) -> bool {
        let supply = &self.arenas.supply;
        let total = supply.least_cost(size).and_then(|it| it.checked_add(held));
        (supply.budget.limit().zip(total)).is_some_and(|(limit, total)| total > limit)
    }

    /// Counts a refusal that reaches the user, and describes it. The caller cannot give up the
    /// `held` bytes of a buffer that it is growing.
    #[cold]
    pub(crate) fn refuse(&self, size: usize, held: usize, refusal: Refusal) -> AllocError {
        let cause = match refusal {
            Refusal::TooLarge => Cause::TooLarge,
            Refusal::System { os_error } => Cause::System { os_error },
            Refusal::Limit => match self.occupancy() {
                now if self.never_fits(size, 0) => Cause::NeverFits(now),
                now if now.in_use <= held && self.never_fits(size, held) => Cause::NeverFits(now),
                now => Cause::Limit(now),
            },
        };
        self.refuse_for(size, cause)
    }

    pub(super) fn refuse_for(&self, size: usize, cause: Cause) -> AllocError {
        self.refusals.increment();
        AllocError::new(size, cause)
    }

    pub(super) fn occupancy(&self) -> Occupancy {
        let cached = self.count_cached().bytes;
        Occupancy {
            limit: self.arenas.supply.budget.limit().unwrap_or(usize::MAX),
            in_use: self.arenas.count_taken().bytes.saturating_sub(cached),
        }
    }
}
