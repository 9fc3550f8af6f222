//! Thread caches, depots, and the lifetimes of threads and pools.

use loom::sync::mpsc;

use super::harness::Depth::{Exhaustive, Preemptions};
use super::harness::*;
use crate::{Pool, PoolBuilder, Tier};

/// A second block of one class overflows a thread's cache into its arena's depot.
fn with_depots() -> PoolBuilder {
    tiny(Pool::builder()).arenas(2).cache_entries(1, 1, 1)
}

#[test]
fn a_thread_exits_while_another_drops_its_buffer() {
    check(Exhaustive, tiny(Pool::builder()), |pool| {
        let (sender, receiver) = mpsc::channel();
        let exiting = spawn_with(pool, move |pool| {
            sender.send(marked(pool, 64, 1)).unwrap();
            drop(pool.alloc(64));
        });
        verify(receiver.recv().unwrap(), 1);
        join(exiting);
        assert_eq!(pool.metrics().frees(Tier::Tiny), 2);
    });
}

#[test]
fn a_depot_is_trimmed_while_another_thread_frees_into_it() {
    check(Preemptions(3), with_depots(), |pool| {
        let blocks = [64, 64, PAGE, PAGE].map(|size| marked(pool, size, 1));
        let freeing = spawn(move || blocks.into_iter().for_each(|it| verify(it, 1)));
        pool.trim();
        let again = [64, PAGE].map(|size| marked(pool, size, 2));
        join(freeing);
        let sizes = again.each_ref().map(|it| it.allocation().unwrap().size());
        assert_eq!(sizes, [64, PAGE]);
        assert_disjoint(&again.each_ref());
    });
}

#[test]
fn metrics_are_read_while_two_classes_are_in_use() {
    check(Preemptions(2), tiny(Pool::builder()), |pool| {
        let users = [64, HALF_PAGE].map(|size| {
            spawn_with(pool, move |pool| {
                drop(marked(pool, size, 1));
                marked(pool, size, 2)
            })
        });
        assert!(pool.metrics().in_use_bytes() <= 64 + HALF_PAGE);
        let _held = users.map(join);
        let metrics = pool.metrics();
        assert_eq!(metrics.in_use_bytes(), 64 + HALF_PAGE);
        assert_eq!((metrics.cached_bytes(), metrics.cache_hits()), (0, 2));
        for tier in [Tier::Tiny, Tier::Small] {
            assert_eq!((metrics.allocations(tier), metrics.frees(tier)), (2, 1));
        }
    });
}

#[test]
fn the_pool_is_dropped_against_its_last_buffer() {
    explore(Preemptions(3), tiny(Pool::builder()), |pool| {
        let last = marked(&pool, 64, 1);
        let freeing = spawn(move || verify(last, 1));
        drop(pool);
        join(freeing);
    });
}

#[test]
fn the_pool_is_dropped_while_a_thread_frees_into_a_depot() {
    explore(Preemptions(3), with_depots(), |pool| {
        let _binds_this_thread = pool.alloc(0);
        let allocate = |pool: &Pool| (marked(pool, PAGE, 1), marked(pool, PAGE, 2));
        let (cached, overflowing) = join(spawn_with(&pool, allocate));
        verify(cached, 1);
        let closing = spawn(move || drop(pool));
        verify(overflowing, 2);
        join(closing);
    });
}

#[test]
fn a_thread_that_first_frees_as_the_pool_is_dropped_keeps_nothing() {
    explore(Exhaustive, tiny(Pool::builder()), |pool| {
        let allocator = pool.allocator().clone();
        let allocate = |pool: &Pool| (marked(pool, PAGE, 1), marked(pool, PAGE, 2));
        let (first, last) = join(spawn_with(&pool, allocate));
        let closing = spawn(move || drop(pool));
        verify(first, 1);
        join(closing);
        verify(last, 2);
        assert_eq!(allocator.arenas.common.mapped_bytes(), 0);
    });
}

/// Whatever happened meanwhile, a thread that frees after the pool's drop keeps no cache.
#[test]
fn a_trim_does_not_hide_the_pools_drop_from_a_cache() {
    explore(Preemptions(3), tiny(Pool::builder()), |pool| {
        let allocator = pool.allocator().clone();
        let (first, last) = (marked(&pool, PAGE, 1), marked(&pool, PAGE, 2));
        let closing = spawn(move || {
            pool.trim();
            drop(pool);
        });
        verify(first, 1);
        join(closing);
        verify(last, 2);
        assert_eq!(allocator.arenas.common.mapped_bytes(), 0);
    });
}
