//! One thread's cache for one pool, and the upkeep that its calls pay for.

#![forbid(unsafe_code)]

use std::cell::RefCell;
use std::time::Duration;

use super::bins::Bins;
use super::front::{Front, Signal};
use super::registry::{Member, Membership};
use super::{local, Block, Store};
use crate::arena::ArenaId;
use crate::bookkeeping::{Class, Idle, Shape, Spacing};
use crate::sync::{self, Arc, Mutex};

/// Calls between looks at the clock. A thread counts as quiet when that many took `QUIET_TIME`.
const BUSY_CALLS: u16 = 128;
const QUIET_CALLS: u16 = 2;
const QUIET_TIME: Duration = Duration::from_millis(1);
const CALLS_PER_SWEEP: u16 = 8192;

#[derive(Default)]
struct Schedule {
    calls_per_tick: u16,
    calls_since_sweep: u16,
    last_tick: Duration,
    next_epoch: Duration,
}

enum Keeping {
    Private(Box<RefCell<Bins>>),
    /// In a pool with a limit, which has no fast path.
    Shared(Arc<Mutex<Bins>>),
}

pub(super) struct ThreadCache {
    pub(super) front: Arc<Front>,
    bins: Keeping,
    schedule: RefCell<Schedule>,
    membership: Membership,
    pub(super) store: Arc<Store>,
}

impl ThreadCache {
    /// `None` if the pool has been dropped.
    pub(super) fn new(store: &Arc<Store>) -> Option<Self> {
        let supply = &store.arenas.supply;
        let is_shared = supply.budget.limit().is_some();
        // The fast path knows only the fine classes, and does nothing but move a block.
        let is_fast = !is_shared
            && supply.classes.spacing() == Spacing::Fine
            && !store.policy.wipes
            && store.sites.is_none();
        let (front, access) = Front::new(
            is_fast.then_some(store.key),
            supply.classes.align_mask(),
            store.policy.cache.bytes,
        );
        let bins = Bins::new(access);
        let (bins, reachable) = if is_shared {
            let bins = Arc::new(Mutex::new(bins));
            (Keeping::Shared(Arc::clone(&bins)), Some(bins))
        } else {
            (Keeping::Private(Box::new(RefCell::new(bins))), None)
        };
        let membership = store.registry.lock().join(Member {
            front: Arc::clone(&front),
            bins: reachable,
        })?;
        Some(Self {
            front,
            bins,
            schedule: RefCell::default(),
            membership,
            store: Arc::clone(store),
        })
    }

    pub(super) fn arena(&self) -> ArenaId {
        self.membership.arena
    }

    #[inline]
    pub(super) fn take(&self, shape: &Shape) -> Option<Block> {
        self.with_bins(|bins| {
            (bins.stacks.pop(shape.class)).or_else(|| bins.refill(&self.store, self.arena(), shape))
        })
    }

    #[inline]
    pub(super) fn put(&self, shape: &Shape, block: Block) {
        let overflowed = self.with_bins(|bins| {
            let refused = bins.stacks.push(block).err();
            refused.map(|block| bins.overflow(&self.store, self.arena(), shape, block))
        });
        // A thread that only frees has upkeep to do as well.
        if overflowed.is_some() {
            self.count_call();
        }
    }

    pub(super) fn take_spare_header(&self) -> Option<Block> {
        self.with_bins(|bins| bins.stacks.pop(Class::EMPTY))
    }

    /// Frees a block without caching its memory.
    pub(super) fn free(&self, block: Block) {
        self.with_bins(|bins| bins.free(block));
        self.count_call();
    }

    /// Does what other threads have asked, and says whether the pool is still there.
    #[inline]
    pub(super) fn heed_signal(&self) -> bool {
        self.front.signal().is_none_or(|signal| self.obey(signal))
    }

    #[cold]
    fn obey(&self, signal: Signal) -> bool {
        if signal == Signal::Empty {
            self.front.acknowledge_empty();
            self.with_bins(|bins| bins.empty(self.store.classes()));
            self.store.arenas.release(Idle::All);
        }
        signal != Signal::Close
    }

    pub(super) fn is_closed(&self) -> bool {
        self.front.signal() == Some(Signal::Close)
    }

    #[inline]
    pub(super) fn count_call(&self) {
        if self.front.count_call() {
            self.tick();
        }
    }

    #[inline(never)]
    fn tick(&self) {
        let now = sync::now();
        let mut schedule = self.schedule.borrow_mut();
        schedule.calls_since_sweep += schedule.calls_per_tick;
        let is_quiet = now.saturating_sub(schedule.last_tick) > QUIET_TIME;
        schedule.calls_per_tick = if is_quiet { QUIET_CALLS } else { BUSY_CALLS };
        schedule.last_tick = now;
        self.front.postpone(schedule.calls_per_tick - 1);

        let classes = self.store.classes();
        if schedule.calls_since_sweep >= CALLS_PER_SWEEP {
            schedule.calls_since_sweep = 0;
            self.with_bins(|bins| bins.sweep(classes));
        }
        if now >= schedule.next_epoch {
            self.with_bins(|bins| bins.end_epoch(classes));
            schedule.next_epoch = self.store.advance_epoch(now);
            local::drop_closed();
        }
    }

    #[inline(always)]
    fn with_bins<R>(&self, action: impl FnOnce(&mut Bins) -> R) -> R {
        let (mut borrowed, mut locked);
        action(match &self.bins {
            Keeping::Private(bins) => {
                borrowed = bins.borrow_mut();
                &mut borrowed
            }
            Keeping::Shared(bins) => {
                locked = bins.lock();
                &mut locked
            }
        })
    }
}

impl Drop for ThreadCache {
    fn drop(&mut self) {
        self.with_bins(|bins| bins.clear(self.store.classes()));
        self.store
            .registry
            .lock()
            .leave(self.membership, self.store.classes());
    }
}
