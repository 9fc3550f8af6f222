//! The waiters, in order of arrival.
//!
//! ```text
//!          +--> granted --> collected
//! waiting -+       |
//!    ^     +--> refused --> collected
//!    |     |       |
//!    |     +-------+--> absent: woken, and not polled in time. Only its ticket remembers it.
//!    +---------------------+   Its next poll puts it back at the same turn.
//! ```

use std::collections::{BTreeMap, BTreeSet};
use std::task::Waker;
use std::time::Duration;

use super::time::TIME_TO_ANSWER;
use crate::arena::{ArenaId, Placement};
use crate::error::AllocError;

/// A stream's time to answer doubles with each miss, this many times.
const MOST_DOUBLINGS: u32 = 6;
/// A future that is cancelled is dropped, so one that does not answer is most likely just late.
const FUTURE_DOUBLINGS: u32 = 4;
/// After so many misses, a stream's grant is its own until its time is up.
const MISSES_UNTIL_FIRM: u32 = 2;

/// A place in the order of arrival.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Turn(u64);

/// Names one holding of a half-read frame. None is used twice.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct HolderId(pub(super) u64);

/// Equal for two wakers of one task. It is only a hint.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct TaskId(usize);

impl TaskId {
    pub(super) fn of(waker: &Waker) -> Self {
        Self(waker.data().addr())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum WaiterKind {
    /// It leaves the queue when it is cancelled.
    Future,
    /// The queue cannot see that its read has been cancelled. It never fails for others' sake.
    Stream,
    /// A stream that may fail: it has part of a frame already, or loses only one datagram.
    FallibleStream,
}

/// What a waiter keeps while it is absent.
#[derive(Clone, Copy, Debug)]
pub(super) struct Place {
    pub(super) turn: Turn,
    pub(super) size: usize,
    pub(super) since: Duration,
    /// How often it has been found absent.
    pub(super) misses: u32,
}

pub(super) struct Waiter {
    pub(super) place: Place,
    pub(super) arena: ArenaId,
    pub(super) kind: WaiterKind,
    pub(super) holder: Option<HolderId>,
    pub(super) task: TaskId,
    /// Taken by the first wake-up after a poll.
    pub(super) waker: Option<Waker>,
    pub(super) polled_at: Duration,
    /// When it was woken to show that it is still there, if it has not been polled since.
    pub(super) called_at: Option<Duration>,
}

impl Waiter {
    pub(super) fn time_to_answer(&self) -> Duration {
        let head_start = match self.kind {
            WaiterKind::Future => FUTURE_DOUBLINGS,
            _ => 0,
        };
        TIME_TO_ANSWER * (1 << (self.place.misses.saturating_add(head_start)).min(MOST_DOUBLINGS))
    }
}

struct Grant {
    waiter: Waiter,
    placement: Placement,
    lapses_at: Duration,
}

#[derive(Default)]
pub(super) struct Line {
    last_turn: Turn,
    waiting: BTreeMap<Turn, Waiter>,
    by_size: BTreeSet<(usize, Turn)>,
    /// The sum of the sizes in `waiting`, which can be more than a `usize` holds.
    wanted: u128,
    granted: BTreeMap<Turn, Grant>,
    by_lapse: BTreeSet<(Duration, Turn)>,
    refused: BTreeMap<Turn, AllocError>,
    /// Later turns have not been part of a [`call_all`](Self::call_all).
    all_called_to: Turn,
}

impl Line {
    pub(super) fn new_turn(&mut self) -> Turn {
        self.last_turn.0 += 1;
        self.last_turn
    }

    pub(super) fn len(&self) -> usize {
        self.waiting.len()
    }

    pub(super) fn wanted_bytes(&self) -> usize {
        self.wanted.try_into().unwrap_or(usize::MAX)
    }

    pub(super) fn first(&self) -> Option<&Waiter> {
        self.waiting.values().next()
    }

    pub(super) fn smallest(&self) -> Option<Place> {
        let (_, turn) = self.by_size.first()?;
        Some(self.waiting[turn].place)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Waiter> {
        self.waiting.values()
    }

    pub(super) fn get_mut(&mut self, turn: Turn) -> Option<&mut Waiter> {
        self.waiting.get_mut(&turn)
    }

    pub(super) fn insert(&mut self, waiter: Waiter) {
        let Place { turn, size, .. } = waiter.place;
        self.by_size.insert((size, turn));
        self.wanted += size as u128;
        self.waiting.insert(turn, waiter);
    }

    pub(super) fn remove(&mut self, turn: Turn) -> Option<Waiter> {
        let waiter = self.waiting.remove(&turn)?;
        self.by_size.remove(&(waiter.place.size, turn));
        self.wanted -= waiter.place.size as u128;
        Some(waiter)
    }

    /// Sets a block aside for a waiter that has been removed and woken.
    pub(super) fn grant(&mut self, waiter: Waiter, placement: Placement, now: Duration) {
        let turn = waiter.place.turn;
        let lapses_at = waiter.called_at.unwrap_or(now) + waiter.time_to_answer();
        self.by_lapse.insert((lapses_at, turn));
        let grant = Grant {
            waiter,
            placement,
            lapses_at,
        };
        self.granted.insert(turn, grant);
    }

    pub(super) fn refuse(&mut self, turn: Turn, error: AllocError) {
        self.refused.insert(turn, error);
    }

    pub(super) fn take_grant(&mut self, turn: Turn) -> Option<(Waiter, Placement)> {
        let grant = self.granted.remove(&turn)?;
        self.by_lapse.remove(&(grant.lapses_at, turn));
        Some((grant.waiter, grant.placement))
    }

    pub(super) fn take_answer(&mut self, turn: Turn) -> Option<Result<Placement, AllocError>> {
        match self.take_grant(turn) {
            Some((_, placement)) => Some(Ok(placement)),
            None => self.refused.remove(&turn).map(Err),
        }
    }

    /// The uncollected grant that lapses first, and when.
    pub(super) fn next_lapse(&self) -> Option<(Duration, Turn)> {
        self.by_lapse.first().copied()
    }

    /// The oldest grants, with their bytes, that may have gone to a cancelled read.
    pub(super) fn doubtful_grants(&self) -> impl Iterator<Item = (&Waiter, usize)> {
        let oldest = self.granted.values().take(16);
        (oldest.map(|grant| (&grant.waiter, grant.placement.span().len())))
            .filter(|(it, _)| it.kind != WaiterKind::Future && it.place.misses < MISSES_UNTIL_FIRM)
    }

    /// Calls each waiting stream, once in its wait, so that many cancelled reads cost the others
    /// one delay and not one each.
    pub(super) fn call_all(&mut self, now: Duration) -> impl Iterator<Item = Waker> + '_ {
        let from = Turn(std::mem::replace(&mut self.all_called_to, self.last_turn).0 + 1);
        let waiters = self.waiting.range_mut(from..).map(|(_, waiter)| waiter);
        (waiters.filter(|it| it.kind != WaiterKind::Future)).filter_map(move |waiter| {
            waiter.called_at.get_or_insert(now);
            waiter.waker.take()
        })
    }

    pub(super) fn take_wakers(&mut self) -> impl Iterator<Item = Waker> + '_ {
        self.waiting.values_mut().filter_map(|it| it.waker.take())
    }
}
