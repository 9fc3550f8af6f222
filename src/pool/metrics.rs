//! A pool's state as plain data.

use crate::allocator::Allocator;
use crate::arena::{ArenaId, ChunkSurvey, SubpageSurvey};
use crate::bookkeeping::Tier;

/// Declares a struct of private fields, with a documented getter for each.
macro_rules! record {
    (
        $(#[$meta:meta])*
        $name:ident {
            $($(#[$doc:meta])* $field:ident: $type:ty,)*
        }
        $(borrowed { $($(#[$borrowed_doc:meta])* $borrowed:ident: $target:ty,)* })?
        $(private { $($private:ident: $private_type:ty,)* })?
    ) => {
        $(#[$meta])*
        #[derive(Clone, Debug, PartialEq, Eq)]
        #[cfg_attr(feature = "serde", derive(serde::Serialize))]
        pub struct $name {
            $($field: $type,)*
            $($($private: $private_type,)*)?
            $($($borrowed: Box<$target>,)*)?
        }

        impl $name {
            $($(#[$doc])* pub fn $field(&self) -> $type { self.$field })*
            $($($(#[$borrowed_doc])* pub fn $borrowed(&self) -> &$target { &self.$borrowed })*)?
        }
    };
}

record! {
    /// A snapshot from [`Pool::metrics`](crate::Pool::metrics). `Display` prints it as a report.
    ///
    /// ```
    /// use pooled_bytes::{Pool, Tier};
    ///
    /// let pool = Pool::new();
    /// let _held = pool.alloc(1000);
    /// drop(pool.alloc(100));
    ///
    /// let metrics = pool.metrics();
    /// assert_eq!((metrics.in_use_bytes(), metrics.cached_bytes()), (1024, 112));
    /// assert_eq!(metrics.frees(Tier::Tiny), 1);
    /// println!("{metrics}");
    /// ```
    Metrics {
        /// The bytes of the blocks that buffers refer to. A block counts in full while any piece
        /// of it lives.
        in_use_bytes: usize,
        /// The bytes of freed blocks that threads keep for reuse.
        cached_bytes: usize,
        /// The bytes of the pages that have been handed out and not yet given back to the
        /// system. It bounds the pool's resident memory, and a memory limit bounds it.
        reserved_bytes: usize,
        /// The highest that [`reserved_bytes`](Self::reserved_bytes) has been.
        peak_bytes: usize,
        /// The address space of all chunks and huge blocks, resident or not.
        mapped_bytes: usize,
        /// The pool's memory limit, if it has one.
        memory_limit: Option<usize>,
        /// How many chunks have been created.
        chunks_created: u64,
        /// How many times memory has been obtained for a huge block.
        huge_created: u64,
        /// How many allocations a thread cache has served.
        cache_hits: u64,
        /// How many allocations the limit or the system has refused.
        refusals: u64,
        /// How many allocations have gone over the limit because they could not report failure.
        overruns: u64,
        /// How many allocations are waiting for room.
        waiters: usize,
    }
    borrowed {
        /// Each arena's state.
        arenas: [ArenaMetrics],
        /// The call sites that hold memory, largest first. Empty without
        /// [`sample_sites`](crate::PoolBuilder::sample_sites).
        sites: [SiteMetrics],
    }
    private {
        allocations: ByTier,
        frees: ByTier,
    }
}

record! {
    /// One arena in a [`Metrics`].
    ArenaMetrics {
        /// How many threads are bound to it.
        threads: usize,
    }
    borrowed {
        /// Its six chunk lists, from `qInit` to `q100`.
        chunk_lists: [ChunkListMetrics],
        /// Its size classes that have subpages, smallest first.
        subpages: [SubpageMetrics],
    }
}

record! {
    /// One of an arena's chunk lists.
    ChunkListMetrics {}
    borrowed {
        /// Netty's name for it: `qInit`, `q000`, `q025`, `q050`, `q075` or `q100`.
        name: str,
        /// Its chunks, front to back.
        chunks: [ChunkMetrics],
    }
}

record! {
    /// One chunk on a chunk list.
    ChunkMetrics {
        /// Its number. A pool numbers its chunks from 0 as it creates them.
        id: u64,
        /// How much of its buddy tree is taken, in percent.
        usage: u8,
        /// The bytes that are free in its buddy tree.
        free_bytes: usize,
    }
    borrowed {
        /// Up to 64 characters, each for an equal stretch of its pages: `#` all in use, `+` some in
        /// use, `-` none in use but some resident, `.` none resident.
        page_map: str,
    }
}

record! {
    /// The subpages of one size class in one arena.
    SubpageMetrics {
        /// The size of the class, in bytes.
        slot_size: usize,
        /// How many subpages there are.
        subpages: usize,
        /// How many slots they have together.
        slots: usize,
        /// How many of those are neither in use nor cached.
        free_slots: usize,
    }
}

record! {
    /// A place in the program whose allocations are still alive.
    SiteMetrics {
        /// The line of the call.
        line: u32,
        /// An estimate, from the samples, of the bytes that its blocks take.
        live_bytes: usize,
    }
    borrowed {
        /// The source file of the call.
        file: str,
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
struct ByTier {
    tiny: u64,
    small: u64,
    normal: u64,
    huge: u64,
}

impl ByTier {
    fn from_fn(count: impl Fn(usize) -> u64) -> Self {
        let [tiny, small, normal, huge] = std::array::from_fn(count);
        Self {
            tiny,
            small,
            normal,
            huge,
        }
    }

    fn get(self, tier: Tier) -> u64 {
        [self.tiny, self.small, self.normal, self.huge][tier as usize]
    }
}

impl Metrics {
    /// How many blocks of a tier have been allocated, from a cache or not.
    pub fn allocations(&self, tier: Tier) -> u64 {
        self.allocations.get(tier)
    }

    /// How many blocks of a tier have been freed, into a cache or not.
    pub fn frees(&self, tier: Tier) -> u64 {
        self.frees.get(tier)
    }

    /// The caches count only their hits and lengths. The rest follows from the arenas' counts.
    pub(super) fn of(allocator: &Allocator) -> Self {
        let (arenas, common) = (&allocator.arenas, &allocator.arenas.common);
        let no_block_in_transit = allocator.census.lock();
        let cached = allocator.caches.count_cached(allocator.classes());
        let taken = arenas.count_taken();
        // In this order, a chunk that goes meanwhile is never reserved but not mapped.
        let mapped_bytes = common.mapped_bytes();
        let reserved_bytes = common.budget.reserved();
        drop(no_block_in_transit);
        let allocations = |tier: usize| taken.served[tier] + cached.served[tier];
        let live = |tier: usize| taken.blocks[tier].saturating_sub(cached.blocks[tier]);
        let sites = allocator.sites.iter().flat_map(|sites| sites.live());
        Self {
            in_use_bytes: taken.bytes.saturating_sub(cached.bytes),
            cached_bytes: cached.bytes,
            reserved_bytes,
            peak_bytes: common.budget.peak().max(reserved_bytes),
            mapped_bytes,
            memory_limit: common.budget.limit(),
            chunks_created: common.chunks_created.get(),
            huge_created: common.huge_created.get(),
            cache_hits: cached.served.iter().sum(),
            refusals: allocator.refusals.get(),
            overruns: allocator.overruns.get(),
            waiters: allocator.waiters.count(),
            allocations: ByTier::from_fn(allocations),
            frees: ByTier::from_fn(|tier| allocations(tier).saturating_sub(live(tier))),
            arenas: arenas
                .ids()
                .map(|id| arena_metrics(allocator, id))
                .collect(),
            sites: sites
                .map(|(site, live_bytes)| SiteMetrics {
                    file: site.file().into(),
                    line: site.line(),
                    live_bytes,
                })
                .collect(),
        }
    }
}

fn arena_metrics(allocator: &Allocator, id: ArenaId) -> ArenaMetrics {
    let survey = allocator.arenas.survey(id);
    let chunk = |it: ChunkSurvey| ChunkMetrics {
        id: it.id,
        usage: it.usage,
        free_bytes: it.free_bytes,
        page_map: it.page_map.into(),
    };
    let subpages = |it: SubpageSurvey| SubpageMetrics {
        slot_size: it.slot_size,
        subpages: it.subpages,
        slots: it.slots,
        free_slots: it.free_slots,
    };
    ArenaMetrics {
        threads: allocator.caches.threads_in(id),
        chunk_lists: (survey.lists.into_iter())
            .map(|(list, chunks)| ChunkListMetrics {
                name: list.name().into(),
                chunks: chunks.into_iter().map(chunk).collect(),
            })
            .collect(),
        subpages: survey.subpages.into_iter().map(subpages).collect(),
    }
}
