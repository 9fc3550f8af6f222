//! `Pool::usage` agrees with the full metrics.

use std::time::{Duration, Instant};

use pooled_bytes::Pool;

use crate::support::random::{seeded, Draw};
use crate::support::threads::Worker;
use crate::support::{
    alloc_many, assert_drained, presets, small_chunks, KIB, MIB, NEVER, PATIENCE,
};

#[test]
fn usage_follows_allocation_growth_and_frees_on_other_threads() {
    let limited = Pool::builder().memory_limit(64 * MIB);
    for builder in presets().into_iter().chain([limited]) {
        let builder = small_chunks(builder, 6)
            .cache_entries(4, 4, 2)
            .release_delay(NEVER);
        let (pool, other) = (builder.build().unwrap(), Worker::spawn());
        let (mut rng, mut live) = (seeded(4), Vec::new());
        for _ in 0..1500 {
            live.push(pool.alloc(rng.size_up_to(MIB)));
            let index = rng.below(live.len());
            match rng.below(8) {
                0 => live[index].resize(rng.size_up_to(MIB), 1),
                1..4 => drop(live.swap_remove(index)),
                _ => {
                    let buf = live.swap_remove(index);
                    other.run(&(), |()| drop(buf));
                }
            }
            let (usage, metrics) = (pool.usage(), pool.metrics());
            assert_eq!(
                (
                    usage.in_use_bytes(),
                    usage.cached_bytes(),
                    usage.reserved_bytes()
                ),
                (
                    metrics.in_use_bytes(),
                    metrics.cached_bytes(),
                    metrics.reserved_bytes()
                ),
            );
        }
        other.exit();
    }
}

#[test]
fn blocks_that_the_background_thread_is_taking_back_never_count_as_in_use() {
    let builder = Pool::builder().release_delay(Duration::from_millis(1));
    let pool = small_chunks(builder, 4).build().unwrap();
    // Enough to start the thread.
    let held = pool.alloc(4 * MIB);
    let in_use = pool.usage().in_use_bytes();
    for _ in 0..10 {
        for size in [64, 256, KIB, 4 * KIB] {
            drop(alloc_many(&pool, 200, size));
        }
        // `eventually` sleeps between looks, and would miss the moment.
        let deadline = Instant::now() + PATIENCE;
        while pool.usage().reserved_bytes() > in_use {
            assert!(Instant::now() < deadline, "the cache was never emptied");
            assert_eq!(pool.usage().in_use_bytes(), in_use);
            let metrics = pool.metrics();
            assert_eq!(metrics.in_use_bytes(), in_use);
            assert!(metrics.reserved_bytes() <= metrics.mapped_bytes());
        }
    }
    drop(held);
    assert_drained(&pool);
}
