//! One thread's cache for one pool, and the upkeep that its calls pay for.

#![forbid(unsafe_code)]

use std::cell::{Cell, RefCell};
use std::time::Duration;

use super::bins::Bins;
use super::front::{Front, Signal};
use super::registry::{Member, Membership};
use super::{local, Block, Store};
use crate::arena::ArenaId;
use crate::bookkeeping::{Class, Idle, Shape, Spacing};
use crate::sync::{self, Arc, Mutex};

/// Calls between looks at the clock. The fast path hands over at the same count.
const BUSY_CALLS: u32 = 128;
/// The same, once those calls have taken longer than `QUIET_TIME`.
const QUIET_CALLS: u32 = 2;
const QUIET_TIME: Duration = Duration::from_millis(1);
const CALLS_PER_SWEEP: u32 = 8192;

#[derive(Default)]
struct Schedule {
    calls_since_tick: Cell<u32>,
    calls_per_tick: Cell<u32>,
    calls_since_sweep: Cell<u32>,
    last_tick: Cell<Duration>,
    next_epoch: Cell<Duration>,
}

impl Schedule {
    #[inline]
    fn add_calls(&self, calls: u32) -> u32 {
        let total = self.calls_since_tick.get() + calls;
        self.calls_since_tick.set(total);
        total
    }
}

enum Keeping {
    Private(Box<RefCell<Bins>>),
    /// In a pool with a limit, which has no fast path.
    Shared(Arc<Mutex<Bins>>),
}

pub(super) struct ThreadCache {
    pub(super) front: Arc<Front>,
    bins: Keeping,
    schedule: Schedule,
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
            schedule: Schedule::default(),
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
            self.schedule
                .add_calls(bins.stacks.settle_hits(shape.class));
            let cached = bins.stacks.pop(shape.class);
            cached.or_else(|| bins.refill(&self.store, self.arena(), shape))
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
        if self.schedule.add_calls(1) >= self.schedule.calls_per_tick.get() {
            self.tick();
        }
    }

    #[inline(never)]
    fn tick(&self) {
        let (now, schedule, classes) = (sync::now(), &self.schedule, self.store.classes());
        let is_quiet = now.saturating_sub(schedule.last_tick.replace(now)) > QUIET_TIME;
        let period = if is_quiet { QUIET_CALLS } else { BUSY_CALLS };
        if schedule.calls_per_tick.replace(period) != period {
            self.with_bins(|bins| bins.stacks.divert_allocations(is_quiet));
        }
        let calls = schedule.calls_since_sweep.take() + schedule.calls_since_tick.take();
        if calls >= CALLS_PER_SWEEP {
            self.with_bins(|bins| bins.sweep(classes));
        } else {
            schedule.calls_since_sweep.set(calls);
        }
        if now >= schedule.next_epoch.get() {
            self.with_bins(|bins| bins.end_epoch(classes));
            schedule.next_epoch.set(self.store.advance_epoch(now));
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
