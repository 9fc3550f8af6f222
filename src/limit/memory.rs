//! What the queue needs of a pool.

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
