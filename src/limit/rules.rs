//! What the queue does when its first waiter does not fit.
//!
//! Each rule makes at most one change and says whether it did. The queue then tries the first
//! waiter again, so no more is given up than that waiter needs.

use std::cmp::Reverse;
use std::mem;
use std::time::Duration;

use super::line::{HolderId, Place, TaskId, Turn, WaiterKind};
use super::state::{Chore, Front, State};
use super::time::{Clock, LONG_WAIT, TIME_TO_ANSWER};
use super::{LimitedMemory, LimitedPool};
use crate::error::{Cause, Stall};

/// Calls that do not wait may pass a new first waiter by this part of the limit.
const FIRST_ALLOWANCE: usize = 16;
/// A waiter that has been passed by this many times the limit is not going to fit.
const HOPELESS_AFTER: usize = 3;

/// One look at a queue.
pub(super) struct Review<'a, P> {
    pub(super) state: &'a mut State,
    pub(super) pool: &'a P,
    pub(super) clock: Clock,
}

/// The first waiter and its surroundings.
struct Blocked {
    first: Place,
    kind: WaiterKind,
    in_use: usize,
    /// Whether half-read frames are what is in the way.
    is_crowded: bool,
    /// How long to bear with holders that are not silent.
    patience: Duration,
}

