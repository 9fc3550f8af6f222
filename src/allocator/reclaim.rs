//! Taking memory from the arenas within the pool's limit, and explaining a refusal.

#![forbid(unsafe_code)]

use super::{local, Allocator};
use crate::arena::{ArenaId, Placement, Refusal, Request};
use crate::error::{AllocError, Cause, Occupancy};
use crate::limit::LimitedMemory;
use crate::memory::Admission;

/// Unmapping cannot be expected to make room for this many times what a pool has mapped.
const ABSURD_FACTOR: usize = 64;

impl Allocator {
    #[inline]
    pub(super) fn place(&self, arena: ArenaId, request: Request) -> Result<Placement, Refusal> {
        if self.limit().is_none() || request.size == 0 {
            return self.take(arena, request);
        }
        // Emptying the pool for such a request would help nobody.
        if request.admission == Admission::WithinLimit && self.never_fits(request.size, 0) {
            return Err(Refusal::Limit);
        }
        match self.place_within_limit(arena, request) {
            Err(Refusal::Limit) if request.admission == Admission::Always => {
                self.place_over_limit(arena, request)
            }
            outcome => outcome,
        }
    }

    /// Gives back all that is cached or idle, on every thread.
    pub(crate) fn trim(&self) {
        self.close_own_gate();
        self.caches.empty(self.classes());
        self.arenas.release_all();
    }

    /// Takes back as little as it can of what is idle or cached, until `attempt` gives an answer.
    /// So the work done is in proportion to the memory that is wanted.
    #[cold]
    pub(super) fn reclaim_until<T>(&self, mut attempt: impl FnMut() -> Option<T>) -> Option<T> {
        self.arenas.release_until(&mut attempt).or_else(|| {
            self.close_own_gate();
            self.caches.empty(self.classes());
            attempt().or_else(|| self.arenas.release_until(attempt))
        })
    }

    /// Spares a visit the heavy fence, in a program whose other threads do not use the pool.
    pub(super) fn close_own_gate(&self) {
        if let Some(local) = local::find(self) {
            local.cache.close_gate();
        }
    }

    /// Whether `size` bytes and `held` others are more than the limit allows at once.
    pub(super) fn never_fits(&self, size: usize, held: usize) -> bool {
        let total = self
            .arenas
            .common
            .least_cost(size)
            .and_then(|it| it.checked_add(held));
        (self.limit().zip(total)).is_some_and(|(limit, total)| total > limit)
    }

    /// If the system refuses, unmapping what is free may make room in the address space.
    #[inline]
    fn take(&self, arena: ArenaId, request: Request) -> Result<Placement, Refusal> {
        match self.arenas.take(arena, request) {
            Err(Refusal::System { .. }) if self.unmap_idle(request.size) => {
                self.arenas.take(arena, request)
            }
            outcome => outcome,
        }
    }

    #[cold]
    fn unmap_idle(&self, wanted: usize) -> bool {
        let before = self.arenas.common.mapped_bytes();
        // An absurd size must not cost its caller a trim of the whole pool.
        if wanted / ABSURD_FACTOR > before {
            return false;
        }
        self.arenas.release_all();
        self.arenas.common.mapped_bytes() < before
    }

    fn place_within_limit(
        &self,
        home: ArenaId,
        mut request: Request,
    ) -> Result<Placement, Refusal> {
        request.admission = Admission::WithinLimit;
        let budget = &self.arenas.common.budget;
        let attempt = |arena| match self.take(arena, request) {
            Err(Refusal::Limit) => None,
            outcome => Some(outcome),
        };
        let attempt_at_home = || (!budget.is_exceeded()).then(|| attempt(home))?;
        attempt_at_home()
            .or_else(|| self.reclaim_until(attempt_at_home))
            .or_else(|| {
                // Pages that the system would not take back must not keep the pool closed.
                if budget.is_exceeded() && budget.is_exceeded_without(self.arenas.idle_bytes()) {
                    return None;
                }
                // Another arena's subpage may have a free slot.
                attempt(home).or_else(|| self.arenas.used_ids().find_map(attempt))
            })
            .unwrap_or(Err(Refusal::Limit))
    }

    #[cold]
    fn place_over_limit(&self, arena: ArenaId, request: Request) -> Result<Placement, Refusal> {
        let budget = &self.arenas.common.budget;
        let was_over = budget.is_exceeded();
        let placement = self.take(arena, request)?;
        self.overruns.increment();
        // No gate opens again before the pool is within its limit, so only the call that takes it
        // over has any to close. It may have been within for a moment since the first look.
        if !was_over || !budget.is_exceeded_without(placement.span().len()) {
            self.close_own_gate();
            self.caches.close_gates_and_empty(self.classes());
        }
        Ok(placement)
    }
}

impl LimitedMemory for Allocator {
    fn grant(&self, arena: ArenaId, size: usize) -> Result<Placement, Refusal> {
        self.place(arena, Request::within_limit(size))
    }

    fn taken_bytes(&self) -> usize {
        self.arenas.count_taken().bytes
    }

    fn set_contended(&self, is_contended: bool) {
        if is_contended {
            self.close_own_gate();
            self.caches.suspend(self.classes());
        } else {
            self.caches.resume();
        }
    }

    fn occupancy(&self) -> Occupancy {
        Occupancy {
            limit: self.limit().unwrap_or(usize::MAX),
            in_use: self
                .arenas
                .taken_bytes()
                .saturating_sub(self.caches.bytes()),
        }
    }

    #[cold]
    fn refuse(&self, size: usize, held: usize, refusal: Refusal) -> AllocError {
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

    fn refuse_for(&self, size: usize, cause: Cause) -> AllocError {
        self.refusals.increment();
        AllocError::new(size, cause)
    }
}
