//! All the caches of a pool, as the threads that do not own them see them.

use slab::Slab;

use super::contents::{Chore, Rules};
use super::depot::Depots;
use super::thread_cache::{IfBusy, ThreadCache};
use super::CacheBounds;
use crate::arena::{ArenaId, Arenas, Census, Progress, Release};
use crate::bookkeeping::{Idle, SizeClasses, Spacing};
use crate::sync::{barrier, Arc, AtomicBool, Mutex, Ordering::Relaxed};

/// A depot holds at most this many thread caches' worth of bytes.
const DEPOT_CACHES: usize = 4;

/// A cache's entry among the members.
#[derive(Clone, Copy, Debug)]
pub(super) struct Membership {
    key: usize,
    pub(super) arena: ArenaId,
}

struct Members<P> {
    caches: Slab<Arc<ThreadCache<P>>>,
    threads_by_arena: Box<[u32]>,
    /// The hits of threads that have left.
    departed: Census,
    is_closed: bool,
}

pub(crate) struct Caches<P> {
    pub(super) rules: Rules<P>,
    /// The fast path knows only the fine classes, and does nothing but move a block.
    pub(super) has_fast_path: bool,
    /// While this is set, nothing enters or leaves a cache but to its arena. Each cache's lock
    /// orders it: the setter takes them all, and an owner reads it under its own.
    is_suspended: AtomicBool,
    members: Mutex<Members<P>>,
}

impl<P: AsRef<Arenas>> Caches<P> {
    /// With `sees_every_block`, every allocation and free takes the slow path.
    pub(crate) fn new(arenas: &Arenas, bounds: CacheBounds, sees_every_block: bool) -> Self {
        let count = arenas.ids().len();
        // Blocks in a depot leave by age, so a pool that has no epochs has no depots.
        let depots = if arenas.common.release == Release::WholeChunks {
            0
        } else {
            count
        };
        Self {
            rules: Rules {
                bounds,
                depots: Depots::new(depots, bounds.bytes.saturating_mul(DEPOT_CACHES)),
            },
            has_fast_path: arenas.common.classes.spacing() == Spacing::Fine && !sees_every_block,
            is_suspended: AtomicBool::new(false),
            members: Mutex::new(Members {
                caches: Slab::new(),
                threads_by_arena: vec![0; count].into(),
                departed: Census::default(),
                is_closed: false,
            }),
        }
    }

    /// Makes a cache, bound to the arena that has the fewest. A closed set takes no more.
    pub(super) fn join(&self) -> Option<(Arc<ThreadCache<P>>, Membership)> {
        let mut members = self.members.lock();
        if members.is_closed {
            return None;
        }
        let arenas = members.threads_by_arena.iter_mut().zip(0..);
        let (threads, index) = arenas.min_by_key(|(threads, _)| **threads)?;
        *threads += 1;
        let arena = ArenaId(index);
        let cache = Arc::new(ThreadCache::new(arena, self.rules.bounds.bytes));
        let key = members.caches.insert(Arc::clone(&cache));
        Some((cache, Membership { key, arena }))
    }

    /// The member's cache is empty by now.
    pub(super) fn leave(&self, membership: Membership, classes: &SizeClasses) {
        let mut members = self.members.lock();
        members.threads_by_arena[membership.arena.index()] -= 1;
        let cache = members.caches.remove(membership.key);
        cache.count_cached(classes, &mut members.departed);
    }

    #[inline]
    pub(super) fn is_suspended(&self) -> bool {
        self.is_suspended.load(Relaxed)
    }

    /// Returns every cached block to its arena, and caches no more until [`resume`](Self::resume).
    /// Calls to the two are not concurrent.
    pub(crate) fn suspend(&self, classes: &SizeClasses) {
        self.is_suspended.store(true, Relaxed);
        self.close_gates_and_empty(classes);
    }

    pub(crate) fn resume(&self) {
        self.is_suspended.store(false, Relaxed);
    }

    /// Returns every cached block to its arena, and sends each thread's next call down the slow
    /// path.
    pub(crate) fn close_gates_and_empty(&self, classes: &SizeClasses) {
        self.finish(self.members(|_| true), Chore::Empty, classes);
    }

    /// Returns every cached block to its arena, and leaves the threads that have none alone.
    pub(crate) fn empty(&self, classes: &SizeClasses) {
        let holding = self.members(ThreadCache::holds_blocks);
        self.finish(holding, Chore::Empty, classes);
    }

