//! One thread's cache for one pool, and the upkeep that its calls pay for.

#![forbid(unsafe_code)]

use std::cell::{Cell, RefCell};
use std::time::Duration;

use super::beacon::{Beacon, Signal};
use super::bins::Bins;
use super::registry::{Member, Membership};
use super::{Block, PoolKey, Store};
use crate::arena::ArenaId;
use crate::bookkeeping::{Class, Idle, Shape};
use crate::sync::{self, Arc, Mutex};

/// Calls between looks at the clock. A thread counts as quiet when that many took `QUIET_TIME`.
const BUSY_CALLS: u32 = 128;
const QUIET_CALLS: u32 = 2;
const QUIET_TIME: Duration = Duration::from_millis(1);
const CALLS_PER_SWEEP: u32 = 8192;

#[derive(Default)]
struct Schedule {
    calls_per_tick: u32,
    calls_since_sweep: u32,
    last_tick: Duration,
    next_epoch: Duration,
}

pub(super) struct ThreadCache {
    calls_until_tick: Cell<u32>,
    align_mask: usize,
    private_bins: RefCell<Bins>,
    /// Used instead of `private_bins` in a pool with a limit.
    shared_bins: Option<Arc<Mutex<Bins>>>,
    beacon: Arc<Beacon>,
    schedule: RefCell<Schedule>,
    membership: Membership,
    pub(super) store: Arc<Store>,
}

impl ThreadCache {
    /// `None` if the pool has been dropped.
    pub(super) fn new(store: &Arc<Store>) -> Option<Self> {
        let supply = &store.arenas.supply;
        let beacon = Arc::new(Beacon::new(store.has_fast_path().then_some(store.key)));
        let bins = || Bins::new(Arc::clone(&beacon), store.policy.cache.bytes);
        let shared_bins = (supply.budget.limit()).map(|_| Arc::new(Mutex::new(bins())));
        let membership = store.registry.lock().join(Member {
            beacon: Arc::clone(&beacon),
            bins: shared_bins.clone(),
        })?;
        Some(Self {
            calls_until_tick: Cell::new(0),
            align_mask: supply.classes.align_mask(),
            private_bins: RefCell::new(bins()),
            shared_bins,
            beacon,
            schedule: RefCell::default(),
            membership,
            store: Arc::clone(store),
        })
    }

    /// The fast path of an allocation. It calls nothing, and gives up if there is any other work.
    #[inline(always)]
    pub(super) fn take_fast(&self, key: PoolKey, size: usize) -> Option<Block> {
        let calls_left = self.calls_until_tick.get().checked_sub(1)?;
        let class = Class::fine(size, self.align_mask)?;
        let mut bins = self.private_bins.try_borrow_mut().ok()?;
        if !bins.beacon.opens_to(key) {
            return None;
        }
        let block = bins.pop(class)?;
        self.calls_until_tick.set(calls_left);
        Some(block)
    }

    /// The fast path of a free, on the same terms.
    #[inline(always)]
    pub(super) fn put_fast(&self, block: Block) -> Result<(), Block> {
        match self.private_bins.try_borrow_mut() {
            Ok(mut bins) if bins.beacon.opens_to(block.key) => bins.push(block),
            _ => Err(block),
        }
    }

    pub(super) fn arena(&self) -> ArenaId {
        self.membership.arena
    }

    #[inline]
    pub(super) fn take(&self, shape: &Shape) -> Option<Block> {
        self.with_bins(|bins| {
            (bins.pop(shape.class)).or_else(|| bins.refill(&self.store, self.arena(), shape))
        })
    }

    #[inline]
    pub(super) fn put(&self, shape: &Shape, block: Block) {
        let overflowed = self.with_bins(|bins| {
            let refused = bins.push(block).err();
            refused.map(|block| bins.overflow(&self.store, self.arena(), shape, block))
        });
        // A thread that only frees has upkeep to do as well.
        if overflowed.is_some() {
            self.count_call();
        }
    }

    pub(super) fn take_spare_header(&self) -> Option<Block> {
        self.with_bins(|bins| bins.pop(Class::EMPTY))
    }

    /// Frees a block without caching its memory.
    pub(super) fn free(&self, block: Block) {
        self.with_bins(|bins| bins.free(block));
        self.count_call();
    }

    /// Does what other threads have asked, and says whether the pool is still there.
    #[inline]
    pub(super) fn heed_signal(&self) -> bool {
        let signal = self.beacon.signal();
        if signal == Some(Signal::Empty) {
            self.beacon.acknowledge_empty();
            self.with_bins(Bins::empty);
            self.store.arenas.release(Idle::All);
        }
        signal != Some(Signal::Close)
    }

    pub(super) fn is_closed(&self) -> bool {
        self.beacon.signal() == Some(Signal::Close)
    }

    #[inline]
    pub(super) fn count_call(&self) {
        match self.calls_until_tick.get().checked_sub(1) {
            Some(left) => self.calls_until_tick.set(left),
            None => self.tick(),
        }
    }

    fn tick(&self) {
        let now = sync::now();
        let mut schedule = self.schedule.borrow_mut();
        schedule.calls_since_sweep += schedule.calls_per_tick;
        let is_quiet = now.saturating_sub(schedule.last_tick) > QUIET_TIME;
        schedule.calls_per_tick = if is_quiet { QUIET_CALLS } else { BUSY_CALLS };
        schedule.last_tick = now;
        self.calls_until_tick.set(schedule.calls_per_tick - 1);

        let epoch_is_over = now >= schedule.next_epoch;
        if epoch_is_over || schedule.calls_since_sweep >= CALLS_PER_SWEEP {
            schedule.calls_since_sweep = 0;
            self.with_bins(Bins::sweep);
        }
        if epoch_is_over {
            schedule.next_epoch = self.store.advance_epoch(now);
        }
    }

    #[inline]
    fn with_bins<R>(&self, action: impl FnOnce(&mut Bins) -> R) -> R {
        match &self.shared_bins {
            Some(bins) => action(&mut bins.lock()),
            None => action(&mut self.private_bins.borrow_mut()),
        }
    }
}

impl Drop for ThreadCache {
    fn drop(&mut self) {
        self.with_bins(Bins::clear);
        let classes = &self.store.arenas.supply.classes;
        self.store.registry.lock().leave(self.membership, classes);
    }
}
