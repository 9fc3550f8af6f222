//! `memory_limit`: what it bounds, how it refuses, and how it is overrun.

use std::sync::Barrier;

use bytes::BufMut;
use pooled_bytes::{AllocErrorKind, Backing, OverLimit, Pool};

use crate::support::random::noise;
use crate::support::threads::{on_thread, Worker};
use crate::support::{
    alloc_many, assert_drained, exhaust, expect_panic, holding, limited, presets, CHUNK, KIB, MIB,
    NEVER,
};

/// Checks that buffers of `size` can fill seven eighths of the limit, and never passed it.
#[track_caller]
fn assert_most_of_the_limit_is_usable(pool: &Pool, size: usize) {
    let limit = pool.memory_limit().unwrap();
    let held = exhaust(pool, size);
    let metrics = pool.metrics();
    assert!(
        held.len() * size >= limit / 8 * 7,
        "{} × {size}\n{metrics}",
        held.len()
    );
    assert!(metrics.peak_bytes() <= limit, "{metrics}");
}

#[test]
fn a_limit_below_a_chunk_is_usable_and_holds() {
    for backing in [Backing::Mapped, Backing::Heap] {
        for builder in presets() {
            let pool = builder
                .backing(backing)
                .memory_limit(512 * KIB)
                .build()
                .unwrap();
            for size in [512, KIB, 8 * KIB, 64 * KIB, 512 * KIB] {
                assert_most_of_the_limit_is_usable(&pool, size);
            }
            assert_drained(&pool);
        }
    }
}

#[test]
fn a_limit_of_one_page_serves_one_class_after_another() {
    let pool = limited(8 * KIB);
    for size in [16, 8 * KIB, 512, 4 * KIB] {
        assert_eq!(exhaust(&pool, size).len(), 8 * KIB / size);
    }
}

#[test]
fn a_limit_spans_128_arenas() {
    let pool = Pool::builder()
        .arenas(128)
        .memory_limit(4 * MIB)
        .build()
        .unwrap();
    let workers: Vec<_> = (0..128).map(|_| Worker::spawn()).collect();
    let take = |worker: &Worker| worker.run(&pool, |pool| pool.try_alloc(64 * KIB).ok());
    let held: Vec<_> = workers.iter().filter_map(take).collect();
    assert_eq!(held.len(), 64);
    drop(held);

    // Pages that the first 64 arenas keep are taken back for the others.
    let held: Vec<_> = workers[64..].iter().filter_map(take).collect();
    assert!(held.len() >= 56, "{}", held.len());
    drop(held);
    assert!(pool.metrics().peak_bytes() <= 4 * MIB);
    workers.into_iter().for_each(Worker::exit);
    assert_drained(&pool);
}

#[test]
fn huge_buffers_count_against_the_limit() {
    let pool = limited(3 * CHUNK);
    let huge = pool.try_alloc(2 * CHUNK).unwrap();
    assert_eq!(
        pool.try_alloc(CHUNK + 1).unwrap_err().kind(),
        AllocErrorKind::Limit
    );
    assert_eq!(exhaust(&pool, MIB).len(), 16);
    drop(huge);
    for size in [MIB, 3 * CHUNK, CHUNK + CHUNK / 2, MIB] {
        assert_most_of_the_limit_is_usable(&pool, size);
    }
}

#[test]
fn a_refusal_gives_the_request_the_limit_and_the_bytes_in_use() {
    let pool = limited(MIB);
    let _held = pool.alloc(768 * KIB);
    let error = pool.try_alloc(300_000).unwrap_err();
    assert_eq!(error.kind(), AllocErrorKind::Limit);
    assert_eq!(
        (error.requested(), error.limit(), error.in_use()),
        (300_000, Some(MIB), Some(768 * KIB))
    );
    for figure in [300_000, MIB, 768 * KIB] {
        assert!(error.to_string().contains(&figure.to_string()), "{error}");
    }
    assert_eq!(
        (pool.metrics().refusals(), pool.metrics().overruns()),
        (1, 0)
    );
}

