//! The figures that `metrics()` gives, and its report.

use pooled_bytes::{Metrics, Pool, PoolBuilder, Tier};

use crate::support::threads::on_thread;
use crate::support::{
    alloc_many, presets, small_chunks, total_allocations, CHUNK, KIB, MIB, NEVER, TIERS,
};

fn uncached() -> Pool {
    Pool::builder()
        .arenas(1)
        .thread_cache(false)
        .release_delay(NEVER)
        .build()
        .unwrap()
}

/// Bytes in use, cached, reserved, at peak and mapped.
fn bytes(metrics: &Metrics) -> [usize; 5] {
    [
        metrics.in_use_bytes(),
        metrics.cached_bytes(),
        metrics.reserved_bytes(),
        metrics.peak_bytes(),
        metrics.mapped_bytes(),
    ]
}

#[test]
fn a_new_pool_holds_nothing() {
    let metrics = Pool::new().metrics();
    assert_eq!(bytes(&metrics), [0; 5]);
    assert_eq!(
        [
            total_allocations(&metrics),
            metrics.chunks_created(),
            metrics.cache_hits()
        ],
        [0; 3]
    );
}

#[test]
fn bytes_follow_a_buffer_from_use_through_the_cache_to_release() {
    let pool = Pool::builder().release_delay(NEVER).build().unwrap();
    let (buf, block) = (pool.alloc(60_000), 64 * KIB);
    let snapshot = pool.metrics();
    drop(buf);
    assert_eq!(bytes(&pool.metrics()), [0, block, block, block, CHUNK]);
    pool.trim();
    assert_eq!(bytes(&pool.metrics()), [0, 0, 0, block, 0]);
    assert_eq!(bytes(&snapshot.clone()), [block, 0, block, block, CHUNK]);
}

#[test]
fn allocations_and_frees_are_counted_by_tier_with_cache_hits_and_exited_threads() {
    for builder in presets() {
        let pool = builder.build().unwrap();
        let churn = || {
            for (size, count) in [(100, 40), (2 * KIB, 30), (32 * KIB, 20), (CHUNK + 1, 10)] {
                (0..count).for_each(|_| drop(pool.alloc(size)));
            }
        };
        churn();
        on_thread(churn);
        let _held = on_thread(|| pool.alloc(2 * KIB));

        let metrics = pool.metrics();
        assert_eq!(
            TIERS.map(|tier| metrics.allocations(tier)),
            [80, 61, 40, 20]
        );
        assert_eq!(TIERS.map(|tier| metrics.frees(tier)), [80, 60, 40, 20]);
        assert!((150..=180).contains(&metrics.cache_hits()), "{metrics}");
    }
}

#[test]
fn tiers_change_at_512_bytes_and_at_a_page() {
    let pool = PoolBuilder::netty().build().unwrap();
    for (size, tier) in [
        (496, Tier::Tiny),
        (497, Tier::Small),
        (4096, Tier::Small),
        (4097, Tier::Normal),
    ] {
        let before = pool.metrics().allocations(tier);
        drop(pool.alloc(size));
        assert_eq!(pool.metrics().allocations(tier), before + 1, "{size}");
    }
}

#[test]
fn a_filling_chunk_shows_its_list_and_usage() {
    let pool = PoolBuilder::netty().arenas(1).build().unwrap();
    let (mut held, page) = (Vec::new(), 8 * KIB);
    let almost_a_quarter = (0..9).map(|order| page << order).collect();
    let stages = [
        (vec![page], "qInit", 1),
        (almost_a_quarter, "q000", 25),
        (vec![4 * MIB], "q025", 50),
        (vec![4 * MIB], "q050", 75),
        ((0..9).map(|order| page << order).collect(), "q050", 99),
        (vec![page], "q100", 100),
    ];
    for (sizes, list_name, usage) in stages {
        held.extend(sizes.into_iter().map(|size| pool.alloc(size)));
        let metrics = pool.metrics();
        let mut lists = metrics.arenas()[0].chunk_lists().iter();
        let list = lists.find(|list| !list.chunks().is_empty()).unwrap();
        assert_eq!((list.name(), list.chunks()[0].usage()), (list_name, usage));
        assert_eq!(
            list.chunks()[0].free_bytes(),
            CHUNK - metrics.in_use_bytes()
        );
    }
}

#[test]
fn subpages_are_shown_by_class_full_ones_included() {
    let pool = uncached();
    let _held = (alloc_many(&pool, 3, 64), alloc_many(&pool, 17, KIB));
    let classes: Vec<_> = pool.metrics().arenas()[0]
        .subpages()
        .iter()
        .map(|class| {
            (
                class.slot_size(),
                class.subpages(),
                class.slots(),
                class.free_slots(),
            )
        })
        .collect();
    assert_eq!(classes, [(64, 1, 128, 125), (KIB, 3, 24, 7)]);
}

#[test]
fn figures_read_during_traffic_are_sane_and_exact_afterwards() {
    let pool = small_chunks(Pool::builder(), 4).build().unwrap();
    let workers = [64, 8 * KIB].map(|size| {
        let pool = pool.clone();
        std::thread::spawn(move || {
            (0..2000).for_each(|_| drop(alloc_many(&pool, 10, size)));
            pool.alloc(size)
        })
    });
    while !workers.iter().all(|worker| worker.is_finished()) {
        // A figure that wrapped below zero would be enormous.
        assert!(bytes(&pool.metrics())
            .iter()
            .all(|&figure| figure < 1024 * MIB));
    }
    let _held = workers.map(|worker| worker.join().unwrap());
    let metrics = pool.metrics();
    assert_eq!(
        (metrics.in_use_bytes(), total_allocations(&metrics)),
        (64 + 8 * KIB, 40_002)
    );
}

#[test]
fn the_report_names_the_totals_the_lists_and_the_classes() {
    let pool = uncached();
    let _held = (pool.alloc(8 * MIB), pool.alloc(640));
    let report = pool.metrics().to_string();
    for part in [
        "in use", "cached", "reserved", "peak", "arena", "q025", "51%", "640",
    ] {
        assert!(report.contains(part), "no {part:?} in\n{report}");
    }
    assert!(
        report.lines().all(|line| line.chars().count() <= 120),
        "{report}"
    );
}

#[test]
fn the_report_tells_a_fragmented_chunk_from_a_compact_one_with_the_same_figures() {
    let [compact, fragmented] = [|n| n < 8, |n| n % 2 == 0].map(|keep: fn(usize) -> bool| {
        let pool = uncached();
        let all = alloc_many(&pool, 16, MIB).into_iter().enumerate();
        let _kept: Vec<_> = all.filter(|(n, _)| keep(*n)).collect();
        pool.metrics()
    });
    assert_eq!(bytes(&compact), bytes(&fragmented));
    assert_ne!(compact.to_string(), fragmented.to_string());
}

#[test]
#[cfg(feature = "serde")]
fn figures_serialise_under_their_accessors_names() {
    let pool = uncached();
    let _held = pool.alloc(MIB);
    let json = serde_json::to_value(pool.metrics()).unwrap();
    assert_eq!(
        [
            &json["in_use_bytes"],
            &json["reserved_bytes"],
            &json["peak_bytes"]
        ],
        [MIB; 3]
    );
    assert_eq!(json["chunks_created"], 1);
    let list = &json["arenas"][0]["chunk_lists"][0];
    assert_eq!(list["name"], "qInit");
    assert_eq!(list["chunks"][0]["free_bytes"], CHUNK - MIB);
}
