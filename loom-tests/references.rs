//! A block's reference count.

use super::harness::Depth::{Exhaustive, Preemptions};
use super::harness::*;
use crate::{Pool, PooledByteBuf};

const SIZE: usize = 16;

/// Hands the front of a block to a thread that writes to it and drops it, and runs `use_back` on
/// the rest meanwhile.
fn race_with_sibling(pool: &Pool, use_back: fn(PooledByteBuf)) {
    let mut back = marked(pool, SIZE, 1);
    let mut front = back.split_to(1);
    let sibling = spawn(move || front[0] = 2);
    use_back(back);
    join(sibling);
}

#[test]
fn the_last_two_pieces_are_dropped_at_once() {
    check(Exhaustive, tiny(Pool::builder()), |pool| {
        race_with_sibling(pool, |mut back| back[0] = 3);
        // The block comes back with a count of one, whoever freed it.
        let again = marked(pool, SIZE, 4).share();
        assert!(again.is_unique());
    });
}

#[test]
fn two_pieces_without_prepaid_references_are_dropped_at_once() {
    check(Exhaustive, tiny(Pool::builder()), |pool| {
        let mut whole = marked(pool, SIZE, 1);
        let (mut ours, mut theirs) = (whole.split_to(1), whole.split_to(1));
        drop(whole);
        let sibling = spawn(move || theirs[0] = 2);
        ours[0] = 3;
        drop(ours);
        join(sibling);
    });
}

#[test]
fn reserve_races_with_a_siblings_drop() {
    check(Exhaustive, tiny(Pool::builder()), |pool| {
        race_with_sibling(pool, |mut back| {
            back.reserve(SIZE - 1);
            assert_eq!(back[..], [1]);
        });
    });
}

#[test]
fn try_reclaim_races_with_a_siblings_drop() {
    check(Exhaustive, tiny(Pool::builder()), |pool| {
        race_with_sibling(pool, |mut back| {
            let reclaimed = back.try_reclaim(SIZE - 1);
            assert_eq!(back.capacity(), SIZE - usize::from(!reclaimed));
            assert_eq!(back[..], [1]);
        });
    });
}

#[test]
fn a_view_turns_mutable_against_a_clones_drop() {
    check(Exhaustive, tiny(Pool::builder()), |pool| {
        let view = marked(pool, SIZE, 1).share();
        let clone = view.clone();
        let reader = spawn(move || assert_eq!(clone[..], [1, 1]));
        if let Ok(mut buffer) = view.try_into_mut() {
            buffer[0] = 2;
        }
        join(reader);
    });
}

#[test]
fn a_view_is_cloned_and_dropped_on_three_threads() {
    check(Preemptions(3), tiny(Pool::builder()), |pool| {
        let view = marked(pool, SIZE, 1).share();
        let readers = [view.clone(), view.clone()].map(|clone| {
            spawn(move || {
                let slice = clone.slice(1..);
                drop(clone);
                assert_eq!(slice[..], [1]);
            })
        });
        drop(view);
        verify(marked(pool, SIZE, 2), 2);
        readers.into_iter().for_each(join);
    });
}
