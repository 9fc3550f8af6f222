//! All of a pool's memory goes back once nothing refers to it.

use std::time::Duration;

use pooled_bytes::{Backing, Pool};

use crate::ledger::{builder, Ledger, BACKINGS, CHUNK};
use crate::support::random::noise;
use crate::support::threads::{on_thread, Worker};
use crate::support::{alloc_many, holding, KIB};

#[test]
fn a_dropped_pool_goes_after_its_last_buffer_and_its_last_cache() {
    let contents = noise(1, 5000);
    for (&backing, buffer_goes_first) in BACKINGS.iter().flat_map(|b| [(b, true), (b, false)]) {
        let (ledger, worker) = (Ledger::open(0..0), Worker::spawn());
        let pool = builder(backing).build().unwrap();
        let live = holding(&pool, contents);
        worker.run(&pool, move |pool| {
            ledger.watch_this_thread();
            drop(pool.alloc(KIB));
        });
        assert!(pool.metrics().cached_bytes() > 0);
        drop(pool);

        assert!(ledger.mapped_bytes() >= CHUNK as isize);
        let survivor = (!buffer_goes_first).then_some(live);
        worker.exit();
        assert!(survivor.is_none_or(|live| live == contents));
        assert_eq!(ledger.mapped_bytes(), 0, "{backing:?}, {buffer_goes_first}");
    }
}

#[test]
fn pools_that_come_and_go_on_one_thread_leave_nothing() {
    for &backing in BACKINGS {
        let use_a_pool = || {
            let pool = builder(backing).sample_sites(KIB).build().unwrap();
            drop([0, 64, 8 * KIB, CHUNK + 1].map(|size| alloc_many(&pool, 3, size)));
        };
        use_a_pool();
        let ledger = Ledger::open(0..0);
        (0..200).for_each(|_| use_a_pool());
        assert_eq!(ledger.mapped_bytes(), 0);
        assert!(
            ledger.heap_bytes() < 4 * KIB as isize,
            "{}",
            ledger.heap_bytes()
        );
    }
}

#[test]
fn threads_that_come_and_go_leave_no_bookkeeping() {
    let pool = builder(Backing::Heap).arenas(1).build().unwrap();
    let _pin = pool.alloc(64);
    let ledger = Ledger::open(0..0);
    let growth_over_threads = |job: fn(&Pool)| {
        let before = ledger.heap_bytes();
        for _ in 0..300 {
            on_thread(|| {
                ledger.watch_this_thread();
                job(&pool);
            });
        }
        ledger.heap_bytes() - before
    };
    // What a thread frees before it is watched looks like growth, with or without the pool.
    let baseline = growth_over_threads(|_| {});
    let growth = growth_over_threads(|pool| drop(pool.alloc(64))) - baseline;
    assert!(growth <= 4 * KIB as isize, "{growth} bytes");
}

#[test]
fn trim_gives_up_the_bookkeeping_of_a_burst_of_small_buffers() {
    let pool = builder(Backing::Heap).build().unwrap();
    drop(pool.alloc(64));
    pool.trim();
    let ledger = Ledger::open(0..0);
    drop(alloc_many(&pool, 30_000, 16));
    pool.trim();
    assert!(
        ledger.heap_bytes() < 64 * KIB as isize,
        "{}",
        ledger.heap_bytes()
    );
}

#[test]
fn the_background_thread_does_not_keep_a_dropped_pool() {
    let ledger = Ledger::open(0..0);
    let builder = builder(Backing::Heap).background_trim(true);
    drop(
        builder
            .release_delay(Duration::from_secs(3600))
            .build()
            .unwrap()
            .alloc(KIB),
    );
    assert_eq!((ledger.mappings(), ledger.mapped_bytes()), (1, 0));
}

#[test]
fn dropping_a_pool_takes_its_memory_from_a_parked_thread() {
    for &backing in BACKINGS {
        let (ledger, parked) = (Ledger::open(0..0), Worker::spawn());
        let pool = builder(backing).background_trim(false).build().unwrap();
        parked.run(&pool, move |pool| {
            ledger.watch_this_thread();
            drop(pool.alloc(KIB));
        });
        assert!(ledger.mapped_bytes() >= CHUNK as isize);
        drop(pool);
        assert_eq!(ledger.mapped_bytes(), 0);
        parked.exit();
    }
}

#[test]
fn a_pool_for_each_request_leaves_nothing_whichever_thread_drops_it() {
    let (ledger, workers) = (Ledger::open(0..0), [(); 3].map(|()| Worker::spawn()));
    for worker in &workers {
        worker.run(&(), move |()| ledger.watch_this_thread());
    }
    let serve = |requests| {
        for _ in 0..requests {
            let pool = builder(Backing::Heap)
                .background_trim(true)
                .build()
                .unwrap();
            for worker in &workers {
                worker.run(&pool, |pool| drop(pool.alloc(KIB)));
            }
        }
        ledger.heap_bytes()
    };
    let settled = serve(20);
    let growth = serve(1000) - settled;
    assert!(growth < 32 * KIB as isize, "{growth}");
    assert_eq!(ledger.mapped_bytes(), 0);
    workers.into_iter().for_each(Worker::exit);
}
