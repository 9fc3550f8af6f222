//! The inherent methods of `BytesMut`, on whichever type the parent gives that name.

use std::ops::Bound;

use bytes::{Buf, BufMut, Bytes};

use super::BytesMut;
use crate::support::expect_panic;
use crate::support::random::noise;

/// "0123456789" with room for 64 bytes.
fn digits() -> BytesMut {
    let mut buf = BytesMut::with_capacity(64);
    buf.extend_from_slice(b"0123456789");
    buf
}

fn shape(buf: &BytesMut) -> (&[u8], usize) {
    (buf, buf.capacity())
}

#[test]
fn signatures_match() {
    type B = BytesMut;
    let _: fn() -> B = B::new;
    let _: [fn(usize) -> B; 2] = [B::with_capacity, B::zeroed];
    let _: [fn(&B) -> usize; 2] = [B::len, B::capacity];
    let _: fn(&B) -> bool = B::is_empty;
    let _: fn(B) -> Bytes = B::freeze;
    let _: fn(&mut B) -> B = B::split;
    let _: [fn(&mut B, usize) -> B; 2] = [B::split_off, B::split_to];
    let _: [fn(&mut B, usize); 2] = [B::truncate, B::reserve];
    let _: fn(&mut B) = B::clear;
    let _: fn(&mut B, usize, u8) = B::resize;
    let _: unsafe fn(&mut B, usize) = B::set_len;
    let _: fn(&mut B, usize) -> bool = B::try_reclaim;
    let _: fn(&mut B, &[u8]) = B::extend_from_slice;
    let _: fn(&mut B, B) = B::unsplit;
    let _: fn(&mut B, B) -> Result<(), B> = B::try_unsplit;
    let _: fn(&mut B) -> &mut [std::mem::MaybeUninit<u8>] = B::spare_capacity_mut;
}

#[test]
fn new_buffers_have_no_length_and_no_capacity() {
    for buf in [BytesMut::new(), BytesMut::default(), BytesMut::zeroed(0)] {
        assert!(buf.is_empty());
        assert_eq!((buf.len(), buf.capacity()), (0, 0));
    }
}

#[test]
fn capacity_starts_at_exactly_the_request() {
    for request in [0, 1, 37, 514, 8193, 100_000, (16 << 20) + 1] {
        assert_eq!(
            shape(&BytesMut::with_capacity(request)),
            (&b""[..], request)
        );
    }
}

#[test]
fn writing_up_to_the_capacity_does_not_move_the_buffer() {
    let mut buf = BytesMut::with_capacity(777);
    let start = buf.as_ptr();
    buf.put_slice(noise(1, 777));
    assert_eq!((buf.as_ptr(), buf.capacity()), (start, 777));
}

#[test]
fn zeroed_is_full_of_zeros() {
    assert_eq!(BytesMut::zeroed(9001), vec![0; 9001]);
}

#[test]
fn freeze_keeps_the_bytes_in_place() {
    let mut buf = digits();
    buf.advance(2);
    let start = buf.as_ptr();
    let frozen = buf.freeze();
    assert_eq!((frozen.as_ptr(), &frozen[..]), (start, &b"23456789"[..]));
    assert_eq!(BytesMut::new().freeze(), Bytes::new());
}

#[test]
fn split_off_divides_the_capacity_in_place() {
    for at in [0, 4, 10, 30, 64] {
        let mut front = digits();
        let start = front.as_ptr();
        let back = front.split_off(at);
        let (left, right) = b"0123456789".split_at(at.min(10));
        assert_eq!(
            (shape(&front), shape(&back)),
            ((left, at), (right, 64 - at))
        );
        assert_eq!(front.as_ptr(), start);
        assert_eq!(back.as_ptr(), start.wrapping_add(at));
    }
}

#[test]
fn split_to_leaves_the_spare_capacity_behind() {
    for at in [0, 3, 10] {
        let mut rest = digits();
        let start = rest.as_ptr();
        let taken = rest.split_to(at);
        assert_eq!(shape(&taken), (&b"0123456789"[..at], at));
        assert_eq!(shape(&rest), (&b"0123456789"[at..], 64 - at));
        assert_eq!(
            [taken.as_ptr(), rest.as_ptr()],
            [start, start.wrapping_add(at)]
        );
    }
}

#[test]
fn split_takes_everything_written() {
    let mut buf = digits();
    assert_eq!(shape(&buf.split()), (&b"0123456789"[..], 10));
    assert_eq!(shape(&buf), (&b""[..], 54));
    assert!(BytesMut::new().split().is_empty());
}

#[test]
fn positions_out_of_bounds_panic_and_change_nothing() {
    let mut buf = digits();
    assert!(expect_panic(|| buf.split_off(65)).contains("split_off out of bounds"));
    assert!(expect_panic(|| buf.split_to(11)).contains("split_to out of bounds"));
    assert!(expect_panic(|| buf.advance(11)).contains("cannot advance past"));
    expect_panic(|| buf.copy_to_bytes(11));
    expect_panic(|| buf.extend_from_within(..11));
    expect_panic(|| buf.extend_from_within((Bound::Included(5), Bound::Excluded(4))));
    assert_eq!(shape(&buf), shape(&digits()));
}

#[test]
fn truncate_and_clear_keep_the_capacity() {
    let mut buf = digits();
    buf.truncate(11);
    assert_eq!(buf.len(), 10);
    buf.truncate(3);
    assert_eq!(shape(&buf), (&b"012"[..], 64));
    buf.clear();
    assert_eq!(shape(&buf), (&b""[..], 64));
}