impl<P: LimitedPool> Review<'_, P> {
    /// Serves the first waiter or applies a rule. `may_have_room` is false if nothing has been
    /// freed since the last look.
    pub(super) fn step(&mut self, may_have_room: bool) -> bool {
        let now = self.clock.now;
        let Some(Place { turn, misses, .. }) = self.state.line.first().map(|it| it.place) else {
            return self.take_back_lapsed_grant();
        };
        let is_new = (turn, misses) != self.state.front.waiter;
        if is_new {
            self.state.front = Front {
                waiter: (turn, misses),
                since: now,
                allowance: self.pool.limit_bytes() / FIRST_ALLOWANCE,
                least_in_use: usize::MAX,
                ..Front::default()
            };
        }
        if (is_new || may_have_room) && self.state.try_serve(self.pool, turn, now) {
            return true;
        }
        self.revoke_overdue_frames();
        self.take_back_lapsed_grant()
            || self.survey().is_some_and(|blocked| {
                self.fail_a_holder(&blocked) || self.let_others_pass(&blocked)
            })
    }

    /// A waiter that is being polled is certainly there, while a stream that has not collected its
    /// block may have been cancelled. So the first in line, or one of the same task, may have it.
    pub(super) fn take_doubtful_grants(&mut self, place: Place, task: TaskId) -> bool {
        let state = &mut *self.state;
        let is_first = state
            .line
            .first()
            .is_some_and(|it| it.place.turn == place.turn);
        let grants = state.line.doubtful_grants();
        let (turns, sizes): (Vec<Turn>, Vec<usize>) = grants
            .filter(|(waiter, _)| is_first || waiter.task == task)
            .map(|(waiter, bytes)| (waiter.place.turn, bytes))
            .unzip();
        let left = || (self.pool.taken_bytes()).saturating_sub(sizes.iter().sum());
        if turns.is_empty() || !self.pool.could_fit(place.size, left()) {
            return false;
        }
        for turn in turns {
            state.mark_absent(self.pool, turn, self.clock.now);
            if state.try_serve(self.pool, place.turn, self.clock.now) {
                break;
            }
        }
        true
    }

    fn survey(&mut self) -> Option<Blocked> {
        let State {
            line,
            holders,
            front,
            ..
        } = &mut *self.state;
        let (first, in_use) = (line.first()?, self.pool.taken_bytes());
        if in_use < front.least_in_use {
            (front.least_in_use, front.gained_at) = (in_use, self.clock.now);
        }
        let held =
            holders.bytes.awaiting_peer + holders.bytes.awaiting_memory + holders.bytes.failing;
        let is_crowded =
            held >= in_use - in_use / 4 || !self.pool.could_fit(first.place.size, held);
        let graces = if is_crowded { 1 } else { LONG_WAIT };
        Some(Blocked {
            first: first.place,
            kind: first.kind,
            in_use,
            is_crowded,
            patience: self.pool.stall_grace().saturating_mul(graces),
        })
    }

    fn take_back_lapsed_grant(&mut self) -> bool {
        match self.state.line.next_lapse() {
            Some((at, turn)) if self.clock.has_run_out(at, Duration::ZERO) => {
                self.go_on_without(turn)
            }
            _ => false,
        }
    }

    fn go_on_without(&mut self, turn: Turn) -> bool {
        self.state.mark_absent(self.pool, turn, self.clock.now);
        let State { line, chores, .. } = &mut *self.state;
        chores.extend(line.call_all(self.clock.now).map(Chore::Wake));
        true
    }

    fn revoke_overdue_frames(&mut self) {
        while let Some((told_at, id)) = self.state.holders.first_failing() {
            if !self.clock.has_run_out(told_at, TIME_TO_ANSWER) {
                break;
            }
            if let Some(frame) = self.state.holders.revoke(id) {
                self.state.revoking += 1;
                self.state.chores.push_back(Chore::Revoke(frame));
            }
        }
    }

    fn fail_a_holder(&mut self, blocked: &Blocked) -> bool {
        // Something is about to move, and may be all that was needed.
        if self.state.line.next_lapse().is_some() || self.state.revoking > 0 {
            return false;
        }
        // Silent holders fail together, as many as all the waiters need. Others fail one by one.
        let failing = self.state.holders.bytes.failing;
        (failing < self.state.line.wanted_bytes() && self.fail_silent_holder(blocked))
            || (failing == 0 && (self.fail_slow_holder(blocked) || self.break_deadlock(blocked)))
    }

    fn fail_silent_holder(&mut self, blocked: &Blocked) -> bool {
        let silent = self.state.holders.silent_longest();
        let Some((heard, id)) = silent.filter(|_| blocked.is_crowded) else {
            return false;
        };
        self.clock.has_run_out(heard, self.pool.stall_grace())
            && self.fail_for_peer(id, Stall::Silent)
    }

    /// For peers that trickle, and for silent ones beside memory that the program keeps.
    fn fail_slow_holder(&mut self, blocked: &Blocked) -> bool {
        let Some((began, id)) = self.state.holders.oldest_frame() else {
            return false;
        };
        let long_wait = self.pool.stall_grace().saturating_mul(LONG_WAIT);
        (blocked.is_crowded || self.peers_are_in_the_way(blocked))
            && self.clock.has_passed(began, long_wait)
            && self.clock.has_passed(blocked.first.since, blocked.patience)
            && self.fail_for_peer(id, Stall::Slow)
    }

    /// Whether the first waiter would fit without the frames that await their peers.
    fn peers_are_in_the_way(&self, blocked: &Blocked) -> bool {
        let held = self.state.holders.bytes.awaiting_peer;
        held > 0 && (self.pool).could_fit(blocked.first.size, blocked.in_use.saturating_sub(held))
    }

    fn fail_for_peer(&mut self, id: HolderId, stall: Stall) -> bool {
        let bytes = self.state.holders.bytes_of(Some(id));
        let cause = Cause::Stalled(stall, self.pool.occupancy());
        (self.state).fail_holder(id, self.pool.refuse_for(bytes, cause), self.clock.now);
        true
    }

    /// Holders that wait for memory may be waiting for each other.
    fn break_deadlock(&mut self, blocked: &Blocked) -> bool {
        let (held, now) = (self.state.holders.bytes.awaiting_memory, self.clock.now);
        let is_certain = held > 0 && held >= blocked.in_use;
        let is_likely = held > blocked.in_use / 2
            && self.state.holders.queued > 1
            && !(blocked.is_crowded && self.peers_are_in_the_way(blocked));
        let front = &mut self.state.front;
        front.deadlock_since = is_likely.then(|| front.deadlock_since.unwrap_or(now));
        let since = front.deadlock_since.map(|it| it.max(front.gained_at));
        if !(is_certain || since.is_some_and(|it| self.clock.has_passed(it, blocked.patience))) {
            return false;
        }
        // The count may include a free that the last attempt came too early for.
        if self.state.try_serve(self.pool, blocked.first.turn, now) {
            return true;
        }
        let State { line, holders, .. } = &*self.state;
        let queued = || {
            (line
                .iter()
                .map(|it| (it.place, holders.bytes_of(it.holder))))
            .filter(|it| it.1 > 0)
        };
        let modest = queued().min_by_key(|(place, _)| place.size);
        let largest = queued().min_by_key(|&(_, bytes)| Reverse(bytes));
        let Some(((modest, _), (largest, bytes))) = modest.zip(largest) else {
            return false;
        };
        // One that can go on may finish its frame, and free more than it takes.
        if self.pass(modest) {
            return true;
        }
        if bytes >= blocked.in_use {
            let cause = Cause::NeverFits(self.pool.occupancy());
            (self.state).refuse(largest.turn, self.pool.refuse_for(largest.size, cause));
        } else {
            let cause = Cause::Stalled(Stall::Deadlock, self.pool.occupancy());
            self.state.fail_waiter(self.pool, largest.turn, cause, now);
        }
        true
    }

    fn pass(&mut self, place: Place) -> bool {
        let has_passed = self.state.try_serve(self.pool, place.turn, self.clock.now);
        if has_passed {
            self.state.front.passed = self.state.front.passed.saturating_add(place.size);
        }
        has_passed
    }

    fn is_hopeless(&self) -> bool {
        self.state.front.passed / HOPELESS_AFTER >= self.pool.limit_bytes()
    }

    /// The program may free nothing until a later request has been served.
    fn let_others_pass(&mut self, blocked: &Blocked) -> bool {
        let (grace, now) = (self.pool.stall_grace(), self.clock.now);
        let (is_hopeless, front) = (self.is_hopeless(), &self.state.front);
        let may_fail = blocked.kind != WaiterKind::Stream;
        if is_hopeless
            && may_fail
            && (self.clock).has_passed(front.since, grace.saturating_mul(LONG_WAIT))
        {
            let cause = Cause::Overtaken(self.pool.occupancy());
            self.state
                .fail_waiter(self.pool, blocked.first.turn, cause, now);
            return true;
        }
        let smaller = self.state.line.smallest().filter(|it| {
            it.size < blocked.first.size && self.pool.might_fit(it.size, blocked.in_use)
        });
        if front.reopened_at.is_some() && front.passed < front.allowance {
            return smaller.is_some_and(|place| self.pass(place));
        }
        if smaller.is_none() && !front.has_turned_away {
            return false;
        }
        let quiet_since = front.gained_at.max(front.reopened_at.unwrap_or_default());
        if self.clock.has_passed(quiet_since, grace) {
            let front = &mut self.state.front;
            front.allowance = front.passed.saturating_add(self.pool.limit_bytes());
            (front.reopened_at, front.has_turned_away) = (Some(now), false);
            return true;
        }
        blocked.kind != WaiterKind::Future && self.call_first(blocked.first.turn)
    }

    /// Asks a stream that holds others back to show that its read has not been cancelled.
    fn call_first(&mut self, turn: Turn) -> bool {
        let Some(first) = self.state.line.get_mut(turn) else {
            return false;
        };
        let time = first.time_to_answer();
        // With no timer there may be no later chance.
        let is_first_chance =
            !mem::replace(&mut self.state.front.was_called, true) && !self.pool.has_timer();
        if first.called_at.is_none()
            && (is_first_chance || self.clock.has_passed(first.polled_at, time))
        {
            first.called_at = Some(self.clock.now);
            self.state
                .chores
                .extend(first.waker.take().map(Chore::Wake));
        }
        let is_absent = first
            .called_at
            .is_some_and(|at| self.clock.has_run_out(at, time));
        is_absent && self.go_on_without(turn)
    }
}
