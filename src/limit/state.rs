//! All that is under the queue's lock, and the steps that move a waiter or a holder on.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use super::holders::{Holders, Revocable};
use super::line::{HolderId, Line, Turn, Waiter};
use super::{LimitedMemory, LimitedPool};
use crate::arena::Refusal;
use crate::error::{AllocError, Cause};

/// Work that runs foreign code or frees memory, and so waits until the lock is released. For the
/// same reason no waker is cloned or dropped under it.
pub(super) enum Chore {
    Wake(Waker),
    Revoke(Arc<dyn Revocable>),
}

/// What has happened since the first waiter became first.
#[derive(Default)]
pub(super) struct Front {
    /// Its turn and its misses: one that comes back after an absence starts afresh.
    pub(super) waiter: (Turn, u32),
    pub(super) since: Duration,
    /// The bytes that have been allocated ahead of it, and how many may be.
    pub(super) passed: usize,
    pub(super) allowance: usize,
    /// When the allowance was last raised. From the first time on, other waiters share in it.
    pub(super) reopened_at: Option<Duration>,
    /// Whether a call that does not wait has been refused for its sake since then.
    pub(super) has_turned_away: bool,
    /// Whether the queue has had reason to ask if it is still there.
    pub(super) was_called: bool,
    /// Since when holders have seemed to wait for each other.
    pub(super) deadlock_since: Option<Duration>,
    /// The fewest bytes that have been in use, and when that last fell.
    pub(super) least_in_use: usize,
    pub(super) gained_at: Duration,
}

#[derive(Default)]
pub(super) struct State {
    pub(super) line: Line,
    pub(super) holders: Holders,
    pub(super) front: Front,
    pub(super) chores: VecDeque<Chore>,
    /// Frames whose [`Chore::Revoke`] has not finished.
    pub(super) revoking: usize,
}

impl State {
    /// Answers a waiter unless the limit is in the way, and says whether it did.
    pub(super) fn try_serve(&mut self, pool: &impl LimitedPool, turn: Turn, now: Duration) -> bool {
        let Some(waiter) = self.line.get_mut(turn) else {
            return false;
        };
        let size = waiter.place.size;
        match pool.grant(waiter.arena, size) {
            Err(Refusal::Limit) => return false,
            Err(refusal) => self.refuse(turn, pool.refuse(size, 0, refusal)),
            Ok(placement) => {
                let waiter = self.remove_and_wake(turn).expect("it was waiting just now");
                self.line.grant(waiter, placement, now);
            }
        }
        true
    }

    pub(super) fn refuse(&mut self, turn: Turn, error: AllocError) {
        self.remove_and_wake(turn);
        self.line.refuse(turn, error);
    }

    /// Refuses a waiter, which is to drop its half-read frame if it has one.
    pub(super) fn fail_waiter(
        &mut self,
        pool: &impl LimitedPool,
        turn: Turn,
        cause: Cause,
        now: Duration,
    ) {
        if let Some(waiter) = self.remove_and_wake(turn) {
            let error = pool.refuse_for(waiter.place.size, cause);
            if let Some(id) = waiter.holder {
                self.fail_holder(id, error.clone(), now);
            }
            self.line.refuse(turn, error);
        }
    }

    pub(super) fn fail_holder(&mut self, id: HolderId, error: AllocError, now: Duration) {
        let waker = self.holders.fail(id, error, now);
        self.chores.extend(waker.map(Chore::Wake));
    }

    /// Goes on without a waiter that has been woken, and frees any block that it was granted.
    pub(super) fn mark_absent(&mut self, pool: &impl LimitedPool, turn: Turn, now: Duration) {
        let waiter = match self.line.take_grant(turn) {
            Some((waiter, placement)) => {
                pool.take_back(placement);
                Some(waiter)
            }
            None => self.remove_and_wake(turn),
        };
        if let Some(id) = waiter.and_then(|it| it.holder) {
            self.holders.mark_absent(id, now);
        }
    }

    fn remove_and_wake(&mut self, turn: Turn) -> Option<Waiter> {
        let mut waiter = self.line.remove(turn)?;
        self.chores.extend(waiter.waker.take().map(Chore::Wake));
        Some(waiter)
    }
}
