//! The streams that hold a half-read frame, and so cannot free its block before they get more.
//!
//! ```text
//! AwaitsMemory --(found absent)--> AwaitsPeer
//!       |                              |
//!       +----------> Failing <---------+      woken, to drop its frame
//!                       |
//!                    Revoked                  not polled in time, so the queue moves it out
//! ```

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::mem;
use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use super::line::HolderId;
use crate::error::AllocError;

/// A half-read frame whose block the queue can take from a stream which nobody polls.
pub(crate) trait Revocable: Send + Sync {
    /// Frees the frame's block, unless its stream has taken it back. No lock of the pool is held.
    fn revoke(&self);
}

#[derive(Clone)]
pub(crate) struct Holding {
    /// The size of a block that nothing else refers to.
    pub(crate) bytes: usize,
    pub(crate) frame: Arc<dyn Revocable>,
    /// When the frame began, and when its last bytes came.
    pub(crate) began: Duration,
    pub(crate) heard: Duration,
}

pub(super) enum Status {
    AwaitsPeer,
    AwaitsMemory,
    Failing(AllocError),
    Revoked(AllocError),
}

pub(super) struct Holder {
    pub(super) holding: Holding,
    pub(super) status: Status,
    /// One that awaits memory is woken through the line.
    pub(super) waker: Option<Waker>,
}

/// The sums of the holdings, by status.
#[derive(Clone, Copy, Default)]
pub(super) struct Held {
    pub(super) awaiting_peer: usize,
    pub(super) awaiting_memory: usize,
    pub(super) failing: usize,
}

#[derive(Default)]
pub(super) struct Holders {
    last_id: HolderId,
    all: BTreeMap<HolderId, Holder>,
    pub(super) bytes: Held,
    /// How many await memory.
    pub(super) queued: usize,
    /// Those that await their peers.
    by_heard: BTreeSet<(Duration, HolderId)>,
    by_began: BTreeSet<(Duration, HolderId)>,
    /// When each was told to fail. Some have gone since.
    told: VecDeque<(Duration, HolderId)>,
}

impl Holders {
    pub(super) fn new_id(&mut self) -> HolderId {
        self.last_id.0 += 1;
        self.last_id
    }

    /// The ticket has no holder here at present.
    pub(super) fn insert(&mut self, id: HolderId, holder: Holder) {
        let holding = &holder.holding;
        match holder.status {
            Status::AwaitsPeer => {
                self.bytes.awaiting_peer += holding.bytes;
                self.by_heard.insert((holding.heard, id));
                self.by_began.insert((holding.began, id));
            }
            Status::AwaitsMemory => {
                self.bytes.awaiting_memory += holding.bytes;
                self.queued += 1;
            }
            Status::Failing(_) => self.bytes.failing += holding.bytes,
            Status::Revoked(_) => {}
        }
        let replaced = self.all.insert(id, holder);
        debug_assert!(replaced.is_none());
    }

    pub(super) fn remove(&mut self, id: HolderId) -> Option<Holder> {
        let holder = self.all.remove(&id)?;
        let holding = &holder.holding;
        match holder.status {
            Status::AwaitsPeer => {
                self.bytes.awaiting_peer -= holding.bytes;
                self.by_heard.remove(&(holding.heard, id));
                self.by_began.remove(&(holding.began, id));
            }
            Status::AwaitsMemory => {
                self.bytes.awaiting_memory -= holding.bytes;
                self.queued -= 1;
            }
            Status::Failing(_) => self.bytes.failing -= holding.bytes,
            Status::Revoked(_) => {}
        }
        Some(holder)
    }

    pub(super) fn bytes_of(&self, id: Option<HolderId>) -> usize {
        let holder = id.and_then(|id| self.all.get(&id));
        holder.map_or(0, |it| it.holding.bytes)
    }

    pub(super) fn failure(&self, id: HolderId) -> Option<&AllocError> {
        match &self.all.get(&id)?.status {
            Status::Failing(error) | Status::Revoked(error) => Some(error),
            _ => None,
        }
    }

    pub(super) fn silent_longest(&self) -> Option<(Duration, HolderId)> {
        self.by_heard.first().copied()
    }

    pub(super) fn oldest_frame(&self) -> Option<(Duration, HolderId)> {
        self.by_began.first().copied()
    }

    /// Its read has been cancelled, so it is as good as silent from `now` on.
    pub(super) fn mark_absent(&mut self, id: HolderId, now: Duration) {
        if let Some(mut holder) = self.remove(id) {
            if matches!(holder.status, Status::AwaitsMemory) {
                (holder.status, holder.holding.heard) = (Status::AwaitsPeer, now);
            }
            self.insert(id, holder);
        }
    }

    /// Returns the waker to call.
    pub(super) fn fail(&mut self, id: HolderId, error: AllocError, now: Duration) -> Option<Waker> {
        let mut holder = self.remove(id)?;
        holder.status = Status::Failing(error);
        let waker = holder.waker.take();
        self.insert(id, holder);
        self.told.push_back((now, id));
        waker
    }

    /// The holder that has been failing longest, and since when.
    pub(super) fn first_failing(&mut self) -> Option<(Duration, HolderId)> {
        loop {
            let &(told_at, id) = self.told.front()?;
            if matches!(
                self.all.get(&id).map(|it| &it.status),
                Some(Status::Failing(_))
            ) {
                return Some((told_at, id));
            }
            self.told.pop_front();
        }
    }

    /// Returns the frame to revoke.
    pub(super) fn revoke(&mut self, id: HolderId) -> Option<Arc<dyn Revocable>> {
        let mut holder = self.remove(id)?;
        holder.status = match mem::replace(&mut holder.status, Status::AwaitsPeer) {
            Status::Failing(error) => Status::Revoked(error),
            other => other,
        };
        let frame = holder.holding.frame.clone();
        self.insert(id, holder);
        Some(frame)
    }
}
