//! The two presets, the rules for valid settings, and the pool that they describe.

use std::time::Duration;

use super::{ConfigError, Pool};
use crate::allocator::{Allocator, Policy};
use crate::arena::{Arenas, Common, Release};
use crate::bookkeeping::{Geometry, SizeClasses, Spacing};
use crate::cache::{CacheBounds, KeyLease};
use crate::memory::{system_page_size, Admission, Backing, Source};
use crate::sync::{Arc, OnceLock};

const MAX_ARENAS: usize = 4096;
/// A subpage takes at most this fraction of the limit, unless one slot needs more.
const SUBPAGES_PER_LIMIT: usize = 64;

/// What a call that cannot report failure does at the pool's
/// [memory limit](crate::PoolBuilder::memory_limit).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum OverLimit {
    /// It succeeds, and counts as an [overrun](crate::Metrics::overruns). The `try_` and waiting
    /// calls get nothing until the pool is within its limit again.
    #[default]
    Allow,
    /// It panics and leaves the buffer unchanged, so the limit is never passed.
    Panic,
}

#[derive(Clone, Debug)]
pub(super) struct Settings {
    pub(super) page_size: usize,
    pub(super) max_order: u32,
    pub(super) arenas: Option<usize>,
    pub(super) spacing: Spacing,
    pub(super) source: Source,
    pub(super) release: Release,
    pub(super) memory_limit: Option<usize>,
    pub(super) thread_cache: bool,
    pub(super) policy: Policy,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            page_size: 8192,
            max_order: 11,
            arenas: None,
            spacing: Spacing::Fine,
            source: Source {
                backing: Backing::Mapped,
                alignment: 16,
                huge_pages: false,
                system_page: system_page_size(),
            },
            release: Release::After(Duration::from_millis(500)),
            memory_limit: None,
            thread_cache: true,
            policy: Policy {
                cache: CacheBounds {
                    bytes: 8 << 20,
                    max_block_size: 1 << 20,
                    tiny_entries: 512,
                    small_entries: 256,
                    normal_entries: 64,
                },
                infallible: Admission::Always,
                wipes: false,
                grows_in_place: true,
                sample_every: None,
                uses_thread: true,
                stall_grace: Duration::from_secs(1),
            },
        }
    }
}

impl Settings {
    pub(super) fn netty() -> Self {
        let mut settings = Self {
            spacing: Spacing::Classic,
            release: Release::WholeChunks,
            ..Self::default()
        };
        settings.policy.cache.max_block_size = 32 << 10;
        settings.policy.grows_in_place = false;
        settings.policy.uses_thread = false;
        settings
    }

    /// The settings have passed [`check`](Self::check).
    pub(super) fn build(&self, lease: KeyLease) -> Pool {
        let mut policy = self.policy;
        if !self.thread_cache {
            policy.cache.bytes = 0;
        }
        Pool::open(Arc::new(Allocator::new(lease, self.build_arenas(), policy)))
    }

    fn build_arenas(&self) -> Arenas {
        let geometry = Geometry::new(self.page_size, self.max_order);
        let limit = self.memory_limit;
        let subpage_bytes = limit.unwrap_or(usize::MAX) / SUBPAGES_PER_LIMIT;
        let alignment = self.source.alignment;
        let classes = SizeClasses::new(self.spacing, geometry, alignment, subpage_bytes);
        let common = Common::new(geometry, classes, self.source, self.release, limit);
        let count = self.arenas.unwrap_or_else(two_per_core).min(MAX_ARENAS);
        Arenas::new(common, count as u16)
    }

    pub(super) fn check(&self) -> Result<(), ConfigError> {
        let (page, order) = (self.page_size, self.max_order);
        let (least, most) = (Geometry::MIN_PAGE_SIZE, Geometry::MAX_CHUNK_SIZE);
        ConfigError::check(
            "page_size",
            page,
            page.is_power_of_two() && (least..=most).contains(&page),
            format_args!("a power of two from {least} to {most}"),
        )?;
        ConfigError::check(
            "max_order",
            order,
            order <= Geometry::MAX_ORDER,
            format_args!("from 0 to {}", Geometry::MAX_ORDER),
        )?;
        let highest = (most / page).ilog2();
        ConfigError::check(
            "max_order",
            order,
            order <= highest,
            format_args!("at most {highest} with page_size {page}, as a chunk is at most 1 GiB"),
        )?;
        let alignment = self.source.alignment;
        ConfigError::check(
            "alignment",
            alignment,
            alignment.is_power_of_two() && alignment <= page,
            format_args!("a power of two up to the page size, {page}"),
        )?;
        let arenas = self.arenas.unwrap_or(1);
        ConfigError::check(
            "arenas",
            arenas,
            (1..=MAX_ARENAS).contains(&arenas),
            format_args!("from 1 to {MAX_ARENAS}"),
        )?;
        let limit = self.memory_limit.unwrap_or(page);
        ConfigError::check(
            "memory_limit",
            limit,
            limit >= page,
            format_args!("at least the page size, {page}"),
        )?;
        ConfigError::check(
            "sample_sites",
            0,
            self.policy.sample_every != Some(0),
            format_args!("at least 1"),
        )?;
        ConfigError::check(
            "background_trim",
            true,
            !self.policy.uses_thread || self.release != Release::WholeChunks,
            format_args!("false under the Netty preset, unless release_delay is set"),
        )
    }
}

/// Looked up once, because that reads files on Linux.
fn two_per_core() -> usize {
    static CORES: OnceLock<usize> = OnceLock::new();
    2 * CORES.get_or_init(|| std::thread::available_parallelism().map_or(1, usize::from))
}
