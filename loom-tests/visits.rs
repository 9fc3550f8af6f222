//! A cache is reached from outside while its owner uses it with no lock.
//!
//! Every use of a cache's bins is a write to one loom cell, so two threads in them at once are a
//! reported race even where the outcome looks right.

use std::time::Duration;

use super::harness::Depth::Preemptions;
use super::harness::*;
use crate::allocator::NextStep;
use crate::sync::barrier::{Support, SUPPORT};
use crate::{Pool, PoolBuilder};

fn cached() -> PoolBuilder {
    tiny(Pool::builder())
}

/// Leaves one block in this thread's cache, and its gate open.
fn warm_up(pool: &Pool) {
    drop(marked(pool, PAGE, 1));
}

fn hit_and_free(pool: &Pool) {
    verify(marked(pool, PAGE, 2), 2);
}

/// Ends `count` epochs, as the background thread would.
fn end_epochs(pool: &Pool, count: u32) {
    for epoch in 1..=count {
        let now = Duration::from_secs(epoch.into());
        while pool.allocator().step_epoch(now) == NextStep::Now {}
    }
}

fn trim_against_a_hit_and_a_free(pool: &Pool) {
    warm_up(pool);
    let trimming = spawn_with(pool, Pool::trim);
    hit_and_free(pool);
    join(trimming);
}

#[test]
fn a_trim_races_with_a_hit_and_a_free() {
    check(Preemptions(3), cached(), trim_against_a_hit_and_a_free);
}

#[test]
fn a_trim_empties_the_cache_of_a_thread_that_makes_no_call() {
    check(Preemptions(3), cached(), |pool| {
        warm_up(pool);
        join(spawn_with(pool, Pool::trim));
        assert_eq!(pool.usage().reserved_bytes(), 0);
    });
}

/// The first visitor's fence must not be taken for the second one's.
#[test]
fn two_visitors_race_with_an_owner_that_opens_its_gate_again() {
    check(Preemptions(3), cached(), |pool| {
        warm_up(pool);
        let empty = |pool: &Pool| {
            pool.allocator()
                .caches
                .close_gates_and_empty(pool.allocator().classes())
        };
        let visitors = [(); 2].map(|()| spawn_with(pool, empty));
        hit_and_free(pool);
        visitors.into_iter().for_each(join);
    });
}

#[test]
fn an_epoch_ends_against_a_hit_and_a_free() {
    check(Preemptions(2), cached(), |pool| {
        warm_up(pool);
        let aging = spawn_with(pool, |pool| end_epochs(pool, 1));
        hit_and_free(pool);
        join(aging);
    });
}

#[test]
fn two_epochs_take_everything_from_a_thread_that_makes_no_call() {
    check(Preemptions(2), cached(), |pool| {
        warm_up(pool);
        join(spawn_with(pool, |pool| end_epochs(pool, 2)));
        assert_eq!(pool.usage().reserved_bytes(), 0);
    });
}

#[test]
fn the_pool_is_dropped_against_a_free_on_the_fast_path() {
    explore(Preemptions(3), cached(), |pool| {
        let allocator = pool.allocator().clone();
        warm_up(&pool);
        let last = marked(&pool, PAGE, 1);
        let closing = spawn(move || drop(pool));
        verify(last, 1);
        join(closing);
        assert_eq!(allocator.arenas.common.mapped_bytes(), 0);
    });
}

#[test]
fn a_thread_exits_while_its_cache_is_emptied() {
    check(Preemptions(3), cached(), |pool| {
        let exiting = spawn_with(pool, warm_up);
        pool.trim();
        join(exiting);
    });
}

#[test]
fn nothing_stays_cached_once_the_caches_are_suspended() {
    check(Preemptions(3), cached(), |pool| {
        warm_up(pool);
        let held = marked(pool, PAGE, 1);
        let suspend = |pool: &Pool| pool.allocator().caches.suspend(pool.allocator().classes());
        let suspending = spawn_with(pool, suspend);
        verify(held, 1);
        hit_and_free(pool);
        join(suspending);
        assert_eq!(pool.usage().cached_bytes(), 0);
    });
}

#[test]
fn without_the_heavy_fence_the_lock_serves_instead() {
    SUPPORT.set(Support::Absent);
    check(Preemptions(2), cached(), |pool| {
        trim_against_a_hit_and_a_free(pool);
        join(spawn_with(pool, Pool::trim));
        assert_eq!(pool.usage().reserved_bytes(), 0);
    });
    SUPPORT.set(Support::Works);
}

#[test]
fn a_visitor_whose_fence_is_refused_leaves_the_cache_to_its_owner() {
    SUPPORT.set(Support::Withdrawn);
    check(Preemptions(3), cached(), trim_against_a_hit_and_a_free);
    SUPPORT.set(Support::Works);
}
