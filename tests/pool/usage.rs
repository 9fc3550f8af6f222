//! `Pool::usage` agrees with the full metrics.

use pooled_bytes::Pool;

use crate::support::random::{seeded, Draw};
use crate::support::threads::Worker;
use crate::support::{presets, small_chunks, MIB, NEVER};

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
