//! The trait impls of `BytesMut`, on whichever type the parent gives that name.

use std::borrow::{Borrow, BorrowMut};
use std::cmp::Ordering;
use std::collections::HashSet;
use std::fmt::Write;
use std::hash::{BuildHasher, RandomState};
use std::io::{IoSlice, Read};
use std::panic::{RefUnwindSafe, UnwindSafe};

use bytes::buf::IntoIter;
use bytes::{Buf, BufMut, Bytes};

use super::BytesMut;
use crate::support::{assert_order, expect_panic};

#[test]
fn is_no_larger_than_bytes_mut_and_has_its_auto_traits() {
    fn size<T: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + 'static>() -> usize {
        size_of::<T>()
    }
    assert!(size::<BytesMut>() <= size_of::<bytes::BytesMut>());
    assert!(size::<Option<BytesMut>>() <= size_of::<bytes::BytesMut>());
}

#[test]
fn buf_reads_from_the_front() {
    let mut buf = BytesMut::from(&b"\x01\x02\x03\x04\x05rest of it"[..]);
    assert_eq!(
        (buf.get_u8(), buf.get_u16(), buf.get_u16_le()),
        (1, 0x0203, 0x0504)
    );
    assert_eq!((buf.remaining(), buf.capacity()), (10, 10));

    let mut slices = [IoSlice::new(&[]); 2];
    assert_eq!(buf.chunks_vectored(&mut slices), 1);
    assert_eq!(*slices[0], *buf.chunk());

    let start = buf.as_ptr();
    let word = buf.copy_to_bytes(4);
    assert_eq!((word.as_ptr(), &word[..]), (start, &b"rest"[..]));

    expect_panic(|| buf.get_u64());
    let mut text = String::new();
    buf.reader().read_to_string(&mut text).unwrap();
    assert_eq!(text, " of it");
}

#[test]
fn buf_mut_writes_what_a_vec_would() {
    fn write(out: &mut impl BufMut) {
        out.put_u8(1);
        out.put_i8(-2);
        out.put_u16(0x0304);
        out.put_i32_le(-5);
        out.put_u64(6);
        out.put_u128_ne(7);
        out.put_uint(0x08_090a, 3);
        out.put_f64(1.5);
        out.put_bytes(b'x', 300);
        out.put_slice(b"slice");
        out.put(Buf::chain(&b"two "[..], Bytes::from("chunks")));
        out.put(BytesMut::from("own kind"));
    }
    let (mut buf, mut expected) = (BytesMut::new(), Vec::new());
    write(&mut buf);
    write(&mut expected);
    assert_eq!(buf, expected);
    assert_eq!(buf.remaining_mut(), isize::MAX as usize - buf.len());
}

#[test]
fn chunk_mut_is_the_spare_capacity_and_is_never_empty() {
    let mut buf = BytesMut::with_capacity(3);
    buf.chunk_mut().copy_from_slice(b"abc");
    // SAFETY: three bytes were written just above.
    unsafe { buf.advance_mut(3) };
    assert!(buf.chunk_mut().len() > 0);
    assert!(BytesMut::new().chunk_mut().len() > 0);
    assert_eq!(buf, "abc");
}

#[test]
fn advance_mut_past_the_capacity_panics() {
    let mut buf = BytesMut::with_capacity(3);
    // SAFETY: both types check the count before they use it.
    expect_panic(|| unsafe { buf.advance_mut(4) });
    assert!(buf.is_empty());
}

#[test]
fn lends_its_bytes_as_a_slice() {
    let mut buf = BytesMut::from("abc");
    buf[0] = b'x';
    AsMut::<[u8]>::as_mut(&mut buf)[1] = b'y';
    BorrowMut::<[u8]>::borrow_mut(&mut buf)[2] = b'z';
    let lent: [&[u8]; 3] = [&buf, buf.as_ref(), buf.borrow()];
    assert_eq!(lent, [b"xyz"; 3]);
}

#[test]
fn hashes_like_its_slice() {
    let (buf, hasher) = (BytesMut::from("key"), RandomState::new());
    assert_eq!(hasher.hash_one(&buf), hasher.hash_one(&b"key"[..]));
    assert!(HashSet::from([buf]).contains(&b"key"[..]));
}

#[test]
fn converts_to_and_from_other_byte_containers() {
    assert_eq!(BytesMut::from("é"), BytesMut::from(&[0xc3, 0xa9][..]));
    assert_eq!(BytesMut::from(Bytes::from("static")), "static");
    assert_eq!(BytesMut::from(Bytes::from(vec![b'v'; 2])), "vv");
    assert_eq!(BytesMut::from(BytesMut::from("thawed").freeze()), "thawed");
    assert_eq!(Bytes::from(BytesMut::from("frozen")), "frozen");
    assert_eq!(Vec::from(BytesMut::from("a vec").split_off(2)), b"vec");
    assert_eq!(BytesMut::from("exact").capacity(), 5);
}

#[test]
fn a_clone_has_the_same_bytes_and_no_spare_capacity() {
    let mut buf = BytesMut::with_capacity(100);
    buf.put_slice(b"abc");
    let clone = buf.clone();
    assert_eq!((&clone, clone.capacity()), (&buf, 3));
}

#[test]
fn iterates_by_value_and_by_reference() {
    let buf = BytesMut::from("abc");
    let borrowed: std::slice::Iter<'_, u8> = (&buf).into_iter();
    assert!(borrowed.eq(b"abc"));
    let mut owned: IntoIter<BytesMut> = buf.into_iter();
    assert_eq!((owned.next(), owned.len()), (Some(b'a'), 2));
    assert_eq!(owned.into_inner(), "bc");
}

