//! Subpage heads.

use std::time::Duration;

use super::harness::Depth::{Exhaustive, Preemptions};
use super::harness::*;
use crate::{Pool, PoolBuilder};

fn subpages(pool: &Pool) -> usize {
    let metrics = pool.metrics();
    let classes = metrics.arenas()[0].subpages().iter();
    classes.map(|class| class.subpages()).sum()
}

/// Two threads each take a half-page slot at once.
fn race_for_slots(pool: &Pool, expected_subpages: usize) {
    let other = spawn_with(pool, |pool| marked(pool, HALF_PAGE, 1));
    let ours = marked(pool, HALF_PAGE, 2);
    let theirs = join(other);
    assert_disjoint(&[&ours, &theirs]);
    assert_eq!(subpages(pool), expected_subpages);
    verify(theirs, 1);
    verify(ours, 2);
}

#[test]
fn two_threads_share_a_first_subpage() {
    check(Exhaustive, uncached(PoolBuilder::netty()), |pool| {
        race_for_slots(pool, 1);
    });
}

#[test]
fn one_of_two_threads_gets_the_last_slot() {
    check(Exhaustive, uncached(PoolBuilder::netty()), |pool| {
        let first = marked(pool, HALF_PAGE, 3);
        race_for_slots(pool, 2);
        verify(first, 3);
    });
}

#[test]
fn a_free_relists_a_full_subpage_against_an_allocation() {
    check(Exhaustive, uncached(Pool::builder()), |pool| {
        let (freed, kept) = (marked(pool, HALF_PAGE, 1), marked(pool, HALF_PAGE, 2));
        let freeing = spawn(move || verify(freed, 1));
        let new = marked(pool, HALF_PAGE, 3);
        join(freeing);
        assert_disjoint(&[&kept, &new]);
        verify(kept, 2);
        verify(new, 3);
    });
}

#[test]
fn an_emptied_page_changes_class_while_a_third_thread_allocates() {
    let keeps_no_subpage = uncached(Pool::builder()).release_delay(Duration::ZERO);
    check(Preemptions(3), keeps_no_subpage, |pool| {
        let last = marked(pool, HALF_PAGE, 1);
        let _keeps_the_chunk = pool.alloc(PAGE);
        let freeing = spawn(move || verify(last, 1));
        let other_class = spawn_with(pool, |pool| marked(pool, 64, 2));
        let ours = marked(pool, HALF_PAGE, 3);
        join(freeing);
        let theirs = join(other_class);
        assert_disjoint(&[&ours, &theirs]);
        verify(theirs, 2);
        verify(ours, 3);
    });
}

#[test]
fn ending_a_subpage_and_starting_one_lock_in_the_same_order() {
    let keeps_no_subpage = uncached(Pool::builder()).release_delay(Duration::ZERO);
    check(Exhaustive, keeps_no_subpage, |pool| {
        let full = [pool.alloc(HALF_PAGE), pool.alloc(HALF_PAGE)];
        let freeing = spawn(move || drop(full));
        let ours = marked(pool, HALF_PAGE, 1);
        join(freeing);
        assert_eq!(subpages(pool), 1);
        verify(ours, 1);
    });
}

#[test]
fn two_first_allocations_race_with_a_free() {
    check(Preemptions(3), uncached(PoolBuilder::netty()), |pool| {
        let other_class = marked(pool, 64, 3);
        let freeing = spawn(move || verify(other_class, 3));
        race_for_slots(pool, 2);
        join(freeing);
    });
}

#[test]
fn a_trim_ends_a_kept_subpage_against_an_allocation_from_it() {
    check(Exhaustive, uncached(Pool::builder()), |pool| {
        drop(marked(pool, HALF_PAGE, 1));
        let trimming = spawn_with(pool, Pool::trim);
        let ours = marked(pool, HALF_PAGE, 2);
        join(trimming);
        verify(ours, 2);
    });
}