    /// Empties everything for good. A block holds its pool alive, so none may stay.
    pub(crate) fn close(&self, classes: &SizeClasses) {
        self.members.lock().is_closed = true;
        self.finish(self.members(|_| true), Chore::Retire, classes);
    }

    pub(crate) fn threads_in(&self, arena: ArenaId) -> usize {
        self.members.lock().threads_by_arena[arena.index()] as usize
    }

    /// The bytes in caches and depots. It takes time for each thread, and no cache's lock.
    pub(crate) fn bytes(&self) -> usize {
        let members = self.members.lock();
        let bytes = members.caches.iter().map(|(_, cache)| cache.bytes());
        bytes.fold(self.rules.depots.bytes(), usize::saturating_add)
    }

    /// The blocks in caches and depots. `served` counts cache hits.
    pub(crate) fn count_cached(&self, classes: &SizeClasses) -> Census {
        let members = self.members.lock();
        let mut census = members.departed;
        for (_, cache) in &members.caches {
            cache.count_cached(classes, &mut census);
        }
        drop(members);
        self.rules.depots.count_cached(classes, &mut census);
        census
    }

    fn members(&self, is_wanted: fn(&ThreadCache<P>) -> bool) -> Vec<Arc<ThreadCache<P>>> {
        let all = self
            .members
            .lock()
            .caches
            .iter()
            .map(|it| Arc::clone(it.1))
            .collect();
        let mut wanted: Vec<Arc<ThreadCache<P>>> = all;
        wanted.retain(|cache| cache.has_owner() && is_wanted(cache));
        wanted
    }

    fn finish(&self, caches: Vec<Arc<ThreadCache<P>>>, chore: Chore, classes: &SizeClasses) {
        assign_all(&caches, chore);
        for cache in caches {
            while cache.visit(&self.rules, classes, IfBusy::Wait) {}
        }
        let depots = &self.rules.depots;
        for index in 0..depots.count() {
            while depots.release_step(index, classes, Idle::All) == Progress::Unfinished {}
        }
    }
}

/// One heavy fence serves them all. If the system refuses it, each open cache is left to its
/// owner, who does the chore at its next call and from then on uses the lock.
fn assign_all<P>(caches: &[Arc<ThreadCache<P>>], chore: Chore) {
    let assign = |cache| Some((cache, ThreadCache::assign(cache, chore)?));
    let closing: Vec<_> = caches
        .iter()
        .map(|cache| &**cache)
        .filter_map(assign)
        .collect();
    if !closing.is_empty() && barrier::heavy() {
        for (cache, closure) in closing {
            // SAFETY: the fence came after the closure, and worked.
            unsafe { cache.confirm_fence(closure) };
        }
    }
}

/// The end of an epoch in every cache and depot, in steps of bounded cost.
pub(crate) struct Aging<P> {
    unvisited: Vec<Arc<ThreadCache<P>>>,
    next_depot: usize,
    leaves_work: bool,
}

impl<P: AsRef<Arenas>> Aging<P> {
    /// Closes every gate, so a thread that calls the pool after this is noticed in the slow path.
    pub(crate) fn start(caches: &Caches<P>) -> Self {
        let unvisited = caches.members(|cache| !cache.is_dormant());
        assign_all(&unvisited, Chore::EndEpoch);
        Self {
            unvisited,
            next_depot: 0,
            leaves_work: false,
        }
    }

    pub(crate) fn step(&mut self, caches: &Caches<P>, classes: &SizeClasses) -> Progress {
        if let Some(cache) = self.unvisited.last() {
            if !cache.visit(&caches.rules, classes, IfBusy::Leave) {
                // Where the fence is refused, coming back would find the same.
                self.leaves_work |= !cache.is_dormant() && cache.can_be_visited();
                self.unvisited.pop();
            }
            return Progress::Unfinished;
        }
        let depots = &caches.rules.depots;
        while self.next_depot < depots.count() {
            match depots.release_step(self.next_depot, classes, Idle::Aged) {
                Progress::Unfinished => return Progress::Unfinished,
                Progress::Finished { leaves_work } => self.leaves_work |= leaves_work,
            }
            self.next_depot += 1;
        }
        Progress::Finished {
            leaves_work: self.leaves_work,
        }
    }
}
