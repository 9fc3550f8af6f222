//! What `PooledByteBuf` has beyond `BytesMut`: blocks, a maximum capacity and shrinking.

use std::fmt::Write;

use bytes::{Buf, BufMut};
use pooled_bytes::{AllocErrorKind, Pool, PooledByteBuf};

use crate::support::random::noise;
use crate::support::threads::on_thread;
use crate::support::{
    assert_drained, block_size, exhaust, expect_panic, holding, limited, total_allocations, CHUNK,
    KIB, MIB,
};

#[test]
fn an_empty_buffer_holds_no_block_but_remembers_its_pool() {
    let pool = Pool::new();
    let mut buf = pool.alloc(0);
    assert!(buf.allocation().is_none() && PooledByteBuf::new().allocation().is_none());
    assert_eq!(pool.metrics().mapped_bytes(), 0);

    let mut piece = buf.split();
    buf.put_slice(&[0; KIB]);
    piece.put_slice(&[0; KIB]);
    assert_eq!(pool.metrics().in_use_bytes(), 2 * KIB);
}

#[test]
fn a_buffer_keeps_its_pool_through_every_change_of_block() {
    let changes: [fn(&mut PooledByteBuf); 6] = [
        |buf| *buf = buf.clone(),
        |buf| *buf = buf.split_to(0),
        |buf| *buf = buf.split_off(buf.capacity()),
        |buf| {
            *buf = buf
                .split()
                .share()
                .try_into_mut()
                .unwrap_or_else(|_| buf.split())
        },
        |buf| drop(buf.split().freeze()),
        |buf| {
            buf.clear();
            buf.shrink_to_fit();
        },
    ];
    for (index, change) in changes.iter().enumerate() {
        let pool = Pool::new();
        let mut buf = holding(&pool, b"some bytes");
        change(&mut buf);
        buf.put(noise(1, MIB));
        assert!(pool.metrics().in_use_bytes() >= MIB, "change {index}");
    }
}

#[test]
fn pieces_share_one_block_until_the_last_is_dropped_on_any_thread() {
    let pool = Pool::new();
    let mut buf = holding(&pool, noise(1, 4 * KIB));
    let (piece, shared, frozen) = (
        buf.split_to(KIB),
        buf.split_to(KIB).share(),
        buf.split_to(KIB).freeze(),
    );
    assert_eq!(
        [piece.allocation(), shared.allocation()],
        [buf.allocation(); 2]
    );
    assert_eq!(total_allocations(&pool.metrics()), 1);

    drop((buf, shared));
    on_thread(|| drop(piece));
    assert_eq!(pool.metrics().in_use_bytes(), 4 * KIB);
    on_thread(move || assert!(frozen == noise(1, 4 * KIB)[2 * KIB..3 * KIB]));
    assert_drained(&pool);
}

#[test]
fn a_block_can_be_split_into_very_many_pieces() {
    let pool = Pool::new();
    let mut buf = holding(&pool, noise(1, 200_000));
    let mut pieces: Vec<_> = (0..200_000).map(|_| buf.split_to(1)).collect();
    drop(buf);
    let mut last = pieces.pop().unwrap();
    last.clear();
    pieces.truncate(1);
    assert!(!last.try_reclaim(2));
    drop(pieces);
    assert!(last.try_reclaim(200_000));
    drop(last);
    assert_drained(&pool);
}

#[test]
fn reserve_grows_into_the_rest_of_the_block_without_moving() {
    let mut buf = holding(&Pool::new(), noise(1, 514));
    let start = buf.as_ptr();
    buf.reserve(640 - 514);
    assert_eq!(
        (buf.as_ptr(), buf.capacity(), block_size(&buf)),
        (start, 640, 640)
    );
}

