//! A thread cache as its own thread uses it.

use std::cell::Cell;
use std::marker::PhantomData;
use std::ptr::{self, NonNull};

use super::contents::{Chore, Contents};
use super::set::Membership;
use super::thread_cache::{Opening, ThreadCache};
use super::Caches;
use crate::arena::{ArenaId, Arenas};
use crate::block::Block;
use crate::bookkeeping::{Class, Idle, Shape};
use crate::sync::{barrier, Arc};

/// What a cache had for a request.
pub(crate) enum Lookup<P> {
    Hit(Block<P>),
    Miss { spare_header: Option<Block<P>> },
}

/// How often a cache's hits take the slow path, where a thread does its upkeep.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Pace {
    EveryCall,
    /// One in 128 for each class.
    Often,
    /// One in 1,024.
    Seldom,
}

/// The ownership of a cache. There is one for each, and it cannot leave its thread, which is what
/// every `unsafe` call here rests on. Dropping it empties the cache.
pub(crate) struct OwnedCache<P: AsRef<Arenas> + AsRef<Caches<P>>> {
    cache: Arc<ThreadCache<P>>,
    pool: Arc<P>,
    membership: Membership,
    pace: Cell<Pace>,
    /// Hits on the fast path that the slow path has come across, and not yet reported.
    fast_hits: Cell<u32>,
    stays_on_its_thread: PhantomData<*const ()>,
}

impl<P: AsRef<Arenas> + AsRef<Caches<P>>> OwnedCache<P> {
    /// `None` if the pool has been dropped.
    pub(crate) fn new(pool: &Arc<P>) -> Option<Self> {
        let (cache, membership) = AsRef::<Caches<P>>::as_ref(&**pool).join()?;
        Some(Self {
            cache,
            pool: Arc::clone(pool),
            membership,
            pace: Cell::new(Pace::Often),
            fast_hits: Cell::new(0),
            stays_on_its_thread: PhantomData,
        })
    }

    #[inline]
    pub(crate) fn pool(&self) -> &Arc<P> {
        &self.pool
    }

    pub(crate) fn arena(&self) -> ArenaId {
        self.membership.arena
    }

    /// Valid while `self` lives.
    pub(crate) fn address(&self) -> NonNull<ThreadCache<P>> {
        NonNull::from(&*self.cache)
    }

    #[inline]
    pub(crate) fn take_empty_fast(&self) -> Option<Block<P>> {
        // SAFETY: this is the owner's thread.
        unsafe { self.cache.take_empty_fast(self.pool_address()) }
    }

    /// Looks for a block of `shape`, or with none only for a header.
    #[inline]
    pub(crate) fn take(&self, shape: Option<&Shape>) -> Lookup<P> {
        self.enter(|contents, is_caching| {
            let cached = shape
                .filter(|shape| is_caching && self.is_cacheable(shape))
                .and_then(|shape| {
                    self.settle_hits(contents, shape);
                    contents
                        .bins
                        .pop(shape.class)
                        .or_else(|| contents.refill(shape))
                });
            match cached {
                Some(block) => Lookup::Hit(block),
                None => Lookup::Miss {
                    spare_header: contents.bins.pop(Class::EMPTY),
                },
            }
        })
    }

    /// Caches a block of this pool that has no marks, or frees it. With `only_one`, it is cached
    /// only if no other of its class is. Says whether that was more than a plain push.
    #[inline]
    pub(crate) fn put(&self, mut block: Block<P>, only_one: bool) -> bool {
        assert!(Arc::ptr_eq(block.pool(), &self.pool));
        let shape = self
            .arenas()
            .common
            .classes
            .shape(block.placement().class());
        let shape = shape.filter(|shape| self.is_cacheable(shape));
        if shape.is_none() {
            // It may be huge, and unmapping it must not hold the cache's lock.
            block.free_memory(Idle::All);
        }
        self.enter(|contents, is_caching| {
            match shape.filter(|shape| is_caching && !(only_one && contents.len(shape) > 0)) {
                Some(shape) => match contents.bins.push(block) {
                    Ok(()) => return false,
                    Err(block) => contents.overflow(shape, block),
                },
                None => contents.free(block, Idle::All),
            }
            true
        })
    }

    /// Lets the fast path take the newest block of `shape`, even if it was marked unused.
    pub(crate) fn refresh(&self, shape: &Shape) {
        self.enter(|contents, _| {
            self.settle_hits(contents, shape);
            contents.bins.unmark_newest(shape.class);
        });
    }

    /// Cuts each class down to as many blocks as were asked for since the last sweep.
    pub(crate) fn sweep(&self) {
        self.enter(|contents, _| contents.sweep());
    }

    #[inline]
    pub(crate) fn take_fast_hits(&self) -> u32 {
        self.fast_hits.take()
    }

    pub(crate) fn set_pace(&self, pace: Pace) {
        if self.pace.replace(pace) != pace {
            self.enter(|_, _| ());
        }
    }

    /// Closes the gate until the next call, so that a visit needs no fence for this cache.
    pub(crate) fn close_gate(&self) {
        self.enter_and_close(|_| ());
    }

    /// `action` learns whether blocks may be cached now. A pool over its limit caches nothing.
    #[inline(always)]
    fn enter<R>(&self, action: impl FnOnce(&mut Contents<'_, P>, bool) -> R) -> R {
        let (caches, common) = (self.caches(), &self.arenas().common);
        let action = |contents: &mut Contents<'_, P>| {
            if contents.records.has_chore() {
                contents.work_on_chore();
            }
            let is_caching = !caches.is_suspended()
                && !contents.records.is_retired()
                && !common.budget.is_exceeded();
            let is_fast = is_caching && caches.has_fast_path && barrier::is_available();
            let opening = is_fast.then(|| Opening {
                pool: self.pool_address(),
                size_mask: (self.pace.get() != Pace::EveryCall)
                    .then(|| common.classes.align_mask()),
            });
            (action(contents, is_caching), opening)
        };
        // SAFETY: this is the owner's thread.
        unsafe { self.cache.enter(&caches.rules, &common.classes, action) }
    }

    fn enter_and_close(&self, action: impl FnOnce(&mut Contents<'_, P>)) {
        let (rules, classes) = (&self.caches().rules, &self.arenas().common.classes);
        // SAFETY: this is the owner's thread.
        unsafe {
            self.cache
                .enter(rules, classes, |contents| (action(contents), None))
        }
    }

    #[inline]
    fn settle_hits(&self, contents: &Contents<'_, P>, shape: &Shape) {
        let hits = contents
            .bins
            .settle_hits(shape.class, self.pace.get() != Pace::Seldom);
        self.fast_hits
            .set(self.fast_hits.get().saturating_add(hits));
    }

    #[inline]
    fn is_cacheable(&self, shape: &Shape) -> bool {
        self.caches().rules.bounds.entries(shape) > 0
    }

    #[inline]
    fn pool_address(&self) -> usize {
        ptr::from_ref::<P>(&self.pool).addr()
    }

    #[inline]
    fn arenas(&self) -> &Arenas {
        (*self.pool).as_ref()
    }

    #[inline]
    fn caches(&self) -> &Caches<P> {
        (*self.pool).as_ref()
    }
}

impl<P: AsRef<Arenas> + AsRef<Caches<P>>> Drop for OwnedCache<P> {
    fn drop(&mut self) {
        self.enter_and_close(|contents| {
            contents.records.assign(Chore::Retire);
            while contents.records.has_chore() {
                contents.work_on_chore();
            }
        });
        self.caches()
            .leave(self.membership, &self.arenas().common.classes);
    }
}
