//! Finding the current thread's cache for a pool, and the fast path through it.

use std::cell::{Cell, RefCell};
use std::ptr::NonNull;
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::{Allocator, Block};
use crate::cache::{OwnedCache, PoolKey, ThreadCache};
use crate::sync::{per_thread, Arc};

type Shortcut = Option<NonNull<ThreadCache<Allocator>>>;

/// What the fast path reads of `TABLE`. With no destructor and a constant initialiser, each field
/// is a single load. They are withdrawn whenever the table changes, and before it goes.
struct Shortcuts {
    global: Cell<Shortcut>,
    by_key: Cell<NonNull<[Shortcut]>>,
}

impl Shortcuts {
    const NONE: NonNull<[Shortcut]> = NonNull::slice_from_raw_parts(NonNull::dangling(), 0);

    fn publish(by_key: &[Shortcut]) {
        // If the shortcuts are gone, nothing can read them either.
        let _ = SHORTCUTS.try_with(|it| {
            it.global
                .set(by_key.get(PoolKey::GLOBAL.index()).copied().flatten());
            it.by_key.set(NonNull::from(by_key));
        });
    }
}

per_thread! {
    static SHORTCUTS: Shortcuts = Shortcuts { global: Cell::new(None), by_key: Cell::new(Shortcuts::NONE) };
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

/// An entry holds its pool's allocator, and so the lease on the key that it is filed under.
struct Table {
    by_key: Vec<Option<Rc<Local>>>,
    /// The address of each entry's cache.
    shortcuts: Vec<Shortcut>,
    /// The keys that have an entry, and some that had.
    keys: Vec<PoolKey>,
    /// Dropped pools are looked for when `keys` reaches this length, twice that of the live ones.
    next_purge: usize,
}

impl Table {
    const EMPTY: Self = Self {
        by_key: Vec::new(),
        shortcuts: Vec::new(),
        keys: Vec::new(),
        next_purge: 0,
    };

    /// The only way to change this thread's table.
    fn change<R>(action: impl FnOnce(&mut Self) -> R) -> Option<R> {
        let changed = TABLE.try_with(|table| {
            let mut table = table.try_borrow_mut().ok()?;
            Shortcuts::publish(&[]);
            let result = action(&mut table);
            Shortcuts::publish(&table.shortcuts);
            Some(result)
        });
        changed.ok()?
    }

    fn insert(&mut self, key: PoolKey, local: Rc<Local>) {
        if self.keys.len() >= self.next_purge {
            self.purge();
        }
        let len = self.by_key.len().max(key.index() + 1);
        self.by_key.resize(len, None);
        self.shortcuts.resize(len, None);
        self.shortcuts[key.index()] = Some(local.cache.address());
        self.by_key[key.index()] = Some(local);
        self.keys.push(key);
    }

    fn remove(&mut self, key: PoolKey) {
        if key.index() < self.by_key.len() {
            self.shortcuts[key.index()] = None;
            self.by_key[key.index()] = None;
        }
    }

    /// Another thread has emptied these caches already, so only their bookkeeping goes.
    fn purge(&mut self) {
        let mut keys = std::mem::take(&mut self.keys);
        keys.sort_unstable();
        keys.dedup();
        keys.retain(|&key| {
            let local = self.by_key[key.index()].as_ref();
            let is_live = local.is_some_and(|it| !it.cache.pool().is_closed.load(Relaxed));
            if !is_live {
                self.remove(key);
            }
            is_live
        });
        (self.next_purge, self.keys) = (2 * keys.len(), keys);
    }
}

impl Drop for Table {
    fn drop(&mut self) {
        Shortcuts::publish(&[]);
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
fn cache_for(key: PoolKey) -> Shortcut {
    let look_up = |shortcuts: &Shortcuts| match key {
        PoolKey::GLOBAL => shortcuts.global.get(),
        // SAFETY: the slice is empty, or is the table's, which withdraws it before any change.
        _ => *unsafe { shortcuts.by_key.get().as_ref() }.get(key.index())?,
    };
    SHORTCUTS.try_with(look_up).ok()?
}

/// What this thread has for a pool, made on first use. `None` late in the thread's exit, and for a
/// pool that was dropped before this thread came to it.
#[inline(always)]
pub(super) fn for_pool(allocator: &Arc<Allocator>) -> Option<Rc<Local>> {
    find(allocator).or_else(|| create(allocator))
}

#[inline(always)]
pub(super) fn find(allocator: &Allocator) -> Option<Rc<Local>> {
    let index = allocator.key().index();
    let found = TABLE.try_with(|table| table.try_borrow().ok()?.by_key.get(index)?.clone());
    let local = found.ok()??;
    assert!(
        std::ptr::eq(&**local.cache.pool(), allocator),
        "two pools have one key"
    );
    Some(local)
}

#[cold]
fn create(allocator: &Arc<Allocator>) -> Option<Rc<Local>> {
    Table::change(|table| {
        let local = Rc::new(Local {
            cache: OwnedCache::new(allocator)?,
            calls: CallCounts::default(),
        });
        table.insert(allocator.key(), Rc::clone(&local));
        Some(local)
    })?
}

/// Drops what this thread has for a pool.
pub(super) fn remove(key: PoolKey) {
    Table::change(|table| table.remove(key));
}

/// What a thread's exit does. Under loom, `join` returns before thread-local destructors run.
#[cfg(all(test, feature = "loom"))]
pub(crate) fn exit_thread() {
    drop(TABLE.with(|table| table.replace(Table::EMPTY)));
}
