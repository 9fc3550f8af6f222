//! Memory goes back to the system when it is idle, and not when it is about to be used again.

use std::time::Duration;

use pooled_bytes::{Backing, Pool, PoolBuilder};

use crate::support::random::{noise, seeded, Draw};
use crate::support::threads::{on_thread, Worker};
use crate::support::{alloc_many, assert_drained, eventually, holding, CHUNK, KIB, MIB, NEVER};

const SHORT: Duration = Duration::from_millis(20);

/// Keeps up a trickle of small allocations, all cache hits, until `done`.
pub fn trickle_until(pool: &Pool, what: &str, mut done: impl FnMut() -> bool) {
    eventually(what, || {
        (0..50).for_each(|_| drop(pool.alloc(64)));
        done()
    });
}

fn without_thread() -> PoolBuilder {
    Pool::builder().background_trim(false)
}

fn assert_trickle_releases(pool: &Pool, down_to: usize) {
    assert!(pool.metrics().peak_bytes() > 4 * down_to);
    trickle_until(pool, "the pages are released", || {
        pool.metrics().reserved_bytes() <= down_to
    });
}

#[test]
fn a_buffer_taken_and_dropped_in_a_loop_creates_one_chunk() {
    for thread_cache in [true, false] {
        let pool = Pool::builder().thread_cache(thread_cache).build().unwrap();
        (0..100).for_each(|_| drop(pool.alloc(4 * MIB)));
        assert_eq!(pool.metrics().chunks_created(), 1);
    }
}

#[test]
fn a_huge_buffer_taken_and_dropped_in_a_loop_is_mapped_once() {
    let pool = Pool::new();
    (0..100).for_each(|_| drop(pool.alloc(CHUNK + MIB)));
    assert_eq!(pool.metrics().huge_created(), 1);
    assert_drained(&pool);
}

#[test]
fn netty_preset_releases_a_huge_buffer_on_drop() {
    let pool = PoolBuilder::netty().build().unwrap();
    drop(pool.alloc(CHUNK + 1));
    assert_eq!(pool.metrics().mapped_bytes(), 0);
}

#[test]
fn huge_buffers_of_rising_sizes_do_not_pile_up() {
    let pool = Pool::builder().release_delay(NEVER).build().unwrap();
    (1..=40).for_each(|step| drop(pool.alloc(CHUNK + step * MIB)));
    assert!(
        pool.metrics().peak_bytes() <= 4 * (CHUNK + 40 * MIB),
        "{}",
        pool.metrics()
    );
}

#[test]
fn trim_after_dropping_a_mix_leaves_nothing_reserved() {
    for backing in [Backing::Mapped, Backing::Heap] {
        let pool = Pool::builder().backing(backing).build().unwrap();
        let mut rng = seeded(3);
        let mut mix: Vec<_> = (0..400)
            .map(|_| pool.alloc(rng.size_up_to(4 * MIB)))
            .collect();
        mix.push(pool.alloc(CHUNK + 1));
        assert!(pool.metrics().chunks_created() >= 5);
        drop(mix);
        assert_drained(&pool);
        assert_eq!(holding(&pool, b"still works"), "still works");
    }
}

#[test]
fn trim_releases_the_free_pages_around_live_buffers() {
    let pool = Pool::builder().release_delay(NEVER).build().unwrap();
    let all: Vec<_> = (0..200)
        .map(|tag| (tag, holding(&pool, noise(tag, 40 * KIB))))
        .collect();
    let kept: Vec<_> = all.into_iter().step_by(10).collect();
    assert_eq!(pool.metrics().reserved_bytes(), 200 * 40 * KIB);
    pool.trim();
    assert_eq!(pool.metrics().reserved_bytes(), 20 * 40 * KIB);
    assert!(kept.iter().all(|(tag, buf)| *buf == noise(*tag, 40 * KIB)));
}

#[test]
fn ordinary_calls_release_idle_chunks_and_huge_buffers_after_the_default_delay() {
    let pool = without_thread().build().unwrap();
    drop((alloc_many(&pool, 40, MIB), pool.alloc(2 * CHUNK)));
    assert_trickle_releases(&pool, 64 * KIB);
    assert!(pool.metrics().mapped_bytes() <= CHUNK);
}

#[test]
fn ordinary_calls_release_pages_inside_partly_used_chunks() {
    for thread_cache in [true, false] {
        let pool = without_thread()
            .release_delay(SHORT)
            .thread_cache(thread_cache)
            .build()
            .unwrap();
        let _kept: Vec<_> = alloc_many(&pool, 512, 64 * KIB)
            .into_iter()
            .step_by(32)
            .collect();
        assert_trickle_releases(&pool, 17 * 64 * KIB);
    }
}

#[test]
fn ordinary_calls_release_the_pages_of_an_arena_that_no_thread_uses() {
    let pool = without_thread()
        .arenas(2)
        .release_delay(SHORT)
        .build()
        .unwrap();
    let _bound_to_the_first_arena = pool.alloc(64);
    on_thread(|| drop(alloc_many(&pool, 20, MIB)));
    assert_trickle_releases(&pool, 64 * KIB);
}