#[test]
fn a_request_above_the_whole_limit_can_never_fit() {
    let error = limited(MIB).try_alloc(MIB + 1).unwrap_err();
    assert_eq!(
        (error.kind(), error.limit()),
        (AllocErrorKind::NeverFits, Some(MIB))
    );
}

#[test]
fn a_refused_reserve_leaves_the_buffer_unchanged() {
    let pool = limited(MIB);
    let mut buf = holding(&pool, noise(1, 5000));
    let held = exhaust(&pool, 8 * KIB);
    let before = (buf.as_ptr(), buf.capacity());
    assert_eq!(
        buf.try_reserve(100 * KIB).unwrap_err().kind(),
        AllocErrorKind::Limit
    );
    assert_eq!((buf.as_ptr(), buf.capacity()), before);
    drop(held);
    buf.try_reserve(100 * KIB).unwrap();
    assert!(buf == noise(1, 5000));
}

#[test]
fn growth_settles_for_what_was_asked_when_doubling_would_pass_the_limit() {
    let pool = limited(MIB);
    let (mut buf, _neighbour) = (holding(&pool, noise(1, 384 * KIB)), pool.alloc(128 * KIB));
    buf.try_reserve(1).unwrap();
    assert_eq!(pool.metrics().overruns(), 0);
}

#[test]
fn try_alloc_works_again_as_soon_as_a_buffer_is_dropped_on_any_thread() {
    for size in [64, 8 * KIB, 256 * KIB] {
        let pool = limited(MIB);
        let (mut held, worker) = (exhaust(&pool, size), Worker::spawn());
        held.pop();
        let again = pool.try_alloc(size).unwrap();
        assert!(pool.try_alloc(size).is_err());
        worker.run(&(), |()| drop(again));
        pool.try_alloc(size).unwrap();
        worker.exit();
    }
}

#[test]
fn cached_and_free_memory_is_taken_back_before_a_refusal() {
    let pool = Pool::builder()
        .memory_limit(2 * MIB)
        .release_delay(NEVER)
        .build()
        .unwrap();
    for size in [48, 640, 5 * KIB, 40 * KIB] {
        drop(alloc_many(&pool, 10, size));
    }
    on_thread(|| drop(pool.alloc(MIB)));
    assert!(pool.metrics().cached_bytes() > 0);
    let _everything = pool.try_alloc(2 * MIB).unwrap();
    assert_eq!(pool.metrics().refusals(), 0);
}

#[test]
fn parked_threads_with_full_caches_leave_seven_eighths_of_the_limit() {
    for (threads, size) in [(1, KIB), (1, 64 * KIB), (12, 16 * KIB)] {
        let pool = limited(4 * MIB);
        let parked: Vec<_> = (0..threads).map(|_| Worker::spawn()).collect();
        for worker in &parked {
            worker.run(&pool, move |pool| {
                drop(exhaust(pool, size));
                drop(alloc_many(pool, MIB / size, size));
            });
        }
        assert_most_of_the_limit_is_usable(&pool, 32 * KIB);
        parked.into_iter().for_each(Worker::exit);
    }
}

#[test]
fn a_parked_cache_of_scattered_small_blocks_leaves_seven_eighths_of_the_limit() {
    let (pool, parked) = (limited(MIB), Worker::spawn());
    parked.run(&pool, |pool| {
        // One block from each page is dropped first, so that those are what the cache keeps.
        let mut blocks: Vec<_> = exhaust(pool, 64).into_iter().map(Some).collect();
        blocks
            .iter_mut()
            .step_by(128)
            .for_each(|block| *block = None);
    });
    assert_most_of_the_limit_is_usable(&pool, 8 * KIB);
    parked.exit();
}

#[test]
fn racing_threads_never_pass_the_limit_together() {
    let pool = Pool::builder()
        .arenas(4)
        .memory_limit(2 * MIB)
        .build()
        .unwrap();
    let start = Barrier::new(6);
    std::thread::scope(|scope| {
        for size in [640, 4 * KIB, 8 * KIB, 40 * KIB, 128 * KIB, MIB] {
            let (pool, start) = (&pool, &start);
            scope.spawn(move || {
                start.wait();
                (0..10).for_each(|_| drop(exhaust(pool, size)));
            });
        }
    });
    let metrics = pool.metrics();
    assert!(
        metrics.peak_bytes() <= 2 * MIB && metrics.refusals() >= 60,
        "{metrics}"
    );
}

