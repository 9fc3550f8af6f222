//! The public way to choose a pool's settings.

use std::time::Duration;

use super::handle::GLOBAL;
use super::settings::Settings;
use super::{ConfigError, OverLimit, Pool};
use crate::arena::Release;
use crate::cache::KeyLease;
use crate::memory::{Admission, Backing};

/// Settings for a [`Pool`]. They are checked when it is built.
///
/// ```
/// use pooled_bytes::Pool;
///
/// let pool = Pool::builder().memory_limit(64 << 20).alignment(64).build()?;
/// assert_eq!(pool.alloc(100).as_ptr().addr() % 64, 0);
/// # Ok::<(), pooled_bytes::ConfigError>(())
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct PoolBuilder {
    settings: Settings,
}

impl PoolBuilder {
    /// The default preset.
    pub fn new() -> Self {
        Self::default()
    }

    /// The preset that places and releases blocks exactly as Netty 4.1.48 does.
    ///
    /// Sizes from 512 bytes round up to a power of two, blocks over 32 KiB are not cached, and
    /// memory goes back to the system only in whole chunks or on [`Pool::trim`]. It never starts
    /// the [background thread](Self::background_trim).
    pub fn netty() -> Self {
        Self {
            settings: Settings::netty(),
        }
    }

    /// The unit that chunks are divided into: a power of two from 4 KiB. The default is 8 KiB.
    pub fn page_size(mut self, bytes: usize) -> Self {
        self.settings.page_size = bytes;
        self
    }

    /// Makes a chunk `page_size << order` bytes, up to 1 GiB. From 0 to 14; the default is 11.
    pub fn max_order(mut self, order: u32) -> Self {
        self.settings.max_order = order;
        self
    }

    /// How many arenas the threads are spread over, from 1 to 4,096. The default is two a core.
    pub fn arenas(mut self, count: usize) -> Self {
        self.settings.arenas = Some(count);
        self
    }

    /// Whether each thread keeps freed blocks for reuse. The default is `true`.
    pub fn thread_cache(mut self, enabled: bool) -> Self {
        self.settings.thread_cache = enabled;
        self
    }

    /// The most that one thread's cache holds. The default is 8 MiB.
    pub fn cache_bytes(mut self, bytes: usize) -> Self {
        self.settings.policy.cache.bytes = bytes;
        self
    }

    /// The most blocks of one size class in a thread's cache, by [`Tier`](crate::Tier). The
    /// defaults are 512, 256 and 64, and a cache never holds more than 65,535.
    pub fn cache_entries(mut self, tiny: usize, small: usize, normal: usize) -> Self {
        let cache = &mut self.settings.policy.cache;
        (
            cache.tiny_entries,
            cache.small_entries,
            cache.normal_entries,
        ) = (tiny, small, normal);
        self
    }

    /// The largest block that a thread caches. The default is 1 MiB.
    pub fn max_cached_size(mut self, bytes: usize) -> Self {
        self.settings.policy.cache.max_block_size = bytes;
        self
    }

    /// What every block's address is a multiple of: a power of two up to the page size. The
    /// default is 16. A piece that is split off starts wherever it was split.
    pub fn alignment(mut self, bytes: usize) -> Self {
        self.settings.source.alignment = bytes;
        self
    }

    /// Where memory comes from. The default is [`Backing::Mapped`].
    pub fn backing(mut self, backing: Backing) -> Self {
        self.settings.source.backing = backing;
        self
    }

    /// Asks Linux for transparent huge pages everywhere. The default is `false`, which makes them
    /// only of much-used memory that is resident anyway.
    ///
    /// With `true`, first touches and large working sets get faster. But memory becomes resident 2 MiB at a
    /// time, which the metrics and the limit do not see.
    pub fn huge_pages(mut self, enabled: bool) -> Self {
        self.settings.source.huge_pages = enabled;
        self
    }

    /// How long free pages are kept for reuse. The default is 500 ms.
    ///
    /// They go back to the system after one to two delays, and so do blocks that lie unused in a
    /// thread's cache. With [`Duration::ZERO`], pages go as soon as they leave the caches.
    pub fn release_delay(mut self, delay: Duration) -> Self {
        self.settings.release = Release::After(delay);
        self
    }