#[test]
fn growth_through_every_tier_keeps_the_bytes_and_frees_the_old_blocks() {
    let pool = crate::support::small_chunks(Pool::builder(), 5)
        .build()
        .unwrap();
    let mut buf = pool.alloc(1);
    noise(1, MIB)
        .chunks(100)
        .for_each(|part| buf.put_slice(part));
    assert!(buf == noise(1, MIB));
    assert!(pool.metrics().in_use_bytes() <= 3 * MIB);
    assert!(pool.metrics().huge_created() <= 5, "{}", pool.metrics());
    drop(buf);
    assert_drained(&pool);
}

#[test]
fn a_bounded_buffer_grows_to_its_maximum_and_no_further() {
    for (initial, max) in [
        (0, 1),
        (0, 1000),
        (10, 11),
        (100, 100),
        (514, 600),
        (16, 70_001),
    ] {
        let mut buf = Pool::new().alloc_bounded(initial, max);
        assert_eq!((buf.capacity(), buf.max_capacity()), (initial, Some(max)));
        for &byte in noise(1, max) {
            buf.put_u8(byte);
            assert!(buf.capacity() <= max);
        }
        assert_eq!(
            buf.try_reserve(1).unwrap_err().kind(),
            AllocErrorKind::MaxCapacity
        );
        assert!(!buf.try_reclaim(1));
        assert!(expect_panic(|| buf.put_u8(0)).contains(&max.to_string()));
        assert!(buf == noise(1, max));
    }
}

#[test]
fn a_bounded_buffer_tells_generic_writers_how_much_room_is_left() {
    let mut buf = Pool::new().alloc_bounded(4, 10);
    buf.put_u32(0);
    assert_eq!(buf.remaining_mut(), 6);
    assert!((1..=6).contains(&buf.chunk_mut().len()));
    assert!(buf.write_str("1234567").is_err());
    buf.write_str("123456").unwrap();
    assert!(!buf.has_remaining_mut());
    assert_eq!(buf.chunk_mut().len(), 0);
}

#[test]
fn a_maximum_bounds_what_is_held_and_not_what_has_passed_through() {
    let mut buf = Pool::new().alloc_bounded(16, 100);
    let frames: Vec<_> = (0..20)
        .map(|tag| {
            buf.put_slice(noise(tag, 100));
            buf.split()
        })
        .collect();
    assert!(frames
        .iter()
        .enumerate()
        .all(|(tag, frame)| *frame == noise(tag, 100)));
    buf.shrink_to_fit();
    assert_eq!(buf.max_capacity(), Some(100));
    assert!(buf.try_reserve(101).is_err());
}

#[test]
fn a_maximum_does_not_pass_to_the_next_user_of_the_block() {
    let pool = Pool::new();
    let start = pool.alloc_bounded(64, 64).as_ptr();
    let mut next = pool.alloc(64);
    assert_eq!((next.as_ptr(), next.max_capacity()), (start, None));
    next.try_reserve(KIB).unwrap();
}

#[test]
fn an_initial_capacity_above_the_maximum_is_refused() {
    let pool = Pool::new();
    let error = pool.try_alloc_bounded(101, 100).unwrap_err();
    assert_eq!(
        (error.kind(), error.requested()),
        (AllocErrorKind::MaxCapacity, 101)
    );
    let message = expect_panic(|| pool.alloc_bounded(101, 100));
    assert!(message.starts_with(&format!("{error}, in the call at {}", file!())));
    assert_drained(&pool);
}

#[test]
fn shrink_to_fit_moves_a_small_remainder_out_of_a_large_block() {
    for size in [2 * MIB, 2 * CHUNK] {
        let pool = Pool::new();
        let mut large = pool.alloc(size);
        large.put_slice(noise(1, 132));
        large.advance(100);
        let mut kept = large.split();
        drop(large);
        assert_eq!(pool.metrics().in_use_bytes(), size);
        kept.shrink_to_fit();
        assert_eq!(pool.metrics().in_use_bytes(), 32);
        assert_eq!(kept, noise(1, 132)[100..]);
    }
}

