//! Chunk lists, and chunks that come and go.

use std::time::Duration;

use super::harness::Depth::{Exhaustive, Preemptions};
use super::harness::*;
use crate::{Pool, PoolBuilder};

/// Each chunk's list and usage.
fn chunks(pool: &Pool) -> Vec<String> {
    pool.allocator().arenas.check_invariants();
    let mut found = Vec::new();
    for list in pool.metrics().arenas()[0].chunk_lists() {
        let chunks = list.chunks().iter();
        found.extend(chunks.map(|chunk| format!("{} {}", list.name(), chunk.usage())));
    }
    found
}

#[test]
fn a_move_up_races_with_a_move_down() {
    check(Exhaustive, uncached(PoolBuilder::netty()), |pool| {
        let (freed, _kept) = (marked(pool, PAGE, 1), pool.alloc(PAGE));
        assert_eq!(chunks(pool), ["q025 50"]);
        let freeing = spawn(move || verify(freed, 1));
        let half = marked(pool, 2 * PAGE, 2);
        join(freeing);
        let found = chunks(pool);
        assert!(found == ["q050 75"] || found == ["q075 75"], "{found:?}");
        verify(half, 2);
    });
}

#[test]
fn a_chunk_falls_through_every_list_against_an_allocation() {
    check(Exhaustive, uncached(PoolBuilder::netty()), |pool| {
        let whole = marked(pool, CHUNK, 1);
        assert_eq!(chunks(pool), ["q100 100"]);
        let freeing = spawn(move || verify(whole, 1));
        let half = marked(pool, 2 * PAGE, 2);
        join(freeing);
        assert_eq!(chunks(pool), ["q025 50"]);
        verify(half, 2);
    });
}

/// The last run of a chunk is freed while another thread allocates.
fn free_against_allocation(pool: &Pool) {
    let last = marked(pool, PAGE, 1);
    let freeing = spawn(move || verify(last, 1));
    let ours = marked(pool, PAGE, 2);
    join(freeing);
    let found = chunks(pool);
    assert!(found == ["q000 25"] || found == ["q025 25"], "{found:?}");
    verify(ours, 2);
}

#[test]
fn a_chunk_is_destroyed_against_an_allocation_from_it() {
    let eager = Pool::builder().release_delay(Duration::ZERO);
    for preset in [PoolBuilder::netty(), eager] {
        check(Exhaustive, uncached(preset), free_against_allocation);
    }
}

#[test]
fn pages_are_released_against_an_allocation_of_them() {
    check(Exhaustive, uncached(Pool::builder()), |pool| {
        let kept = marked(pool, PAGE, 1);
        drop(marked(pool, PAGE, 2));
        let trimming = spawn_with(pool, Pool::trim);
        let ours = marked(pool, PAGE, 3);
        join(trimming);
        assert_eq!(pool.metrics().reserved_bytes(), 2 * PAGE);
        verify(kept, 1);
        verify(ours, 3);
    });
}

#[test]
fn two_threads_that_find_no_chunk_create_one() {
    check(Exhaustive, uncached(PoolBuilder::netty()), |pool| {
        let other = spawn_with(pool, |pool| marked(pool, PAGE, 1));
        let ours = marked(pool, PAGE, 2);
        let theirs = join(other);
        assert_disjoint(&[&ours, &theirs]);
        assert_eq!(pool.metrics().chunks_created(), 1);
        assert_eq!(chunks(pool), ["q025 50"]);
    });
}

#[test]
fn a_run_grows_in_place_against_an_allocation_of_its_buddy() {
    check(Exhaustive, uncached(Pool::builder()).max_order(5), |pool| {
        let mut growing = pool.alloc(16 * PAGE);
        growing.resize(16 * PAGE, 2);
        let other = spawn_with(pool, |pool| marked(pool, PAGE, 1));
        growing.extend_from_slice(&[2]);
        let theirs = join(other);
        assert_disjoint(&[&growing, &theirs]);
        verify(theirs, 1);
    });
}

#[test]
fn pages_are_released_against_a_run_that_grows_into_them() {
    check(Exhaustive, uncached(Pool::builder()).max_order(5), |pool| {
        let mut growing = pool.alloc(16 * PAGE);
        growing.resize(16 * PAGE, 2);
        drop(marked(pool, PAGE, 1));
        let trimming = spawn_with(pool, Pool::trim);
        growing.extend_from_slice(&[3]);
        join(trimming);
        assert_eq!(growing.split_off(16 * PAGE - 1)[..], [2, 3]);
    });
}

#[test]
fn two_trims_release_the_same_pages_once() {
    check(Preemptions(3), uncached(Pool::builder()), |pool| {
        let kept = marked(pool, PAGE, 1);
        drop(marked(pool, PAGE, 2));
        let trimming = spawn_with(pool, Pool::trim);
        pool.trim();
        assert_eq!(pool.usage().reserved_bytes(), PAGE);
        join(trimming);
        verify(kept, 1);
    });
}
