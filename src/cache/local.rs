//! Finding the current thread's cache for a pool.

use std::cell::{Cell, RefCell};
use std::ptr::NonNull;
use std::rc::Rc;

use super::front::Front;
use super::thread_cache::ThreadCache;
use super::{Block, PoolKey, Store};
use crate::hint::unlikely;
use crate::sync::{per_thread, Arc};

per_thread! {
    /// Shortcuts into `CACHES`, by a pool's slot. With no destructor and a constant initialiser,
    /// reading one is a single load. An [`Entry`] clears its shortcut before its cache goes.
    static SHORTCUTS: [Cell<Option<NonNull<Front>>>; PoolKey::SLOTS] =
        [const { Cell::new(None) }; PoolKey::SLOTS];
}

per_thread! {
    /// Dropped when the thread exits. After that, the thread uses its pools without a cache.
    static CACHES: RefCell<Vec<Entry>> = RefCell::new(Vec::new());
}

struct Entry(Rc<ThreadCache>);

impl Entry {
    fn address(&self) -> Option<NonNull<Front>> {
        Some(NonNull::from(&*self.0.front))
    }

    #[inline]
    fn lend(&self) -> Rc<ThreadCache> {
        set_shortcut(self.0.store.key, self.address());
        Rc::clone(&self.0)
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        if shortcut(self.0.store.key) == self.address() {
            set_shortcut(self.0.store.key, None);
        }
    }
}

#[inline(always)]
fn shortcut(key: PoolKey) -> Option<NonNull<Front>> {
    SHORTCUTS.try_with(|it| it[key.slot()].get()).ok()?
}

#[inline]
fn set_shortcut(key: PoolKey, cache: Option<NonNull<Front>>) {
    // If the shortcuts are gone, nothing can read them either.
    let _ = SHORTCUTS.try_with(|it| it[key.slot()].set(cache));
}

/// A block for `size` bytes from the pool with `key`, if this thread has one ready.
#[inline(always)]
pub(crate) fn take_cached(key: PoolKey, size: usize) -> Option<Block> {
    // SAFETY: a shortcut points to the front of a live cache of this thread, and nothing here
    // could drop it. A cache with a fast path keeps its access to itself.
    let stacks = unsafe { shortcut(key)?.as_ref().open(key) }?;
    let block = stacks.pop_recent(size)?;
    block.span().unpoison();
    Some(block)
}

/// Hands the block back unless this thread can cache it with no other work.
#[inline(always)]
pub(super) fn put_cached(block: Block) -> Result<(), Block> {
    // SAFETY: as in `take_cached`.
    let open_at = |slot_of| unsafe { shortcut(slot_of)?.as_ref().open(block.key) };
    // Guessing the global pool lets the processor find the cache before the header has loaded.
    let stacks = open_at(PoolKey::GLOBAL).or_else(|| {
        unlikely();
        open_at(block.key)
    });
    let Some(stacks) = stacks else {
        return Err(block);
    };
    let span = block.span();
    stacks.push(block)?;
    span.poison();
    Ok(())
}

/// This thread's cache, made on first use. `None` late in the thread's exit, and once the pool
/// has been dropped.
#[inline(always)]
pub(super) fn cache_for(store: &Arc<Store>) -> Option<Rc<ThreadCache>> {
    let Some(cache) = find(store) else {
        return create(store);
    };
    if cache.heed_signal() {
        return Some(cache);
    }
    drop_closed();
    None
}

/// Lets this thread's cache, if it has one, act on a signal that was just sent.
pub(super) fn heed_signal(store: &Store) {
    if let Some(cache) = find(store) {
        cache.heed_signal();
    }
    drop_closed();
}

#[inline(always)]
fn find(store: &Store) -> Option<Rc<ThreadCache>> {
    let is_for_store = |entry: &&Entry| std::ptr::eq(&*entry.0.store, store);
    let found = CACHES.try_with(|it| it.borrow().iter().find(is_for_store).map(Entry::lend));
    found.ok()?
}

#[cold]
fn create(store: &Arc<Store>) -> Option<Rc<ThreadCache>> {
    drop_closed();
    let created = CACHES.try_with(|caches| {
        let entry = Entry(Rc::new(ThreadCache::new(store)?));
        let cache = entry.lend();
        caches.borrow_mut().push(entry);
        Some(cache)
    });
    created.ok()?
}

/// Drops the caches that this thread still has for pools that are gone.
#[cold]
pub(super) fn drop_closed() {
    let _ = CACHES.try_with(|it| it.borrow_mut().retain(|entry| !entry.0.is_closed()));
}

/// What a thread's exit does. Under loom, `join` returns before thread-local destructors run.
#[cfg(all(test, feature = "loom"))]
pub(crate) fn exit_thread() {
    drop(CACHES.with(RefCell::take));
}
