//! Appending through a `BytesMut`.

use std::cell::RefCell;
use std::sync::{mpsc, Barrier};
use std::thread;

use bytes::{BufMut, BytesMut};
use pooled_bytes::{AllocErrorKind, OverLimit, Pool, PooledByteBuf};

use crate::counting::{allocations_when_warm, alone, kept_by};
use crate::support::{expect_panic, KIB, MIB};

/// What any thread may keep, with the count that a `BytesMut` allocates when it is split.
const SMALL: usize = 16 * KIB + 64;

fn rewrite(buf: &mut PooledByteBuf, len: usize) {
    buf.clear();
    buf.extend_with(|out| {
        out.put_u8(1);
        out.put_bytes(2, len - 1);
    });
    assert_eq!((buf.len(), buf[0], buf[len - 1]), (len, 1, 2));
}

#[test]
fn a_warm_call_allocates_nothing() {
    for len in [2, KIB, 10_000, 17 * KIB, 100 * KIB, 3 * MIB] {
        alone(move || {
            let mut buf = PooledByteBuf::with_capacity(len);
            assert_eq!(allocations_when_warm(|| rewrite(&mut buf, len)), 0, "{len}");
        });
    }
}

#[test]
fn mixed_sizes_allocate_nothing_when_warm() {
    alone(|| {
        let mut buf = PooledByteBuf::with_capacity(MIB);
        let lengths = [10, 200 * KIB, 10, 10, 5000, 30 * KIB, 10];
        let round = || lengths.into_iter().for_each(|len| rewrite(&mut buf, len));
        assert_eq!(allocations_when_warm(round), 0);
    });
}

#[test]
fn a_large_buffer_is_kept_only_while_it_is_needed() {
    alone(|| {
        let mut buf = PooledByteBuf::with_capacity(MIB);
        assert!(kept_by(|| rewrite(&mut buf, MIB)) <= SMALL);
        let kept = kept_by(|| {
            (0..5).for_each(|_| rewrite(&mut buf, MIB));
            (0..300).for_each(|_| rewrite(&mut buf, 10));
        });
        assert!(kept <= SMALL, "{kept}");
    });
}

#[test]
fn parked_threads_keep_little_and_their_share_returns_when_they_exit() {
    const THREADS: usize = 16;
    alone(|| {
        let parked = Barrier::new(THREADS);
        let work = || {
            let mut buf = PooledByteBuf::with_capacity(MIB);
            let kept = kept_by(|| (0..5).for_each(|_| rewrite(&mut buf, MIB)));
            parked.wait();
            kept
        };
        let kept: usize = thread::scope(|scope| {
            let threads = [(); THREADS].map(|()| scope.spawn(work));
            threads.into_iter().map(|it| it.join().unwrap()).sum()
        });
        assert!(kept <= 4 * MIB + THREADS * SMALL, "{kept}");

        let mut buf = PooledByteBuf::with_capacity(3 * MIB);
        assert_eq!(allocations_when_warm(|| rewrite(&mut buf, 3 * MIB)), 0);
    });
}

#[test]
fn an_allocation_that_the_function_brings_is_not_kept() {
    let ways: [fn(&mut BytesMut); 3] = [
        |out| out.reserve(8 * MIB),
        |out| *out = BytesMut::zeroed(8 * MIB).split_to(KIB),
        |out| {
            out.reserve(8 * MIB);
            drop(out.split_off(KIB));
        },
    ];
    for way in ways {
        alone(move || {
            let mut buf = PooledByteBuf::with_capacity(MIB);
            assert!(kept_by(|| (0..5).for_each(|_| buf.extend_with(way))) <= SMALL);
            rewrite(&mut buf, 100);
        });
    }
}

#[test]
fn a_piece_that_the_function_keeps_is_not_overwritten() {
    alone(|| {
        let mut buf = PooledByteBuf::new();
        let pieces = [1, 2, 3].map(|byte| {
            buf.extend_with(|out| {
                out.put_bytes(byte, 3);
                out.split_to(2)
            })
        });
        assert_eq!(pieces, [&[1, 1][..], &[2, 2], &[3, 3]]);
        assert_eq!(buf, [1, 2, 3][..]);
    });
}

#[test]
fn calls_may_nest() {
    let (mut outer, mut inner) = (PooledByteBuf::from("a"), PooledByteBuf::new());
    outer.extend_with(|out| {
        out.put_u8(b'b');
        inner.extend_with(|out| out.put_slice(b"inner"));
        out.put_u8(b'c');
    });
    assert_eq!([outer, inner], ["abc", "inner"]);
}

#[test]
fn a_thread_may_call_while_it_exits() {
    struct LastWords(mpsc::Sender<PooledByteBuf>);

    impl Drop for LastWords {
        fn drop(&mut self) {
            let mut buf = PooledByteBuf::new();
            buf.extend_with(|out| out.put_slice(b"bye"));
            self.0.send(buf).unwrap();
        }
    }

    thread_local!(static SLOT: RefCell<Option<LastWords>> = const { RefCell::new(None) });
    // Destructors run in one order or its reverse, depending on the system.
    for is_first in [true, false] {
        let (sender, receiver) = mpsc::channel();
        thread::spawn(move || {
            if !is_first {
                rewrite(&mut PooledByteBuf::new(), 10);
            }
            SLOT.set(Some(LastWords(sender)));
            rewrite(&mut PooledByteBuf::new(), 10);
        });
        assert_eq!(receiver.recv().unwrap(), "bye");
    }
}

#[test]
fn a_limit_and_a_maximum_capacity_hold() {
    alone(|| {
        let builder = Pool::builder().memory_limit(64 * KIB);
        let hard = builder.over_limit(OverLimit::Panic).build().unwrap();
        let cases = [
            (hard.alloc(0), AllocErrorKind::NeverFits),
            (
                Pool::new().alloc_bounded(0, KIB),
                AllocErrorKind::MaxCapacity,
            ),
        ];
        let too_much = |out: &mut BytesMut| out.put_bytes(0, 100 * KIB);
        for (mut buf, kind) in cases {
            buf.put_slice(b"kept");
            assert_eq!(buf.try_extend_with(too_much).unwrap_err().kind(), kind);
            expect_panic(|| buf.extend_with(too_much));
            assert_eq!(buf.try_extend_with(|out| out.put_u8(b'.')), Ok(()));
            assert_eq!(buf, "kept.");
        }
    });
}

#[test]
fn only_the_infallible_call_passes_a_soft_limit() {
    alone(|| {
        let mut buf = crate::support::limited(64 * KIB).alloc(0);
        let too_much = |out: &mut BytesMut| out.put_bytes(0, 100 * KIB);
        assert!(buf.try_extend_with(too_much).is_err());
        buf.extend_with(too_much);
        assert_eq!(buf.len(), 100 * KIB);
    });
}
