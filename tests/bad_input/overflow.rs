//! Sizes near the top of `usize`.

use std::ops::Bound;
use std::time::Duration;

use bytes::{Buf, BufMut};
use pooled_bytes::{AllocErrorKind, Pool, PooledByteBuf};

use crate::support::threads::block_on;
use crate::support::{assert_drained, expect_panic, holding, limited, CHUNK, KIB, MIB};

const MAX: usize = usize::MAX;
const SIGNED_MAX: usize = isize::MAX as usize;

/// Sizes that wrap when a length, an offset, a page or a chunk is added or they are rounded up.
const OVERFLOWING: [usize; 9] = [
    MAX,
    MAX - 3,
    MAX - 20,
    MAX - 64,
    MAX - 4096,
    MAX - 8191,
    MAX - CHUNK,
    MAX / 4 * 3,
    SIGNED_MAX + 1,
];

/// A buffer of each kind: without memory, whole, advanced, split with and without a sibling, huge.
fn for_each_kind_of_buffer(pool: &Pool, test: impl Fn(&mut PooledByteBuf)) {
    let whole = || holding(pool, b"0123456789abcdefghij");
    let (mut advanced, mut front) = (whole(), whole());
    advanced.advance(18);
    let (back, orphan) = (front.split_off(8), whole().split_off(8));
    let mut huge = pool.alloc(CHUNK + 1);
    huge.put_slice(b"huge");
    for mut buf in [pool.alloc(0), whole(), advanced, back, orphan, huge] {
        let before = (buf.as_ptr(), buf.capacity(), buf.to_vec());
        test(&mut buf);
        assert_eq!((buf.as_ptr(), buf.capacity(), buf.to_vec()), before);
    }
    assert_eq!(front, "01234567");
}

#[test]
fn overflow_in_reserve_panics_and_leaves_the_buffer_unchanged() {
    let pool = Pool::new();
    for_each_kind_of_buffer(&pool, |buf| {
        for size in OVERFLOWING {
            let message = expect_panic(|| buf.reserve(size));
            assert!(
                !message.contains("attempt to"),
                "unchecked arithmetic: {message}"
            );
        }
    });
    assert_drained(&pool);
}

#[test]
fn overflow_in_try_reserve_is_an_error_and_leaves_the_buffer_unchanged() {
    for pool in [Pool::new(), limited(4 * CHUNK)] {
        for_each_kind_of_buffer(&pool, |buf| {
            for size in OVERFLOWING {
                assert_eq!(
                    buf.try_reserve(size).unwrap_err().kind(),
                    AllocErrorKind::TooLarge
                );
                assert!(!buf.try_reclaim(size));
            }
        });
        assert_drained(&pool);
    }
}

#[test]
fn overflow_in_a_write_or_a_position_panics() {
    for_each_kind_of_buffer(&Pool::new(), |buf| {
        for size in OVERFLOWING {
            expect_panic(|| buf.resize(size, 0));
            expect_panic(|| buf.put_bytes(0, size));
            expect_panic(|| (buf.split_off(size), ()));
            expect_panic(|| buf.split_to(size));
            expect_panic(|| buf.advance(size));
            expect_panic(|| buf.extend_from_within(..=size));
            expect_panic(|| buf.extend_from_within((Bound::Excluded(size), Bound::Unbounded)));
            // SAFETY: the count is checked against the spare capacity before it is used.
            expect_panic(|| unsafe { buf.advance_mut(size) });
        }
    });
}

#[test]
fn overflow_in_a_new_allocation_is_an_error_or_a_panic() {
    let aligned = Pool::builder().alignment(8 * KIB).build().unwrap();
    for pool in [Pool::new(), aligned, limited(MIB)] {
        for size in OVERFLOWING {
            let error = pool.try_alloc(size).unwrap_err();
            assert_eq!(
                (error.kind(), error.requested()),
                (AllocErrorKind::TooLarge, size)
            );
            assert!(pool.try_alloc_bounded(size, MAX).is_err());
            assert!(block_on(pool.alloc_async(size)).is_err());
            assert!(expect_panic(|| pool.alloc(size)).contains(&size.to_string()));
            expect_panic(|| PooledByteBuf::with_capacity(size));
            expect_panic(|| PooledByteBuf::zeroed(size));
        }
        assert_drained(&pool);
    }
}

/// These sizes pass the first check, but overflow `isize` when rounded or are refused by the system.
#[test]
#[cfg(target_pointer_width = "64")]
fn sizes_just_short_of_overflow_are_refused_without_a_trace_in_the_metrics() {
    for backing in [pooled_bytes::Backing::Mapped, pooled_bytes::Backing::Heap] {
        let pool = Pool::builder().backing(backing).build().unwrap();
        let mut buf = holding(&pool, b"kept");
        for size in [
            SIGNED_MAX,
            SIGNED_MAX - 4,
            SIGNED_MAX - 8 * KIB,
            1 << 62,
            (1 << 60) + 16,
        ] {
            let kind = pool.try_alloc(size).unwrap_err().kind();
            assert!(matches!(
                kind,
                AllocErrorKind::TooLarge | AllocErrorKind::System
            ));
            assert!(buf.try_reserve(size).is_err());
            expect_panic(|| buf.reserve(size));
        }
        assert_eq!(buf, "kept");
        assert!(pool.metrics().peak_bytes() < MIB, "{}", pool.metrics());
        drop(buf);
        assert_drained(&pool);
    }
}

#[test]
#[cfg(target_pointer_width = "64")]
fn a_size_that_would_overflow_32_bits_is_not_narrowed() {
    let size = (1 << 32) + 16;
    let pool = limited(MIB);
    assert!(pool.try_alloc(size).is_err());
    assert!(pool.alloc(16).try_reserve(size).is_err());
    assert_eq!(pool.alloc_bounded(16, size).max_capacity(), Some(size));
    assert!(!pool.alloc(64).split_off(8).try_reclaim(size));
}

#[test]
fn overflow_in_a_range_of_a_view_panics() {
    let mut view = holding(&Pool::new(), b"0123456789").share().slice(4..);
    for position in [MAX, MAX - 3] {
        expect_panic(|| view.slice(..=position));
        expect_panic(|| view.slice((Bound::Excluded(position), Bound::Unbounded)));
        expect_panic(|| view.split_off(position));
        expect_panic(|| view.advance(position));
    }
    assert_eq!(view, "456789");
}

#[test]
fn a_geometry_that_would_overflow_is_a_config_error() {
    for (shift, max_order) in [
        (usize::BITS - 1, 0),
        (usize::BITS - 1, 1),
        (usize::BITS - 10, 14),
    ] {
        let built = Pool::builder()
            .page_size(1 << shift)
            .max_order(max_order)
            .build();
        assert!(matches!(
            built.unwrap_err().setting(),
            "page_size" | "max_order"
        ));
    }
}

#[test]
fn the_largest_settings_do_not_overflow() {
    let builders = [
        Pool::builder().memory_limit(MAX),
        Pool::builder()
            .cache_bytes(MAX)
            .max_cached_size(MAX)
            .cache_entries(MAX, MAX, MAX),
        Pool::builder()
            .release_delay(Duration::MAX)
            .background_trim(true),
        Pool::builder().sample_sites(MAX),
    ];
    for builder in builders {
        let pool = builder.build().unwrap();
        for size in (0..10_000).map(|n| 1 << (n % 20)) {
            assert_eq!(pool.try_alloc(size).unwrap().capacity(), size);
        }
        assert_drained(&pool);
    }
}
