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
    /// memory goes back to the system only in whole chunks or on [`Pool::trim`].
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

    /// Asks Linux for transparent huge pages. The default is `false`.
    ///
    /// First touches and large working sets get faster. But memory becomes resident 2 MiB at a
    /// time, which the metrics and the limit do not see.
    pub fn huge_pages(mut self, enabled: bool) -> Self {
        self.settings.source.huge_pages = enabled;
        self
    }

    /// How long free pages are kept for reuse. The default is 500 ms.
    ///
    /// They go back to the system in the course of later allocations, after one to two delays if
    /// those keep coming. Up to 128 allocations of each size class can pass before a thread looks at the clock.
    /// With [`Duration::ZERO`] they go as soon as they leave the thread caches.
    pub fn release_delay(mut self, delay: Duration) -> Self {
        self.settings.release = Release::After(delay);
        self
    }

    /// Starts a thread that goes on releasing free pages when nothing calls the pool. The
    /// default is `false`.
    ///
    /// A parked thread still holds its cache, of at most [`cache_bytes`](Self::cache_bytes).
    pub fn background_trim(mut self, enabled: bool) -> Self {
        self.settings.background_trim = enabled;
        self
    }

    /// Bounds the pool's [reserved bytes](crate::Metrics::reserved_bytes), across all arenas and
    /// with huge buffers. At least a page; the default is no limit.
    ///
    /// At the limit, the pool takes back what is cached or free. If that is not enough, the
    /// `try_` calls fail, [`Pool::alloc_async`] waits, and the other calls follow
    /// [`over_limit`](Self::over_limit). Each cache hit takes an uncontended lock in such a pool.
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
        self.settings.build(KeyLease::unique())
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
        let pool = self.settings.build(KeyLease::GLOBAL)?;
        GLOBAL.set(pool).map_err(|_unused| {
            let message = "the global pool exists already: call build_global once, before its \
                           first use";
            ConfigError::new("build_global", message.into())
        })?;
        Ok(Pool::global())
    }
}
