//! `collect` under a hard limit on the global pool, which a process can configure once.

mod support;

use pooled_bytes::{OverLimit, Pool, PooledByteBuf};

const LIMIT: usize = 256 << 10;

/// Claims to have 100 items, and counts those that it gives.
struct Understated<'a> {
    given: &'a mut usize,
    /// Makes this as large as the iterators that are otherwise collected by way of a `Vec`.
    _state: [usize; 4],
}

impl Iterator for Understated<'_> {
    type Item = u8;

    fn next(&mut self) -> Option<u8> {
        *self.given += 1;
        (*self.given < 8 * LIMIT).then_some(7)
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (100, Some(100))
    }
}

#[test]
fn an_iterator_that_understates_its_length_stops_at_the_limit() {
    let builder = Pool::builder().memory_limit(LIMIT);
    builder.over_limit(OverLimit::Panic).build_global().unwrap();

    let mut given = 0;
    let items = Understated {
        given: &mut given,
        _state: [0; 4],
    };
    let message = support::expect_panic(|| items.collect::<PooledByteBuf>());
    assert!(message.contains("memory limit"), "{message}");
    assert!(given <= LIMIT + 1, "{given}");
}
