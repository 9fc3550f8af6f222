//! What the queue needs of a pool.

use std::ops::Deref;
use std::time::Duration;

use crate::arena::{ArenaId, Placement, Refusal};
use crate::error::{AllocError, Cause, Occupancy};

/// None of these calls back into the queue, so it may call them under its lock.
pub(crate) trait LimitedMemory {
    /// Takes a block within the limit, after taking back what is cached or idle if need be.
    fn grant(&self, arena: ArenaId, size: usize) -> Result<Placement, Refusal>;

    /// The bytes of the blocks that are out of the arenas. It takes their locks.
    fn taken_bytes(&self) -> usize;

    /// From `true` until `false` the caches are empty and closed, so every allocation and every
    /// free takes the slow path, where it meets the queue.
    fn set_contended(&self, is_contended: bool);

    fn occupancy(&self) -> Occupancy;

    /// Counts a refusal that reaches the user, and describes it. The caller cannot give up the
    /// `held` bytes of a buffer that it is growing.
    fn refuse(&self, size: usize, held: usize, refusal: Refusal) -> AllocError;

    /// The same, where the cause is known.
    fn refuse_for(&self, size: usize, cause: Cause) -> AllocError;
}

/// A counted reference to a pool with a limit, which a timer can keep.
pub(crate) trait LimitedPool: Deref<Target: LimitedMemory> {
    fn limit_bytes(&self) -> usize;

    fn stall_grace(&self) -> Duration;

    /// Whether a block for `size` bytes is within the limit beside `held` others, going by their
    /// sum alone.
    fn could_fit(&self, size: usize, held: usize) -> bool;

    /// The same if a subpage had a free slot, so that no page need be taken.
    fn might_fit(&self, size: usize, held: usize) -> bool {
        size <= self.limit_bytes().saturating_sub(held)
    }

    /// Frees a block from [`grant`](LimitedMemory::grant) that was never handed out.
    fn take_back(&self, placement: Placement);

    /// `false` if [`set_timer`](Self::set_timer) is known to fail.
    fn has_timer(&self) -> bool;

    /// Has [`Waiters::on_timer`](super::Waiters::on_timer) called at `due`, or sooner if that was
    /// asked for before. Returns `false` if the pool has no timer.
    fn set_timer(&self, due: Duration) -> bool;
}
