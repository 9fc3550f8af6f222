//! The threads that use a pool, and the arena that each is bound to.

#![forbid(unsafe_code)]

use slab::Slab;

use super::bins::Bins;
use super::front::{Front, Signal};
use crate::arena::{ArenaId, Census};
use crate::bookkeeping::SizeClasses;
use crate::sync::{Arc, Mutex};

#[derive(Clone, Copy, Debug)]
pub(super) struct Membership {
    key: usize,
    pub(super) arena: ArenaId,
}

pub(super) struct Member {
    pub(super) front: Arc<Front>,
    /// In a pool with a limit, any thread can empty any cache.
    pub(super) bins: Option<Arc<Mutex<Bins>>>,
}

pub(super) struct Registry {
    members: Slab<Member>,
    threads_by_arena: Box<[usize]>,
    /// The hits of threads that have left.
    departed: Census,
    closed: bool,
}

impl Registry {
    pub(super) fn new(arenas: usize) -> Self {
        Self {
            members: Slab::new(),
            threads_by_arena: vec![0; arenas].into(),
            departed: Census::default(),
            closed: false,
        }
    }

    /// Binds a thread to the arena that has the fewest. A dropped pool takes no new threads.
    pub(super) fn join(&mut self, member: Member) -> Option<Membership> {
        if self.closed {
            return None;
        }
        let arenas = self.threads_by_arena.iter_mut().zip(0..);
        let (threads, index) = arenas.min_by_key(|(threads, _)| **threads)?;
        *threads += 1;
        Some(Membership {
            key: self.members.insert(member),
            arena: ArenaId(index),
        })
    }

    /// The member's cache is empty by now.
    pub(super) fn leave(&mut self, membership: Membership, classes: &SizeClasses) {
        self.threads_by_arena[membership.arena.index()] -= 1;
        let member = self.members.remove(membership.key);
        member.front.count_cached(classes, &mut self.departed);
    }

    pub(super) fn signal_all(&mut self, signal: Signal) {
        self.closed |= signal == Signal::Close;
        for (_, member) in &self.members {
            member.front.send(signal);
        }
    }

    pub(super) fn empty_reachable_caches(&self, classes: &SizeClasses) {
        for bins in self.members.iter().filter_map(|it| it.1.bins.as_ref()) {
            bins.lock().empty(classes);
        }
    }

    pub(super) fn threads_in(&self, arena: ArenaId) -> usize {
        self.threads_by_arena[arena.index()]
    }

    pub(super) fn count_cached(&self, classes: &SizeClasses) -> Census {
        let mut census = self.departed;
        for (_, member) in &self.members {
            member.front.count_cached(classes, &mut census);
        }
        census
    }
}
