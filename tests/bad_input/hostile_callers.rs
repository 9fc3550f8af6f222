//! A user's iterator, `Buf` or `Read` that panics or lies corrupts nothing and leaks nothing.

use std::cell::Cell;

use bytes::{Buf, BufMut, Bytes};
use pooled_bytes::{Pool, PooledByteBuf};

use crate::support::random::noise;
use crate::support::{assert_drained, attempt, expect_panic, holding, Reader};

/// The bytes that every source here yields.
fn source() -> &'static [u8] {
    noise(7, 3000)
}

/// Runs `abuse` on buffers whose neighbours are watched, and checks that it appended nothing but a
/// prefix of `source()`.
fn survives(abuse: impl Fn(&mut PooledByteBuf)) {
    for keep_sibling in [false, true] {
        let pool = Pool::builder().thread_cache(false).build().unwrap();
        let [before, mut buf, after] = [1, 2, 3].map(|tag| holding(&pool, noise(tag, 64)));
        let sibling = keep_sibling.then(|| buf.split_off(32));
        buf.truncate(8);

        abuse(&mut buf);

        assert!(buf.len() <= buf.capacity());
        assert!(source().starts_with(buf.strip_prefix(noise(2, 8)).unwrap()));
        assert!(before == noise(1, 64) && after == noise(3, 64));
        assert!(sibling.is_none_or(|sibling| sibling == noise(2, 64)[32..]));
        buf.put_slice(b"still usable");
        drop((before, buf, after));
        assert_drained(&pool);
    }
}

/// Yields `source()[..len]` under any size hint, and then ends or panics.
struct Items {
    rest: &'static [u8],
    hint: (usize, Option<usize>),
    panics: bool,
}

impl Iterator for Items {
    type Item = u8;

    fn next(&mut self) -> Option<u8> {
        assert!(
            self.rest.has_remaining() || !self.panics,
            "the iterator gave up"
        );
        self.rest.has_remaining().then(|| self.rest.get_u8())
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.hint
    }
}

fn items(len: usize, hint: (usize, Option<usize>), panics: bool) -> Items {
    Items {
        rest: &source()[..len],
        hint,
        panics,
    }
}

#[test]
fn a_panic_in_an_iterator_leaves_a_valid_buffer() {
    for len in [0, 1, 24, 56, 57, 2000] {
        for hint in [(0, None), (3000, Some(3000))] {
            survives(|buf| _ = expect_panic(|| buf.extend(items(len, hint, true))));
            expect_panic(|| items(len, hint, true).collect::<PooledByteBuf>());
        }
        let parts = || items(len, (0, None), true).map(|byte| Bytes::from(vec![byte]));
        survives(|buf| _ = expect_panic(|| buf.extend(parts())));
    }
}

#[test]
fn a_wrong_size_hint_does_not_change_what_is_collected() {
    for len in [0, 10, 3000] {
        for hint in [
            (0, Some(0)),
            (5, Some(5)),
            (100_000, Some(100_000)),
            (50, Some(1)),
        ] {
            survives(|buf| {
                buf.extend(items(len, hint, false));
                assert_eq!(buf.len(), 8 + len);
            });
            assert!(items(len, hint, false).collect::<PooledByteBuf>() == source()[..len]);
        }
    }
}

#[test]
fn a_size_hint_that_would_overflow_corrupts_nothing() {
    survives(|buf| _ = attempt(|| buf.extend(items(10, (usize::MAX, None), false))));
}

/// A `Buf` over `source()`, in chunks of 100, whose `remaining` says what `claim` makes of the truth.
struct Chunks {
    rest: &'static [u8],
    claim: fn(usize) -> usize,
    calls_before_panic: Cell<usize>,
}

impl Chunks {
    fn new(claim: fn(usize) -> usize, calls_before_panic: usize) -> Self {
        Self {
            rest: source(),
            claim,
            calls_before_panic: Cell::new(calls_before_panic),
        }
    }