#[test]
fn calls_that_cannot_fail_go_over_the_limit_and_are_counted() {
    let pool = limited(256 * KIB);
    let mut held = exhaust(&pool, 64 * KIB);
    let _extra = pool.alloc(64 * KIB);
    held[0].reserve(MIB);
    held[1].put_slice(noise(1, MIB));
    let _huge = pool.alloc(2 * CHUNK);
    assert!(held[1] == noise(1, MIB));
    assert_eq!(pool.metrics().overruns(), 4);
    assert!(pool.metrics().reserved_bytes() > 2 * CHUNK);
}

#[test]
fn try_calls_stay_closed_until_the_pool_is_under_its_limit_again() {
    let pool = limited(MIB);
    // A free slot and a cached block could both serve a small request without a new page.
    let mut small = pool.alloc(64);
    drop(pool.alloc(64));
    let over = pool.alloc(2 * MIB);
    drop(pool.alloc(64));
    assert_eq!(
        pool.try_alloc(64).unwrap_err().kind(),
        AllocErrorKind::Limit
    );
    assert_eq!(
        small.try_reserve(KIB).unwrap_err().kind(),
        AllocErrorKind::Limit
    );

    drop(over);
    pool.try_alloc(64).unwrap();
    assert!(pool.metrics().reserved_bytes() <= MIB);
}

#[test]
fn the_panic_option_makes_the_limit_hard() {
    let pool = Pool::builder()
        .memory_limit(MIB)
        .over_limit(OverLimit::Panic)
        .build()
        .unwrap();
    let mut buf = holding(&pool, b"kept");
    let held = exhaust(&pool, 8 * KIB);
    let messages = [
        expect_panic(|| pool.alloc(64 * KIB)),
        expect_panic(|| buf.reserve(64 * KIB)),
        expect_panic(|| buf.put_slice(noise(1, 64 * KIB))),
    ];
    assert!(
        messages
            .iter()
            .all(|message| message.contains(&MIB.to_string())),
        "{messages:?}"
    );
    assert_eq!(buf, "kept");
    assert!(pool.metrics().peak_bytes() <= MIB && pool.metrics().overruns() == 0);

    drop(held);
    buf.put_slice(noise(1, 64 * KIB));
    drop(buf);
    assert_drained(&pool);
}

#[test]
fn an_overrun_is_given_back_as_soon_as_it_is_dropped() {
    let pool = Pool::builder()
        .memory_limit(MIB)
        .release_delay(NEVER)
        .build()
        .unwrap();
    for (count, size) in [(1, 2 * CHUNK), (1, 4 * MIB), (100, 64 * KIB), (4000, KIB)] {
        drop(alloc_many(&pool, count, size));
        assert!(
            pool.metrics().reserved_bytes() <= MIB,
            "{size}: {}",
            pool.metrics()
        );
    }
}

#[test]
fn one_buffer_can_grow_to_most_of_the_limit() {
    let pool = limited(4 * MIB);
    let mut buf = pool.alloc(0);
    while buf.try_reserve(4 * KIB).is_ok() {
        buf.put_bytes(0, 4 * KIB);
    }
    assert!(buf.len() >= 2 * MIB, "{}", buf.len());
    assert!(pool.metrics().peak_bytes() <= 4 * MIB);
}

#[test]
fn a_huge_buffer_that_grows_to_the_limit_is_seldom_copied_and_then_never_fits() {
    let pool = Pool::builder().max_order(4).memory_limit(9 * MIB);
    let pool = pool.build().unwrap();
    let mut buf = pool.alloc(4 * MIB + 64 * KIB);
    buf.resize(buf.capacity(), 1);
    let error = loop {
        match buf.try_reserve(KIB) {
            Ok(()) => buf.put_bytes(1, KIB),
            Err(error) => break error,
        }
    };
    assert!(buf.len() > 4 * MIB + 256 * KIB);
    assert!(pool.metrics().huge_created() < 10);
    assert_eq!(error.kind(), AllocErrorKind::NeverFits);
}
