//! Finding the current thread's cache for a pool, and the fast path through it.

use std::cell::{Cell, RefCell};
use std::ptr::NonNull;
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::{Allocator, Block};
use crate::cache::{OwnedCache, PoolKey, ThreadCache};
use crate::sync::{per_thread, Arc};

per_thread! {
    /// The global pool's entry in `TABLE`. With no destructor and a constant initialiser, reading
    /// it is a single load. A [`Local`] clears it before its cache goes.
    static GLOBAL_CACHE: Cell<Option<NonNull<ThreadCache<Allocator>>>> = Cell::new(None);
}

per_thread! {
    /// Dropped when the thread exits. After that, the thread uses its pools without a cache.
    static TABLE: RefCell<Table> = RefCell::new(Table::EMPTY);
}

/// What a thread has for one pool.
pub(super) struct Local {
    pub(super) cache: OwnedCache<Allocator>,
    pub(super) calls: CallCounts,
}

/// When a thread next owes its pool some upkeep.
#[derive(Default)]
pub(super) struct CallCounts {
    pub(super) since_tick: Cell<u32>,
    pub(super) per_tick: Cell<u32>,
    pub(super) since_sweep: Cell<u32>,
    pub(super) last_tick: Cell<Duration>,
}

impl Drop for Local {
    fn drop(&mut self) {
        if self.cache.pool().key() == PoolKey::GLOBAL {
            // If the shortcut is gone, nothing can read it either.
            let _ = GLOBAL_CACHE.try_with(|it| it.set(None));
        }
    }
}

/// It holds its pool's allocator, and so the lease on the key that it is filed under.
#[derive(Clone)]
struct Entry {
    /// That of `local`, one load sooner.
    cache: NonNull<ThreadCache<Allocator>>,
    local: Rc<Local>,
}

struct Table {
    by_key: Vec<Option<Entry>>,
    /// The keys that have an entry, and some that had.
    keys: Vec<PoolKey>,
    /// Dropped pools are looked for when `keys` reaches this length, twice that of the live ones.
    next_purge: usize,
}

impl Table {
    const EMPTY: Self = Self {
        by_key: Vec::new(),
        keys: Vec::new(),
        next_purge: 0,
    };

    #[inline(always)]
    fn get(&self, key: PoolKey) -> Option<&Entry> {
        self.by_key.get(key.index())?.as_ref()
    }

    fn insert(&mut self, key: PoolKey, local: Rc<Local>) {
        if self.keys.len() >= self.next_purge {
            self.purge();
        }
        if key.index() >= self.by_key.len() {
            self.by_key.resize(key.index() + 1, None);
        }
        let cache = local.cache.address();
        self.by_key[key.index()] = Some(Entry { cache, local });
        self.keys.push(key);
    }

    /// Another thread has emptied these caches already, so only their bookkeeping goes.
    fn purge(&mut self) {
        self.keys.sort_unstable();
        self.keys.dedup();
        self.keys.retain(|key| {
            let entry = &mut self.by_key[key.index()];
            entry.take_if(|it| it.local.cache.pool().is_closed.load(Relaxed));
            entry.is_some()
        });
        self.next_purge = 2 * self.keys.len();
    }
}

/// A block for `size` bytes from the pool with `key`, if this thread has one ready.
#[inline(always)]
pub(crate) fn take_cached(key: PoolKey, size: usize) -> Option<Block> {
    // SAFETY: this thread owns the cache, and nothing here could drop it.
    let block = unsafe { cache_for(key)?.as_ref().take_fast(size) }?;
    block.span().unpoison();
    Some(block)
}

/// Hands the block back unless it is of the pool with `key`, and this thread can cache it with no
/// other work.
#[inline(always)]
fn put_in(key: PoolKey, block: Block) -> Result<(), Block> {
    match cache_for(key) {
        // SAFETY: as in `take_cached`.
        Some(cache) => unsafe { cache.as_ref().put_fast(block) },
        None => Err(block),
    }
}

/// Guessing the pool lets the processor find the cache before the header has loaded.
#[inline(always)]
pub(super) fn put_in_global_cache(block: Block) -> Result<(), Block> {
    put_in(PoolKey::GLOBAL, block)
}

#[inline(always)]
pub(super) fn put_cached(block: Block) -> Result<(), Block> {
    put_in(block.pool().key(), block)
}

/// Valid until this thread next changes its table.
#[inline(always)]
fn cache_for(key: PoolKey) -> Option<NonNull<ThreadCache<Allocator>>> {
    match key {
        PoolKey::GLOBAL => GLOBAL_CACHE.try_with(Cell::get).ok()?,
        _ => TABLE
            .try_with(|table| Some(table.try_borrow().ok()?.get(key)?.cache))
            .ok()?,
    }
}

/// What this thread has for a pool, made on first use. `None` late in the thread's exit, and for a
/// pool that was dropped before this thread came to it.
#[inline(always)]
pub(super) fn for_pool(allocator: &Arc<Allocator>) -> Option<Rc<Local>> {
    find(allocator).or_else(|| create(allocator))
}

#[inline(always)]
pub(super) fn find(allocator: &Allocator) -> Option<Rc<Local>> {
    let found = TABLE.try_with(|table| table.try_borrow().ok()?.get(allocator.key()).cloned());
    let local = found.ok()??.local;
    assert!(
        std::ptr::eq(&**local.cache.pool(), allocator),
        "two pools have one key"
    );
    Some(local)
}

#[cold]
fn create(allocator: &Arc<Allocator>) -> Option<Rc<Local>> {
    let created = TABLE.try_with(|table| {
        let mut table = table.try_borrow_mut().ok()?;
        let local = Rc::new(Local {
            cache: OwnedCache::new(allocator)?,
            calls: CallCounts::default(),
        });
        table.insert(allocator.key(), Rc::clone(&local));
        if allocator.key() == PoolKey::GLOBAL {
            let _ = GLOBAL_CACHE.try_with(|it| it.set(Some(local.cache.address())));
        }
        Some(local)
    });
    created.ok()?
}

/// Drops what this thread has for a pool.
pub(super) fn remove(key: PoolKey) {
    let _ = TABLE.try_with(|table| {
        table
            .try_borrow_mut()
            .ok()?
            .by_key
            .get_mut(key.index())?
            .take()
    });
}

/// What a thread's exit does. Under loom, `join` returns before thread-local destructors run.
#[cfg(all(test, feature = "loom"))]
pub(crate) fn exit_thread() {
    drop(TABLE.with(|table| table.replace(Table::EMPTY)));
}