#[test]
fn collects_and_extends_from_iterators() {
    let mut buf: BytesMut = (b'a'..=b'c').collect();
    buf.extend(b"de".iter().collect::<BytesMut>());
    buf.extend(b"f-g".iter().filter(|byte| **byte != b'-'));
    buf.extend([Bytes::from("hi"), Bytes::new(), Bytes::from("j")]);
    assert_eq!(buf, "abcdefghij");
}

#[test]
fn formats_text_into_itself() {
    let mut buf = BytesMut::new();
    buf.write_str("n=").unwrap();
    write!(buf, "{:>4}", 42).unwrap();
    buf.write_char('€').unwrap();
    assert_eq!(buf, "n=  42€");
}

#[test]
fn prints_as_a_byte_string_and_as_hex() {
    let buf = BytesMut::from(&b"a\"'\\\0\n\xfe"[..]);
    assert_eq!(format!("{buf:?}"), r#"b"a\"'\\\0\n\xfe""#);
    assert_eq!(format!("{buf:x}"), "6122275c000afe");

    let (all, reference): (BytesMut, Bytes) = ((0..=255).collect(), (0..=255).collect());
    assert_eq!(
        format!("{0:?} {0:#?} {0:x} {0:X} {0:#x} {0:>999x}", all),
        format!("{0:?} {0:#?} {0:x} {0:X} {0:#x} {0:>999x}", reference),
    );
}

#[test]
fn compares_with_other_byte_containers_in_both_directions() {
    let buf = BytesMut::from("mm");
    for text in ["", "a", "m", "mm", "mmm", "z"] {
        let expected = "mm".cmp(text);
        assert_eq!(buf.cmp(&BytesMut::from(text)), expected);
        assert_order(&buf, &BytesMut::from(text), expected);
        assert_order(&buf, text, expected);
        assert_order(&buf, text.as_bytes(), expected);
        assert_order(&buf, &text.as_bytes(), expected);
        assert_order(&buf, &text.to_string(), expected);

        // bytes 1.12 has `Vec<u8> < BytesMut` and `&str < BytesMut` backwards, so only their
        // equality is common ground.
        let (vec, bytes) = (Vec::from(text), Bytes::from(text));
        assert_eq!(
            [buf.partial_cmp(&vec), buf.partial_cmp(&text)],
            [Some(expected); 2]
        );
        for order in [vec.partial_cmp(&buf), PartialOrd::partial_cmp(&text, &buf)] {
            assert_eq!(order.map(Ordering::is_eq), Some(expected.is_eq()));
        }
        assert_eq!([buf == text, text == buf], [expected.is_eq(); 2]);
        assert_eq!(
            [buf == vec, vec == buf, buf == bytes, bytes == buf],
            [expected.is_eq(); 4]
        );
    }
}

#[cfg(feature = "serde")]
mod with_serde {
    use serde::de::value::{BytesDeserializer, Error, SeqDeserializer, StringDeserializer};
    use serde::Deserialize;

    use super::BytesMut;

    #[test]
    fn round_trips_as_bytes() {
        let json = serde_json::to_string(&BytesMut::from("hi")).unwrap();
        assert_eq!(json, "[104,105]");
        assert_eq!(serde_json::from_str::<BytesMut>(&json).unwrap(), "hi");
    }

    #[test]
    fn deserialises_from_bytes_and_strings() {
        let from_bytes = BytesMut::deserialize(BytesDeserializer::<Error>::new(b"hi"));
        let from_string = BytesMut::deserialize(StringDeserializer::<Error>::new("hi".into()));
        let from_json: BytesMut = serde_json::from_str(r#""h\u0069""#).unwrap();
        assert_eq!(
            [from_bytes.unwrap(), from_string.unwrap(), from_json],
            ["hi"; 3]
        );
    }

    #[test]
    fn rejects_what_is_not_bytes() {
        for json in ["[256]", "7", "{}", "[1,"] {
            assert!(serde_json::from_str::<BytesMut>(json).is_err(), "{json}");
        }
    }

    #[test]
    fn does_not_trust_the_length_that_a_sequence_claims() {
        struct Boastful(std::ops::Range<u8>);
        impl Iterator for Boastful {
            type Item = u8;
            fn next(&mut self) -> Option<u8> {
                self.0.next()
            }
            fn size_hint(&self) -> (usize, Option<usize>) {
                (usize::MAX, Some(usize::MAX))
            }
        }
        let buf = BytesMut::deserialize(SeqDeserializer::<_, Error>::new(Boastful(1..4)));
        assert_eq!(buf.unwrap(), [1, 2, 3][..]);
    }
}

#[test]
fn collects_every_length_from_every_shape_of_iterator() {
    for len in (0..130).chain([5000]) {
        let bytes: Vec<u8> = (0..len).map(|index| (index * 7) as u8).collect();
        let (front, back) = bytes.split_at(len / 3);
        let collected: [BytesMut; 5] = [
            bytes.iter().collect(),
            bytes.clone().into_iter().collect(),
            front.iter().chain(back).collect(),
            bytes.chunks(5).flatten().collect(),
            bytes.iter().flat_map(|&byte| [byte]).collect(),
        ];
        assert!(collected.iter().all(|buf| *buf == bytes), "{len}");
    }
}

#[test]
fn writes_characters_of_every_width() {
    let text = "a\u{7f}\u{80}é€😀z".repeat(20);
    let mut buf = BytesMut::new();
    for character in text.chars() {
        std::fmt::Write::write_char(&mut buf, character).unwrap();
    }
    assert_eq!(buf, text);
}