    fn count_call(&self) {
        let left = self.calls_before_panic.get().checked_sub(1);
        self.calls_before_panic.set(left.expect("the Buf gave up"));
    }
}

impl Buf for Chunks {
    fn remaining(&self) -> usize {
        self.count_call();
        (self.claim)(self.rest.len())
    }

    fn chunk(&self) -> &[u8] {
        self.count_call();
        &self.rest[..self.rest.len().min(100)]
    }

    fn advance(&mut self, count: usize) {
        self.count_call();
        self.rest.advance(count);
    }
}

#[test]
fn a_panic_at_any_call_of_a_buf_leaves_a_valid_buffer() {
    for calls in 0..40 {
        survives(|buf| _ = expect_panic(|| buf.put(Chunks::new(|truth| truth, calls))));
    }
}

#[test]
fn a_buf_that_lies_about_its_length_or_would_overflow_corrupts_nothing() {
    let claims: [fn(usize) -> usize; 5] = [
        |truth| truth.min(1),
        |truth| truth / 2,
        |truth| truth * 50,
        |truth| truth + 1,
        |_| usize::MAX,
    ];
    for claim in claims {
        // One that never admits its end would be asked for ever, so in time it panics.
        survives(|buf| _ = attempt(|| buf.put(Chunks::new(claim, 1000))));
    }
}

#[test]
fn a_panic_in_a_reader_adds_nothing() {
    survives(|buf| {
        let mut reader = Reader(|space: &mut [u8]| {
            space.fill(0xee);
            panic!("the reader gave up")
        });
        expect_panic(|| buf.read_from(&mut reader, 500));
        assert_eq!(buf.len(), 8);
    });
}

#[test]
fn a_reader_whose_count_would_overflow_its_space_adds_nothing() {
    for excess in [1, 1000, usize::MAX] {
        survives(|buf| {
            let mut reader = Reader(|space: &mut [u8]| Ok(space.len().saturating_add(excess)));
            let result = attempt(|| buf.read_from(&mut reader, 10));
            assert!(!matches!(result, Some(Ok(_))));
            assert_eq!(buf.len(), 8);
        });
    }
}

#[test]
fn an_iterator_may_use_the_pool_that_it_is_filling() {
    let pool = Pool::new();
    let mut buf = pool.alloc(1);
    buf.extend(source().chunks(1).map(|byte| {
        pool.trim();
        holding(&pool, byte)[0]
    }));
    assert!(buf == source());
}

#[test]
fn the_items_before_a_panic_are_kept() {
    for len in [0, 1, 64, 65, 2000] {
        let mut buf = Pool::new().alloc(64);
        expect_panic(|| buf.extend(items(len, (0, None), true)));
        assert!(buf == source()[..len]);
    }
}

#[test]
fn an_iterator_is_not_asked_again_after_its_end() {
    for len in [0, 63, 64, 65] {
        let mut asked = 0;
        let mut buf = Pool::new().alloc(64);
        buf.extend(std::iter::from_fn(|| {
            asked += 1;
            (asked != len + 1).then_some(7)
        }));
        assert_eq!((buf.len(), asked), (len, len + 1));
    }
}

#[test]
fn an_iterator_that_understates_its_length_stops_at_the_maximum_capacity() {
    let mut buf = Pool::new().alloc_bounded(0, 1000);
    buf.extend(items(1000, (5, Some(5)), false));
    assert!(buf == source()[..1000]);

    buf.clear();
    let message = expect_panic(|| buf.extend(items(3000, (100, Some(100)), false)));
    assert!(message.contains("maximum capacity is 1000"), "{message}");
    assert!(buf == source()[..1000]);
}

#[test]
fn a_function_that_panics_with_a_bytes_mut_adds_nothing() {
    survives(|buf| {
        expect_panic(|| {
            buf.extend_with(|out| {
                out.put_bytes(0xee, 100);
                panic!("the function gave up")
            })
        });
        buf.extend_with(|out| out.put_slice(&source()[..10]));
        assert_eq!(buf.len(), 18);
    });
}
