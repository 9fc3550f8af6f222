//! Reading into a buffer from `io::Read`, and writing to it as `io::Write`.

use std::io::{self, ErrorKind, IoSlice, Read, Write};

use pooled_bytes::{AllocError, AllocErrorKind, Pool};

use crate::support::random::noise;
use crate::support::{exhaust, holding, limited, Reader, KIB, MIB};

#[test]
fn read_from_appends_one_read_of_at_most_max_bytes() {
    let mut buf = holding(&Pool::new(), b">");
    let mut reader = (&b"first"[..]).chain(&b"second"[..]);
    let counts = [100, 0, 4, 100, 100].map(|max| buf.read_from(&mut reader, max).unwrap());
    assert_eq!(counts, [5, 0, 4, 2, 0]);
    assert_eq!(buf, ">firstsecond");
}

#[test]
fn read_from_takes_in_a_whole_stream() {
    let (mut buf, mut stream) = (Pool::new().alloc(0), noise(1, MIB));
    while buf.read_from(&mut stream, 10_000).unwrap() > 0 {}
    assert!(buf == noise(1, MIB));
}

#[test]
fn a_reader_is_never_shown_a_blocks_earlier_bytes() {
    let pool = Pool::new();
    let start = holding(&pool, &[0xee; 4 * KIB]).as_ptr();
    let mut buf = pool.alloc(4 * KIB);
    assert_eq!(buf.as_ptr(), start);
    // This reader claims to have filled the space, but only looks at it.
    let mut snoop = Reader(|space: &mut [u8]| {
        assert!(!space.contains(&0xee));
        Ok(space.len())
    });
    for _ in 0..4 {
        assert_eq!(buf.read_from(&mut snoop, KIB).unwrap(), KIB);
    }
    assert!(!buf.contains(&0xee));
}

#[test]
fn a_failed_read_adds_nothing() {
    let mut buf = holding(&Pool::new(), b"kept");
    let mut failing = Reader(|space: &mut [u8]| {
        space.fill(b'x');
        Err(ErrorKind::WouldBlock.into())
    });
    assert_eq!(
        buf.read_from(&mut failing, 64).unwrap_err().kind(),
        ErrorKind::WouldBlock
    );
    assert_eq!(buf, "kept");
}

#[test]
fn read_from_at_the_limit_is_an_error_and_not_an_end_of_stream() {
    let pool = limited(256 * KIB);
    let _held = exhaust(&pool, 8 * KIB);
    let mut stream = &b"unread"[..];
    let error = pool.alloc(0).read_from(&mut stream, KIB).unwrap_err();
    assert_eq!((error.kind(), stream.len()), (ErrorKind::OutOfMemory, 6));
    let cause: AllocError = error.downcast().unwrap();
    assert_eq!(cause.kind(), AllocErrorKind::Limit);
}

#[test]
fn read_from_a_full_bounded_buffer_is_an_error_and_not_an_end_of_stream() {
    let (mut buf, mut stream) = (Pool::new().alloc_bounded(0, 10), noise(1, 100));
    assert_eq!(buf.read_from(&mut stream, 64).unwrap(), 10);
    assert!(buf.read_from(&mut stream, 64).is_err());
    assert_eq!((&buf[..], stream.len()), (noise(1, 10), 90));
}

#[test]
fn write_appends_everything() {
    let mut buf = Pool::new().alloc(2);
    assert_eq!(buf.write(b"one ").unwrap(), 4);
    assert_eq!(buf.write(b"").unwrap(), 0);
    let written = buf
        .write_vectored(&[IoSlice::new(b""), IoSlice::new(b"two ")])
        .unwrap();
    write!(buf, "{written}").unwrap();
    io::copy(&mut &b" five"[..], &mut buf).unwrap();
    buf.flush().unwrap();
    assert_eq!(buf, "one two 4 five");
}

#[test]
fn write_past_the_maximum_capacity_is_an_error() {
    let mut buf = Pool::new().alloc_bounded(4, 8);
    buf.write_all(b"12345").unwrap();
    assert!(buf.write_all(b"6789").is_err());
    assert!(b"12345678".starts_with(&buf) && buf.len() >= 5);
}

#[test]
fn write_at_the_limit_is_an_error_and_not_an_overrun() {
    let pool = limited(256 * KIB);
    let mut buf = holding(&pool, b"kept");
    assert_eq!(
        buf.write_all(noise(1, MIB)).unwrap_err().kind(),
        ErrorKind::OutOfMemory
    );
    assert!(noise(1, MIB).starts_with(buf.strip_prefix(b"kept").unwrap()));
    assert_eq!(pool.metrics().overruns(), 0);
}
