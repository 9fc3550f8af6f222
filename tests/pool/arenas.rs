//! Threads are spread over the arenas.

use pooled_bytes::Pool;

use crate::support::threads::{on_thread, Worker};
use crate::support::{assert_drained, presets, KIB, MIB};

fn threads_by_arena(pool: &Pool) -> Vec<usize> {
    pool.metrics()
        .arenas()
        .iter()
        .map(|arena| arena.threads())
        .collect()
}

fn bound_worker(pool: &Pool) -> Worker {
    let worker = Worker::spawn();
    worker.run(pool, |pool| drop(pool.alloc(100)));
    worker
}

#[test]
fn a_thread_is_bound_to_the_arena_with_the_fewest_threads() {
    for builder in presets() {
        let pool = builder.arenas(3).build().unwrap();
        let mut workers: Vec<_> = (0..6).map(|_| bound_worker(&pool)).collect();
        assert_eq!(threads_by_arena(&pool), [2, 2, 2]);

        workers.remove(1).exit();
        assert_eq!(threads_by_arena(&pool).iter().sum::<usize>(), 5);
        workers.push(bound_worker(&pool));
        assert_eq!(threads_by_arena(&pool), [2, 2, 2]);

        workers.into_iter().for_each(Worker::exit);
        assert_eq!(threads_by_arena(&pool), [0, 0, 0]);
    }
}

#[test]
fn there_are_two_arenas_for_each_core_by_default() {
    let cores = std::thread::available_parallelism().unwrap().get();
    assert_eq!(Pool::new().metrics().arenas().len(), 2 * cores);
}

#[test]
fn a_block_goes_back_to_its_own_arena_from_any_thread() {
    let pool = Pool::builder()
        .arenas(2)
        .thread_cache(false)
        .build()
        .unwrap();
    let (_pin, buf) = (pool.alloc(64 * KIB), pool.alloc(64 * KIB));
    let start = buf.as_ptr();
    let theirs = on_thread(|| {
        drop(buf);
        pool.alloc(64 * KIB)
    });
    let again = pool.alloc(64 * KIB);
    assert_eq!(again.as_ptr(), start);
    assert_ne!(
        theirs.allocation().unwrap().chunk_id(),
        again.allocation().unwrap().chunk_id()
    );
}

#[test]
fn short_lived_threads_leave_only_what_their_buffers_need() {
    let pool = Pool::builder().arenas(128).build().unwrap();
    let kept: Vec<_> = (0..1000).map(|_| on_thread(|| pool.alloc(64))).collect();
    let metrics = pool.metrics();
    assert_eq!(
        (metrics.in_use_bytes(), metrics.cached_bytes()),
        (64_000, 0)
    );
    assert!(metrics.peak_bytes() <= 256 * KIB, "{metrics}");
    assert!(threads_by_arena(&pool).iter().all(|&threads| threads == 0));
    drop(kept);
    assert_drained(&pool);
}

#[test]
fn many_live_threads_with_one_small_buffer_each_reserve_little() {
    let pool = Pool::builder().arenas(128).build().unwrap();
    let workers: Vec<_> = (0..128).map(|_| bound_worker(&pool)).collect();
    assert!(
        pool.metrics().reserved_bytes() <= 4 * MIB,
        "{}",
        pool.metrics()
    );
    workers.into_iter().for_each(Worker::exit);
    assert_drained(&pool);
}
