//! Thread caches: hits, bounds, trimming and blocks that cross threads.

use std::sync::mpsc;

use pooled_bytes::{Pool, PoolBuilder};

use crate::support::threads::{on_thread, Worker};
use crate::support::{alloc_many, assert_drained, presets, KIB, MIB, NEVER};

/// A builder whose caches are not emptied by the passing of time.
fn timeless() -> PoolBuilder {
    Pool::builder().release_delay(NEVER)
}

fn cached_after_dropping(builder: PoolBuilder, count: usize, size: usize) -> usize {
    let pool = builder.build().unwrap();
    drop(alloc_many(&pool, count, size));
    pool.metrics().cached_bytes()
}

#[test]
fn a_dropped_block_serves_the_next_request_of_its_class() {
    for size in [64, KIB, 32 * KIB, MIB] {
        let pool = timeless().build().unwrap();
        let start = pool.alloc(size).as_ptr();
        assert_eq!(pool.metrics().cache_hits(), 0);
        assert_eq!(pool.alloc(size - 1).as_ptr(), start);
        assert_eq!(pool.metrics().cache_hits(), 1);
    }
}

#[test]
fn cached_blocks_count_as_cached_and_not_as_in_use() {
    let pool = timeless().build().unwrap();
    let worker = Worker::spawn();
    worker.run(&pool, |pool| drop(alloc_many(pool, 3, 8 * KIB)));
    drop(pool.alloc(16 * KIB));
    let _held = pool.alloc(32 * KIB);
    let metrics = pool.metrics();
    assert_eq!(
        (metrics.in_use_bytes(), metrics.cached_bytes()),
        (32 * KIB, 40 * KIB)
    );
    worker.exit();
}

#[test]
fn nothing_is_cached_with_the_cache_turned_off() {
    assert_eq!(
        cached_after_dropping(timeless().thread_cache(false), 10, KIB),
        0
    );
}

#[test]
fn a_cache_stays_within_its_bytes_across_all_classes() {
    let pool = timeless().cache_bytes(256 * KIB).build().unwrap();
    let sizes = (4..20).flat_map(|shift| [1 << shift, 3 << shift]);
    let buffers: Vec<_> = sizes.flat_map(|size| alloc_many(&pool, 20, size)).collect();
    let mut most = 0;
    for buf in buffers {
        drop(buf);
        most = most.max(pool.metrics().cached_bytes());
    }
    assert!((64 * KIB..=256 * KIB).contains(&most), "{most}");
}

#[test]
fn a_cache_keeps_no_more_entries_than_its_tier_allows() {
    for (size, entries) in [(64, 8), (KIB, 4), (16 * KIB, 2)] {
        let cached = cached_after_dropping(timeless().cache_entries(8, 4, 2), 100, size);
        assert!(
            (size..=entries * size).contains(&cached),
            "{size}: {cached}"
        );
    }
}

#[test]
fn blocks_above_the_largest_cached_size_go_straight_back() {
    for builder in [timeless().max_cached_size(32 * KIB), PoolBuilder::netty()] {
        assert_eq!(
            cached_after_dropping(builder.clone(), 1, 32 * KIB),
            32 * KIB
        );
        assert_eq!(cached_after_dropping(builder, 1, 32 * KIB + 1), 0);
    }
}

#[test]
fn a_cache_gives_back_the_classes_that_it_stopped_using() {
    for builder in presets() {
        let pool = builder.release_delay(NEVER).build().unwrap();
        drop(alloc_many(&pool, 16, 16 * KIB));
        assert_eq!(pool.metrics().cached_bytes(), 256 * KIB);
        for _ in 0..3 * 8192 {
            drop(pool.alloc(64));
        }
        assert!(
            pool.metrics().cached_bytes() < 16 * KIB,
            "{}",
            pool.metrics()
        );
    }
}

#[test]
fn a_thread_that_exits_leaves_nothing_in_its_cache() {
    let pool = timeless().build().unwrap();
    on_thread(|| {
        drop(alloc_many(&pool, 20, KIB));
        assert!(pool.metrics().cached_bytes() > 0);
    });
    assert_eq!(pool.metrics().cached_bytes(), 0);
    assert_drained(&pool);
}

#[test]
fn trim_empties_the_caches_of_parked_threads_which_then_fill_again() {
    for builder in presets() {
        let pool = builder.release_delay(NEVER).build().unwrap();
        let parked = [(); 2].map(|()| Worker::spawn());
        for _ in 0..2 {
            for worker in &parked {
                worker.run(&pool, |pool| drop(alloc_many(pool, 8, 32 * KIB)));
            }
            assert_eq!(pool.metrics().cached_bytes(), 512 * KIB);
            assert_drained(&pool);
        }
        parked.into_iter().for_each(Worker::exit);
    }
}

#[test]
fn one_thread_keeps_the_caches_of_many_pools_apart() {
    let pools: Vec<_> = (0..2000).map(|_| timeless().build().unwrap()).collect();
    for _ in 0..3 {
        let buffers: Vec<_> = pools.iter().map(|pool| pool.alloc(KIB)).collect();
        assert!(pools
            .iter()
            .all(|pool| pool.metrics().in_use_bytes() == KIB));
        drop(buffers);
    }
    assert!(pools.iter().all(|pool| pool.metrics().cache_hits() == 2));
    pools.iter().for_each(assert_drained);
}

#[test]
fn memory_levels_off_when_one_thread_allocates_and_another_drops() {
    let pool = Pool::new();
    let (sender, receiver) = mpsc::sync_channel(64);
    let consumer = std::thread::spawn(|| receiver.into_iter().for_each(drop));
    for _ in 0..100_000 {
        sender.send(pool.alloc(KIB)).unwrap();
    }
    drop(sender);
    consumer.join().unwrap();
    let metrics = pool.metrics();
    assert!(metrics.peak_bytes() <= 2 * MIB, "{metrics}");
    assert_eq!(metrics.chunks_created(), 1);
    assert_drained(&pool);
}