    /// Whether the pool may use the process's one background thread. The default is `true`.
    ///
    /// The thread gives memory back while the program is busy or silent. It starts once all pools
    /// together hold 4 MiB, or a [stall](Self::stall_grace) needs a timer. It sleeps while there is
    /// nothing to do, takes no signals, and is safe across `fork`.
    ///
    /// Without it, or where the system refuses it, allocations and frees do that work a slice at a
    /// time, and a pool that nobody calls keeps what it has. Waiters at the limit then poll while a
    /// grace period runs out; `docs/limit.md` has the details.
    pub fn background_trim(mut self, enabled: bool) -> Self {
        self.settings.policy.uses_thread = enabled;
        self
    }

    /// Bounds the pool's [reserved bytes](crate::Metrics::reserved_bytes), across all arenas and
    /// with huge buffers. At least a page; the default is no limit.
    ///
    /// At the limit, the pool takes back what is cached or free. If that is not enough, the
    /// `try_` calls fail, [`Pool::alloc_async`] waits, and the other calls follow
    /// [`over_limit`](Self::over_limit).
    pub fn memory_limit(mut self, bytes: usize) -> Self {
        self.settings.memory_limit = Some(bytes);
        self
    }

    /// What `alloc`, `reserve`, `put_slice` and their like do at the limit. The default is
    /// [`OverLimit::Allow`].
    pub fn over_limit(mut self, action: OverLimit) -> Self {
        self.settings.policy.infallible = match action {
            OverLimit::Allow => Admission::Always,
            OverLimit::Panic => Admission::WithinLimit,
        };
        self
    }

    /// How long a stream may sit on a half-read frame while such frames are in the way of a
    /// waiter at the pool's [limit](Self::memory_limit). The default is one second.
    ///
    /// After that, the holder that has been silent longest fails with
    /// [`Stalled`](crate::AllocErrorKind::Stalled).
    pub fn stall_grace(mut self, grace: Duration) -> Self {
        self.settings.policy.stall_grace = grace;
        self
    }

    /// Overwrites each block with zeroes when its last reference drops, also when a buffer
    /// outgrows it. The default is `false`.
    pub fn wipe_on_free(mut self, enabled: bool) -> Self {
        self.settings.policy.wipes = enabled;
        self
    }

    /// Records the call site of about one allocation in every `every_bytes` bytes, for
    /// [`Metrics::sites`](crate::Metrics::sites). With 1 it records them all. Off by default.
    pub fn sample_sites(mut self, every_bytes: usize) -> Self {
        self.settings.policy.sample_every = Some(every_bytes);
        self
    }

    /// Builds a pool.
    ///
    /// # Errors
    ///
    /// If a setting is outside the range that its method gives.
    pub fn build(self) -> Result<Pool, ConfigError> {
        self.settings.check()?;
        Ok(self.settings.build(KeyLease::unique()))
    }

    /// Builds the [global pool](Pool::global). Call it before the first buffer is allocated.
    ///
    /// ```
    /// use pooled_bytes::Pool;
    ///
    /// Pool::builder().memory_limit(256 << 20).build_global()?;
    /// assert_eq!(Pool::global().memory_limit(), Some(256 << 20));
    /// # Ok::<(), pooled_bytes::ConfigError>(())
    /// ```
    ///
    /// # Errors
    ///
    /// As for [`build`](Self::build), and if the global pool exists already. That error's
    /// [`setting`](ConfigError::setting) is `"build_global"`.
    pub fn build_global(self) -> Result<&'static Pool, ConfigError> {
        self.settings.check()?;
        let mut is_ours = false;
        let pool = GLOBAL.get_or_init(|| {
            is_ours = true;
            self.settings.build(KeyLease::GLOBAL)
        });
        is_ours.then_some(pool).ok_or_else(|| {
            let message = "the global pool exists already: call build_global once, before its \
                           first use";
            ConfigError::new("build_global", message.into())
        })
    }

    /// Acts as if the system's pages had `bytes`, a multiple of their real size.
    #[cfg(all(test, not(feature = "loom")))]
    pub(crate) fn system_page(mut self, bytes: usize) -> Self {
        self.settings.source.system_page = bytes;
        self
    }
}
