//! The state that a pool's handles, caches and blocks share.

#![forbid(unsafe_code)]

use std::sync::atomic::AtomicBool;
use std::time::Duration;

use crate::arena::{Arenas, Release, Sweep};
use crate::block::{self, Sites};
use crate::bookkeeping::SizeClasses;
use crate::cache::{Aging, CacheBounds, Caches, KeyLease, PoolKey};
use crate::limit::Waiters;
use crate::memory::Admission;
use crate::sync::{self, Mutex, Statistic};

pub(crate) type Header = block::Header<Allocator>;
pub(crate) type Block = block::Block<Allocator>;

/// A shorter epoch would keep the background thread busy.
const SHORTEST_EPOCH: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, Debug)]
pub(crate) struct Policy {
    pub(crate) cache: CacheBounds,
    /// What a call that cannot report failure gets at the limit.
    pub(crate) infallible: Admission,
    pub(crate) wipes: bool,
    pub(crate) grows_in_place: bool,
    pub(crate) sample_every: Option<usize>,
    /// Whether the pool may start and use the background thread.
    pub(crate) uses_thread: bool,
    pub(crate) stall_grace: Duration,
}

/// How far the pool is with ending an epoch.
///
/// ```text
/// Running --(the time comes)--> AgingCaches --> Releasing --> Running
/// ```
pub(super) enum Epoch {
    Running {
        until: Duration,
    },
    AgingCaches {
        started: Duration,
        aging: Aging<Allocator>,
    },
    Releasing {
        started: Duration,
        sweep: Sweep,
        leaves_work: bool,
    },
}

/// Lives until the last pool handle, thread cache and block have gone.
pub(crate) struct Allocator {
    pub(crate) arenas: Arenas,
    pub(crate) caches: Caches<Self>,
    pub(crate) waiters: Waiters,
    pub(crate) sites: Option<Sites>,
    pub(crate) policy: Policy,
    pub(crate) refusals: Statistic,
    pub(crate) overruns: Statistic,
    pub(super) epoch: Mutex<Epoch>,
    /// Held to count blocks, and by an epoch's end to move them. A block on its way from a cache
    /// to its arena would be counted as in use.
    pub(crate) census: Mutex<()>,
    /// Whether the end of an epoch is on the background thread's agenda. It publishes no data.
    pub(super) is_on_agenda: AtomicBool,
    pub(super) is_closed: AtomicBool,
    lease: KeyLease,
}

impl Allocator {
    pub(crate) fn new(lease: KeyLease, arenas: Arenas, policy: Policy) -> Self {
        let sees_every_block = policy.wipes || policy.sample_every.is_some();
        let until = sync::now().saturating_add(epoch_length(&arenas));
        Self {
            caches: Caches::new(&arenas, policy.cache, sees_every_block),
            arenas,
            waiters: Waiters::default(),
            sites: policy.sample_every.map(Sites::new),
            policy,
            refusals: Statistic::default(),
            overruns: Statistic::default(),
            epoch: Mutex::new(Epoch::Running { until }),
            census: Mutex::new(()),
            is_on_agenda: AtomicBool::new(false),
            is_closed: AtomicBool::new(false),
            lease,
        }
    }

    #[inline(always)]
    pub(crate) fn key(&self) -> PoolKey {
        self.lease.key()
    }

    #[inline]
    pub(crate) fn limit(&self) -> Option<usize> {
        self.arenas.common.budget.limit()
    }

    #[inline]
    pub(crate) fn has_waiters(&self) -> bool {
        self.limit().is_some() && self.waiters.count() > 0
    }

    #[inline]
    pub(crate) fn classes(&self) -> &SizeClasses {
        &self.arenas.common.classes
    }

    pub(super) fn epoch_length(&self) -> Duration {
        epoch_length(&self.arenas)
    }
}

fn epoch_length(arenas: &Arenas) -> Duration {
    match arenas.common.release {
        Release::After(delay) => delay.max(SHORTEST_EPOCH),
        Release::WholeChunks => Duration::MAX,
    }
}

impl AsRef<Arenas> for Allocator {
    #[inline]
    fn as_ref(&self) -> &Arenas {
        &self.arenas
    }
}

impl AsRef<Caches<Self>> for Allocator {
    #[inline]
    fn as_ref(&self) -> &Caches<Self> {
        &self.caches
    }
}
