//! The state that a pool's handles, caches and blocks share.

#![forbid(unsafe_code)]

use std::time::Duration;

use crossbeam_utils::CachePadded;

use super::depot::Depot;
use super::front::Signal;
use super::registry::Registry;
use super::sites::Sites;
use super::waiters::Waiters;
use super::{local, CacheBounds, KeyLease, PoolKey};
use crate::arena::{ArenaId, Arenas, Census, Release};
use crate::bookkeeping::{Idle, SizeClasses};
use crate::memory::Admission;
use crate::sync::{Mutex, Statistic};

/// A depot holds at most this many thread caches' worth of bytes.
const DEPOT_CACHES: usize = 4;
const SHORTEST_EPOCH: Duration = Duration::from_millis(1);

#[derive(Clone, Copy, Debug)]
pub(crate) struct Policy {
    pub(crate) cache: CacheBounds,
    /// What a call that cannot report failure gets at the limit.
    pub(crate) infallible: Admission,
    pub(crate) wipes: bool,
    pub(crate) grows_in_place: bool,
    pub(crate) sample_every: Option<usize>,
}

/// Lives until the last pool handle, thread cache and block have gone.
pub(crate) struct Store {
    pub(crate) key: PoolKey,
    pub(crate) arenas: Arenas,
    pub(crate) policy: Policy,
    pub(crate) sites: Option<Sites>,
    pub(crate) waiters: Waiters,
    pub(crate) refusals: Statistic,
    pub(crate) overruns: Statistic,
    pub(super) registry: Mutex<Registry>,
    /// By arena. None where they would never age, or could hide a block from a waiter.
    depots: Box<[CachePadded<Mutex<Depot>>]>,
    next_epoch: Mutex<Duration>,
    _lease: KeyLease,
}

impl Store {
    pub(crate) fn new(lease: KeyLease, arenas: Arenas, policy: Policy) -> Self {
        let supply = &arenas.supply;
        let has_depots = supply.budget.limit().is_none() && supply.release != Release::WholeChunks;
        let depot_bytes = policy.cache.bytes.saturating_mul(DEPOT_CACHES);
        let depot = |_| CachePadded::new(Mutex::new(Depot::new(depot_bytes)));
        Self {
            key: lease.key(),
            _lease: lease,
            policy,
            sites: policy.sample_every.map(Sites::new),
            waiters: Waiters::default(),
            refusals: Statistic::default(),
            overruns: Statistic::default(),
            registry: Mutex::new(Registry::new(arenas.ids().len())),
            depots: arenas.ids().filter(|_| has_depots).map(depot).collect(),
            next_epoch: Mutex::new(Duration::ZERO),
            arenas,
        }
    }

    #[inline]
    pub(super) fn classes(&self) -> &SizeClasses {
        &self.arenas.supply.classes
    }

    pub(super) fn depot(&self, arena: ArenaId) -> Option<&Mutex<Depot>> {
        self.depots.get(arena.index()).map(|depot| &**depot)
    }

    pub(crate) fn threads_in(&self, arena: ArenaId) -> usize {
        self.registry.lock().threads_in(arena)
    }

    /// The blocks in caches and depots. `served` counts cache hits.
    pub(crate) fn count_cached(&self) -> Census {
        let classes = self.classes();
        let mut census = self.registry.lock().count_cached(classes);
        for depot in &self.depots {
            depot.lock().count_cached(classes, &mut census);
        }
        census
    }

    /// If the epoch is over, gives back what lay idle through it. Returns when the next one ends.
    pub(crate) fn advance_epoch(&self, now: Duration) -> Duration {
        let Release::After(delay) = self.arenas.supply.release else {
            return Duration::MAX;
        };
        let mut next_epoch = self.next_epoch.lock();
        if now < *next_epoch {
            return *next_epoch;
        }
        let end = now.saturating_add(delay.max(SHORTEST_EPOCH));
        *next_epoch = end;
        drop(next_epoch);
        self.release(Idle::Aged);
        end
    }

    pub(crate) fn trim(&self) {
        self.signal_caches(Signal::Empty);
        self.release(Idle::All);
    }

    /// Called when the last handle to the pool is dropped.
    pub(crate) fn close(&self) {
        self.arenas.supply.abandon();
        self.signal_caches(Signal::Close);
        for depot in &self.depots {
            depot.lock().close();
        }
        self.arenas.release(Idle::All);
    }

    fn signal_caches(&self, signal: Signal) {
        let mut registry = self.registry.lock();
        registry.signal_all(signal);
        registry.empty_reachable_caches(self.classes());
        drop(registry);
        local::heed_signal(self);
    }

    fn release(&self, which: Idle) {
        for depot in &self.depots {
            depot.lock().release(which);
        }
        self.arenas.release(which);
    }
}