#[test]
fn resize_fills_or_truncates() {
    let mut buf = digits();
    buf.resize(2, b'x');
    buf.resize(5, b'y');
    assert_eq!(buf, "01yyy");
    buf.resize(5000, b'z');
    assert_eq!(buf[5..], [b'z'; 4995]);
}

#[test]
fn spare_capacity_is_written_and_then_claimed_with_set_len() {
    let mut buf = digits();
    let spare = buf.spare_capacity_mut();
    assert_eq!(spare.len(), 54);
    spare[0].write(b'!');
    // SAFETY: the eleventh byte was written just above.
    unsafe { buf.set_len(11) };
    assert_eq!(buf, "0123456789!");
}

#[test]
fn reserve_within_the_capacity_changes_nothing() {
    let mut buf = digits();
    let start = buf.as_ptr();
    buf.reserve(54);
    assert_eq!((buf.as_ptr(), buf.capacity()), (start, 64));
}

#[test]
fn reserve_reclaims_the_front_once_its_siblings_are_gone() {
    let mut buf = digits();
    let start = buf.as_ptr();
    drop(buf.split_to(8).freeze());
    buf.reserve(62);
    assert_eq!((buf.as_ptr(), shape(&buf)), (start, (&b"89"[..], 64)));
}

#[test]
fn reserve_moves_away_from_a_live_sibling() {
    let mut front = digits();
    let back = front.split_off(4);
    front.extend_from_slice(b"abcdef");
    assert_eq!([front, back], ["0123abcdef", "456789"]);
}

#[test]
fn growth_a_byte_at_a_time_reallocates_rarely() {
    let mut buf = BytesMut::new();
    let mut moves = 0;
    for &byte in noise(2, 200_000) {
        let before = buf.as_ptr();
        buf.put_u8(byte);
        moves += usize::from(buf.as_ptr() != before);
    }
    assert!(buf == noise(2, 200_000));
    assert!(moves <= 20, "{moves} moves");
}

#[test]
fn a_read_buffer_does_not_shrink_to_nothing_when_its_frames_outlive_it() {
    let mut buf = BytesMut::zeroed(8192);
    let _frames = buf.split();
    buf.reserve(1);
    assert!(buf.capacity() >= 8192, "{}", buf.capacity());
}

#[test]
fn try_reclaim_needs_sole_ownership_and_room() {
    let mut buf = digits();
    let start = buf.as_ptr();
    let frame = buf.split();
    assert!(buf.try_reclaim(54));
    assert!(!buf.try_reclaim(55));
    drop(frame);
    assert!(!buf.try_reclaim(65));
    assert_eq!(buf.capacity(), 54);
    assert!(buf.try_reclaim(64));
    assert_eq!((buf.as_ptr(), buf.capacity()), (start, 64));
}

#[test]
fn try_reclaim_recovers_a_dropped_tail() {
    let mut buf = digits();
    drop(buf.split_off(10));
    assert!(buf.try_reclaim(54));
    assert_eq!(shape(&buf), shape(&digits()));
}

#[test]
fn extend_from_within_accepts_every_kind_of_range() {
    let mut buf = BytesMut::from("abc");
    buf.extend_from_within(..);
    buf.extend_from_within(1..=1);
    buf.extend_from_within(5..);
    buf.extend_from_within((Bound::Excluded(0), Bound::Excluded(3)));
    buf.extend_from_within(11..11);
    assert_eq!(buf, "abcabcbcbbc");
}

#[test]
fn unsplit_rejoins_neighbouring_pieces_in_place() {
    let mut buf = digits();
    let start = buf.as_ptr();
    let back = buf.split_off(4);
    buf.unsplit(back);
    assert_eq!((buf.as_ptr(), shape(&buf)), (start, shape(&digits())));
}

#[test]
fn unsplit_copies_pieces_that_are_out_of_order() {
    let mut buf = digits();
    let front = buf.split_to(4);
    buf.unsplit(front);
    assert_eq!(buf, "4567890123");
}

#[test]
fn unsplit_into_an_empty_buffer_takes_the_other_over() {
    let (mut buf, other) = (BytesMut::with_capacity(500), digits());
    let start = other.as_ptr();
    buf.unsplit(other);
    assert_eq!((buf.as_ptr(), buf.capacity()), (start, 64));
}

#[test]
fn try_unsplit_hands_back_what_it_cannot_join() {
    let mut first = digits();
    let third = first.split_off(7);
    let second = first.split_off(3);
    let third = first.try_unsplit(third).unwrap_err();
    assert_eq!(first.try_unsplit(digits()), Err(digits()));
    assert_eq!(first.try_unsplit(BytesMut::new()), Ok(()));
    assert_eq!(first.try_unsplit(second), Ok(()));
    first.truncate(6);
    assert_eq!(first.try_unsplit(third).unwrap_err(), "789");
    assert_eq!(first, "012345");
}

#[test]
fn a_long_buffer_is_appended_whole_behind_a_header_of_any_length() {
    for len in [2048, 2049, 4096, 10_000, (1 << 20) + 1] {
        let body = BytesMut::from(noise(len, len));
        for header in [0, 1, 4, 31, 32] {
            let mut message = BytesMut::with_capacity(2 << 20);
            message.resize(header, b'h');
            message.extend_from_slice(&body);
            assert_eq!(message[..header], vec![b'h'; header]);
            assert!(message[header..] == body[..], "{len} behind {header}");
        }
    }
}
