//! With a warm cache, the everyday operations never call the global allocator.

use std::hint::black_box;

use bytes::{Buf, BufMut};
use pooled_bytes::{Pool, PooledByteBuf, PooledBytes};

use crate::ledger::Ledger;
use crate::support::{presets, KIB, MIB, NEVER};

/// More than the allocations between two trims of a cache.
const ROUNDS: usize = 10_000;

fn allocator_calls_when_warm(mut round: impl FnMut()) -> usize {
    (0..100).for_each(|_| round());
    let ledger = Ledger::open(0..0);
    (0..ROUNDS).for_each(|_| round());
    ledger.allocator_calls()
}

fn write_split_share_and_drop(mut buf: PooledByteBuf) {
    buf.put_u64(7);
    buf.put_slice(&[1; 32]);
    let mut head = buf.split_to(16);
    let rest_of_head = head.split_off(8);
    head.unsplit(rest_of_head);
    let body = buf.split().share();
    let (mut clone, slice) = (body.clone(), body.slice(4..));
    assert_eq!((head.get_u64(), clone.get_u8(), slice.len()), (7, 1, 20));
    drop((buf, head, clone, slice));
    body.try_into_mut().unwrap().put_u8(0);
}

#[test]
fn allocate_write_split_share_and_drop_make_no_heap_calls() {
    let [default, netty] = presets();
    let largest = [
        (default.clone(), MIB),
        (netty, 32 * KIB),
        (default.memory_limit(256 * MIB), 64 * KIB),
    ];
    for (builder, largest) in largest {
        let pool = builder.release_delay(NEVER).build().unwrap();
        let round = || {
            [64, 1500, 8 * KIB, largest]
                .map(|size| pool.alloc(size))
                .map(write_split_share_and_drop)
        };
        assert_eq!(allocator_calls_when_warm(|| _ = round()), 0);
    }
}

#[test]
fn the_global_pool_makes_no_heap_calls_either() {
    let round = || write_split_share_and_drop(PooledByteBuf::with_capacity(256));
    assert_eq!(allocator_calls_when_warm(round), 0);
}

#[test]
fn growth_through_cached_classes_makes_no_heap_calls() {
    let pool = Pool::builder().release_delay(NEVER).build().unwrap();
    let round = || {
        let mut buf = pool.alloc(0);
        (0..8).for_each(|_| buf.put_slice(&[0; 512]));
    };
    assert_eq!(allocator_calls_when_warm(round), 0);
}

#[test]
fn empty_buffers_make_no_heap_calls_even_when_cold() {
    let ledger = Ledger::open(0..0);
    drop(black_box((
        PooledByteBuf::new().split().freeze(),
        PooledBytes::new().clone(),
    )));
    assert_eq!(ledger.allocator_calls(), 0);
}

#[test]
fn freeze_takes_one_heap_allocation() {
    let pool = Pool::builder().release_delay(NEVER).build().unwrap();
    let round = || drop(black_box(crate::support::holding(&pool, b"frame").freeze()));
    assert_eq!(allocator_calls_when_warm(round), 2 * ROUNDS);
}
