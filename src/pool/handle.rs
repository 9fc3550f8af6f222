//! The handle to a pool, and the global one.

use std::fmt;
use std::panic::{RefUnwindSafe, UnwindSafe};

use super::{Metrics, PoolBuilder, Usage};
use crate::allocator::{self, Allocator};
use crate::cache::{KeyLease, PoolKey};
use crate::sync::{Arc, OnceLock};

pub(super) static GLOBAL: OnceLock<Pool> = OnceLock::new();

/// A pool of memory for [`PooledByteBuf`](crate::PooledByteBuf)s.
///
/// Most programs need only the [global pool](Self::global), which the buffer's own constructors
/// use. Make another to give one part of a program its own limit or metrics.
///
/// ```
/// use pooled_bytes::Pool;
///
/// let pool = Pool::new();
/// let mut buf = pool.alloc(514);
/// buf.extend_from_slice(b"hello");
/// assert_eq!(pool.metrics().in_use_bytes(), 640);
///
/// drop(buf);
/// pool.trim();
/// assert_eq!(pool.metrics().reserved_bytes(), 0);
/// ```
///
/// A clone is another handle to the same pool. Buffers may outlive every handle: their memory
/// then goes back to the system as they are dropped.
#[derive(Clone)]
pub struct Pool {
    key: PoolKey,
    open: Arc<Open>,
}

/// Closes the allocator when the last handle goes.
struct Open {
    allocator: Arc<Allocator>,
}

impl Drop for Open {
    fn drop(&mut self) {
        allocator::close(&self.allocator);
    }
}

impl Pool {
    /// A pool with the default settings. It takes no memory for buffers until they are asked for.
    pub fn new() -> Self {
        Self::with_defaults(KeyLease::unique())
    }

    /// The pool behind [`PooledByteBuf::with_capacity`](crate::PooledByteBuf::with_capacity) and
    /// the other constructors.
    ///
    /// It has the default settings, unless [`PoolBuilder::build_global`] came first.
    pub fn global() -> &'static Self {
        GLOBAL.get_or_init(|| Self::with_defaults(KeyLease::GLOBAL))
    }

    /// Starts from the default settings.
    pub fn builder() -> PoolBuilder {
        PoolBuilder::default()
    }

    /// The limit set with [`PoolBuilder::memory_limit`], if any.
    pub fn memory_limit(&self) -> Option<usize> {
        self.allocator().limit()
    }

    /// Gives all free memory back to the system now, with what every thread has cached.
    ///
    /// Its time grows with the memory released. Other threads go on using the pool meanwhile.
    pub fn trim(&self) {
        self.allocator().trim();
    }

    /// The bytes in use, cached and reserved. It is exact if no other thread of the program is
    /// using the pool.
    ///
    /// It reads one counter for each thread and arena, however much the pool holds, and makes no
    /// allocation wait.
    pub fn usage(&self) -> Usage {
        Usage::of(self.allocator())
    }

    /// A snapshot of the pool's state. It takes the pool's locks one after another, and is
    /// exact if no other thread of the program is using the pool.
    pub fn metrics(&self) -> Metrics {
        Metrics::of(self.allocator())
    }

    pub(super) fn open(allocator: Arc<Allocator>) -> Self {
        Self {
            key: allocator.key(),
            open: Arc::new(Open { allocator }),
        }
    }

    #[inline]
    pub(crate) fn key(&self) -> PoolKey {
        self.key
    }

    #[inline]
    pub(crate) fn allocator(&self) -> &Arc<Allocator> {
        &self.open.allocator
    }

    fn with_defaults(key: KeyLease) -> Self {
        super::settings::Settings::default().build(key)
    }
}

impl Default for Pool {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for Pool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Pool")
            .field(
                "reserved_bytes",
                &self.allocator().arenas.common.budget.reserved(),
            )
            .field("memory_limit", &self.memory_limit())
            .finish_non_exhaustive()
    }
}

// No user code runs under a pool's locks, so a panic cannot leave it half changed.
impl UnwindSafe for Pool {}
impl RefUnwindSafe for Pool {}
