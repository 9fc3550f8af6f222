//! Allocations that wait in the pool's queue, and the timer that keeps its deadlines.

#![forbid(unsafe_code)]

use std::task::{Poll, Waker};
use std::time::Duration;

use super::slow_path::{adopt, allocate};
use super::{local, upkeep, Allocator, Block};
use crate::arena::{ArenaId, Placement, Refusal, Request};
use crate::background::{self, JobKind};
use crate::block::CallSite;
use crate::bookkeeping::Idle;
use crate::error::{AllocError, Cause};
use crate::limit::{Holding, LimitedMemory, LimitedPool, Ticket, WaiterKind, Wanted};
use crate::sync::{self, Arc};

/// Takes a block at once if nobody waits and there is room, and else waits for the ticket's turn.
/// Asking for another size starts the wait afresh.
pub(crate) fn poll_allocate(
    allocator: &Arc<Allocator>,
    ticket: &mut Ticket,
    (size, kind, holding): (usize, WaiterKind, Option<Holding>),
    waker: &Waker,
    site: CallSite,
) -> Poll<Result<Block, AllocError>> {
    if ticket.queued_size() != Some(size) {
        ticket.cancel(&allocator.waiters, allocator);
        let held = holding.as_ref().map_or(0, |it| it.bytes);
        if let Some(outcome) = try_at_once(allocator, size, held, site) {
            return Poll::Ready(outcome);
        }
    }
    let wanted = Wanted {
        size,
        arena: local::for_pool(allocator).map_or(ArenaId::default(), |local| local.cache.arena()),
        kind,
        holding,
    };
    let answer = ticket.poll(&allocator.waiters, allocator, wanted, waker);
    answer.map_ok(|placement| adopt(allocator, placement, site))
}

/// `None` means that the caller must wait.
fn try_at_once(
    allocator: &Arc<Allocator>,
    size: usize,
    held: usize,
    site: CallSite,
) -> Option<Result<Block, AllocError>> {
    if size > 0 && allocator.never_fits(size, held) {
        let cause = Cause::NeverFits(allocator.occupancy());
        return Some(Err(allocator.refuse_for(size, cause)));
    }
    let takes_memory = matches!(allocator.arenas.common.block_size(size), Some(1..));
    if takes_memory && allocator.has_waiters() {
        return None;
    }
    match allocate(allocator, Request::within_limit(size), site) {
        Err(Refusal::Limit) if takes_memory => None,
        outcome => Some(outcome.map_err(|refusal| allocator.refuse(size, 0, refusal))),
    }
}

impl LimitedPool for Arc<Allocator> {
    fn limit_bytes(&self) -> usize {
        self.limit().unwrap_or(usize::MAX)
    }

    fn stall_grace(&self) -> Duration {
        self.policy.stall_grace
    }

    fn could_fit(&self, size: usize, held: usize) -> bool {
        !self.never_fits(size, held)
    }

    fn take_back(&self, placement: Placement) {
        self.arenas.free(placement, Idle::All);
    }

    fn has_timer(&self) -> bool {
        !sync::CAN_SPAWN || (self.policy.uses_thread && !background::was_refused())
    }

    fn set_timer(&self, due: Duration) -> bool {
        let has_thread = self.policy.uses_thread && background::start();
        if has_thread {
            upkeep::schedule(self, JobKind::Waiters, due, |allocator, _| {
                allocator.waiters.on_timer(allocator);
                None
            });
        }
        // In the models time stands still, so a timer that never goes off is all that they need.
        has_thread || !sync::CAN_SPAWN
    }
}