#[test]
fn empty_subpages_do_not_pin_their_chunks() {
    let pool = Pool::builder().release_delay(SHORT).build().unwrap();
    let spread: Vec<_> = (0..5)
        .map(|n| {
            (
                pool.alloc(CHUNK / 2),
                pool.alloc(128 << n),
                alloc_many(&pool, 1023, 8 * KIB),
            )
        })
        .collect();
    assert!(pool.metrics().chunks_created() >= 5);
    drop(spread);
    trickle_until(&pool, "the chunks are unmapped", || {
        pool.metrics().mapped_bytes() <= CHUNK
    });
}

#[test]
fn a_zero_delay_releases_pages_on_drop() {
    let pool = Pool::builder()
        .release_delay(Duration::ZERO)
        .thread_cache(false)
        .build()
        .unwrap();
    let _kept = pool.alloc(64 * KIB);
    drop((pool.alloc(MIB), pool.alloc(2 * CHUNK)));
    assert_eq!(pool.metrics().reserved_bytes(), 64 * KIB);
}

#[test]
fn nothing_is_released_before_the_delay() {
    let pool = Pool::builder().release_delay(NEVER).build().unwrap();
    drop(alloc_many(&pool, 40, MIB));
    (0..50_000).for_each(|_| drop(pool.alloc(64)));
    assert!(pool.metrics().reserved_bytes() >= 40 * MIB);
}

#[test]
fn background_trim_empties_a_pool_that_nobody_calls() {
    let pool = Pool::builder()
        .release_delay(SHORT)
        .background_trim(true)
        .build()
        .unwrap();
    for _ in 0..2 {
        on_thread(|| {
            drop((
                alloc_many(&pool, 20, MIB),
                pool.alloc(100),
                pool.alloc(2 * CHUNK),
            ))
        });
        eventually("the pool is empty", || pool.metrics().mapped_bytes() == 0);
    }
}

#[test]
fn without_background_trim_an_idle_pool_is_left_alone() {
    let pool = Pool::builder()
        .background_trim(false)
        .release_delay(10 * SHORT)
        .thread_cache(false)
        .build()
        .unwrap();
    drop(pool.alloc(4 * MIB));
    std::thread::sleep(25 * SHORT);
    assert_eq!(pool.metrics().reserved_bytes(), 4 * MIB);
}

#[test]
fn cached_blocks_under_a_busy_one_are_given_back() {
    let pool = Pool::builder().release_delay(SHORT).build().unwrap();
    drop(alloc_many(&pool, 32, 128 * KIB));
    assert_eq!(pool.metrics().cached_bytes(), 4 * MIB);
    eventually("only the busy block is cached", || {
        (0..1000).for_each(|_| drop(pool.alloc(128 * KIB)));
        pool.metrics().cached_bytes() == 128 * KIB
    });
}

#[test]
fn ordinary_calls_empty_the_cache_of_a_parked_thread() {
    let (pool, parked) = (
        without_thread().release_delay(SHORT).build().unwrap(),
        Worker::spawn(),
    );
    parked.run(&pool, |pool| drop(alloc_many(pool, 32, 128 * KIB)));
    assert_trickle_releases(&pool, 64 * KIB);
    parked.exit();
}

#[test]
fn no_call_releases_more_than_a_slice_or_two() {
    let pool = without_thread().release_delay(SHORT).build().unwrap();
    let (mut rng, mut mix) = (seeded(8), vec![pool.alloc(64), pool.alloc(256 * MIB)]);
    while pool.usage().in_use_bytes() < 1024 * MIB {
        mix.push(pool.alloc(rng.size_up_to(MIB)));
    }
    let mut reserved = pool.usage().reserved_bytes();
    let mut after_a_call = || {
        let before = std::mem::replace(&mut reserved, pool.usage().reserved_bytes());
        assert!(
            before <= reserved + MIB,
            "one call released {}",
            before - reserved
        );
        reserved
    };
    let mut kept = Vec::new();
    for (index, buf) in mix.into_iter().enumerate() {
        kept.extend((index % 100 == 0).then_some(buf));
        after_a_call();
    }
    eventually("the pages are released", || {
        (0..100).any(|_| {
            drop(pool.alloc(64));
            after_a_call() < pool.usage().in_use_bytes() + 16 * MIB
        })
    });
}

#[test]
fn at_the_limit_an_allocation_releases_about_as_much_as_it_needs() {
    let pool = Pool::builder()
        .memory_limit(256 * MIB)
        .release_delay(NEVER)
        .build()
        .unwrap();
    for size in [256 * MIB, 4 * MIB] {
        drop(alloc_many(&pool, 256 * MIB / size, size));
        let _small = pool.try_alloc(64 * KIB).unwrap();
        assert!(pool.usage().reserved_bytes() >= 255 * MIB);
    }
}

#[test]
fn a_huge_allocation_does_not_pay_for_unmapping_a_far_larger_spare() {
    let pool = without_thread().release_delay(SHORT).build().unwrap();
    drop(pool.alloc(64 * CHUNK));
    trickle_until(&pool, "the spare starts to go", || {
        pool.usage().reserved_bytes() < 64 * CHUNK
    });
    drop(pool.alloc(32 * CHUNK));
    let before = pool.usage().reserved_bytes();
    let _huge = pool.alloc(CHUNK + MIB);
    assert!(pool.usage().reserved_bytes() >= before);
}