#[test]
fn shrink_to_fit_leaves_a_buffer_that_already_fits_in_place() {
    let mut buf = holding(&Pool::new(), noise(1, 600));
    let start = buf.as_ptr();
    buf.shrink_to_fit();
    assert_eq!(buf.as_ptr(), start);
}

#[test]
fn shrink_to_fit_on_an_empty_buffer_gives_its_block_back() {
    let pool = Pool::new();
    let mut buf = pool.alloc(MIB);
    buf.shrink_to_fit();
    assert_eq!((buf.capacity(), buf.allocation()), (0, None));
    assert_drained(&pool);
}

#[test]
fn shrink_to_fit_at_the_limit_does_nothing() {
    let pool = limited(MIB);
    let mut held = exhaust(&pool, 64 * KIB);
    let buf = &mut held[0];
    buf.put_slice(b"remainder");
    buf.shrink_to_fit();
    assert_eq!((&buf[..], block_size(buf)), (&b"remainder"[..], 64 * KIB));
    assert_eq!(pool.metrics().overruns(), 0);
}

#[test]
fn a_frozen_buffer_is_never_reported_as_unique() {
    let frozen = PooledByteBuf::from("one way").freeze();
    assert!(!frozen.is_unique());
    assert_eq!(frozen.try_into_mut().unwrap_err(), "one way");
}

/// `BytesMut` has these two comparisons backwards.
#[test]
fn a_vec_and_a_str_are_ordered_against_a_buffer_as_slices_are() {
    let buf = PooledByteBuf::from("m");
    let [low, high] = ["a", "z"].map(Vec::from);
    assert!(low < buf && high > buf);
    assert!("a" < buf && "z" > buf);
}

#[test]
fn pieces_and_clones_of_a_bounded_buffer_have_its_maximum() {
    let mut buf = Pool::new().alloc_bounded(50, 100);
    buf.put_slice(noise(1, 50));
    let relatives = [
        buf.clone(),
        buf.split_to(0),
        buf.split_to(10),
        buf.split_off(20),
    ];
    for mut relative in relatives {
        relative.resize(100, 0);
        assert_eq!(relative.max_capacity(), Some(100));
        assert!(relative.try_reserve(1).is_err());
    }
}

#[test]
fn unsplit_does_not_lift_a_maximum() {
    for len in [0, 1] {
        let pool = Pool::new();
        let mut buf = pool.alloc_bounded(10, 100);
        buf.resize(len, 0);
        buf.unsplit(holding(&pool, noise(1, 50)));
        assert_eq!(buf.max_capacity(), Some(100));
        buf.truncate(len);
        expect_panic(|| buf.unsplit(holding(&pool, noise(1, 101))));
    }
}

#[test]
fn a_large_buffer_grows_in_place_when_the_pages_after_it_are_free() {
    let pool = Pool::new();
    let mut buf = holding(&pool, noise(1, 64 * KIB));
    let start = buf.as_ptr();
    buf.put_slice(&noise(1, MIB)[64 * KIB..]);
    let neighbour = holding(&pool, noise(2, 64 * KIB));
    assert_eq!(buf.as_ptr(), start);
    assert_eq!(pool.metrics().in_use_bytes(), block_size(&buf) + 64 * KIB);

    buf.put_slice(&noise(1, 3 * MIB)[MIB..]);
    assert!(buf == noise(1, 3 * MIB) && neighbour == noise(2, 64 * KIB));
    drop((buf, neighbour));
    assert_drained(&pool);
}

#[test]
fn only_the_last_piece_of_a_block_inherits_its_size() {
    let pool = Pool::new();
    let mut last = pool.alloc(16 * KIB);
    last.resize(16 * KIB, 0);
    let mut first = last.split_to(10);
    let _middle = last.split();
    first.extend_from_slice(b"!");
    last.extend_from_slice(b"!");
    assert_eq!((first.capacity(), last.capacity()), (32, 16 * KIB));
}
