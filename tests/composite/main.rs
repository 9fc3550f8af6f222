//! `CompositeByteBuf`.

#[path = "../support/heap.rs"]
mod heap;
#[path = "../support/mod.rs"]
mod support;

mod model;

use std::io::{self, Write};
use std::panic::{RefUnwindSafe, UnwindSafe};

use bytes::{Buf, BufMut, Bytes};
use heap::heap_use;
use pooled_bytes::{
    AllocError, AllocErrorKind, CompositeByteBuf, OverLimit, Pool, PooledByteBuf, PooledBytes,
};
use prost::Message;
use support::random::{check, noise};
use support::{exhaust, expect_panic, holding, limited, KIB, MIB, NEVER};

fn contents(composite: &CompositeByteBuf) -> Vec<u8> {
    composite.chunks().collect::<Vec<_>>().concat()
}

fn addresses(composite: &CompositeByteBuf) -> Vec<*const u8> {
    composite.chunks().map(<[u8]>::as_ptr).collect()
}

fn in_use(pool: &Pool) -> usize {
    pool.metrics().in_use_bytes()
}

fn strict(limit: usize) -> Pool {
    let builder = Pool::builder().memory_limit(limit);
    builder.over_limit(OverLimit::Panic).build().unwrap()
}

#[test]
fn it_behaves_as_a_queue_of_bytes() {
    fn property(steps: Vec<model::Step>) {
        model::run(&Pool::new(), &steps);
    }
    check(300, property as fn(_));
}

#[test]
fn it_behaves_as_a_queue_of_bytes_at_a_limit() {
    fn property(steps: Vec<model::Step>) {
        model::run(&limited(128 * KIB), &steps);
    }
    check(150, property as fn(_));
}

#[test]
fn large_payloads_are_never_copied() {
    let foreign = Bytes::from(noise(1, 4 * KIB).to_vec());
    let shared = PooledBytes::copy_from_slice(noise(2, 4 * KIB));
    let mutable = PooledByteBuf::from(noise(3, 4 * KIB));
    let [first, second, third] = [foreign.as_ptr(), shared.as_ptr(), mutable.as_ptr()];
    let mut body = CompositeByteBuf::new();
    body.push(foreign);
    body.push(shared);
    body.push(mutable);
    assert_eq!(addresses(&body), [first, second, third]);

    let front = body.split_to(6 * KIB);
    let middle = second.wrapping_add(2 * KIB);
    body.push(front);
    assert_eq!(addresses(&body), [middle, third, first, second]);
    assert_eq!(body.copy_to_bytes(2 * KIB).as_ptr(), middle);
    assert_eq!(body.copy_to_bytes(10).as_ptr(), third);
}

#[test]
fn small_payloads_are_copied_together_and_let_their_blocks_go() {
    let source = Pool::new();
    let mut body = CompositeByteBuf::new();
    for _ in 0..10 {
        body.push(holding(&source, noise(0, 8 * KIB)).split_to(10));
    }
    assert_eq!((body.chunk().len(), in_use(&source)), (100, 0));
}

#[test]
fn a_body_of_unknown_length_is_collected_without_moving() {
    let pool = Pool::new();
    let mut body = CompositeByteBuf::new_in(pool.clone());
    let mut seen = Vec::new();
    for part in noise(0, 4 * MIB).chunks(7000) {
        body.put_slice(part);
        let now = addresses(&body);
        assert!(now.starts_with(&seen));
        assert!(in_use(&pool) <= body.len() + body.len() / 4 + 64 * KIB);
        seen = now;
    }
    assert!(contents(&body) == noise(0, 4 * MIB));
    assert!(seen.len() < 80 && in_use(&pool) <= 4 * MIB + 80 * KIB);
}

#[test]
fn each_piece_is_freed_when_it_is_consumed() {
    let pool = Pool::new();
    let mut body = CompositeByteBuf::new_in(pool.clone());
    for _ in 0..10 {
        body.push(holding(&pool, noise(0, 8 * KIB)));
    }
    for left in (0..10).rev() {
        body.advance(8 * KIB - 1);
        assert_eq!(in_use(&pool), (left + 1) * 8 * KIB);
        body.advance(1);
        assert_eq!(in_use(&pool), left * 8 * KIB);
    }
    let ways: [fn(&mut CompositeByteBuf); 3] = [
        |body| body.advance(4),
        |body| drop(body.split_to(4)),
        |body| drop(body.copy_to_bytes(4)),
    ];
    for consume in ways {
        body.put_u32(1);
        consume(&mut body);
        assert_eq!(in_use(&pool), 0);

        body.put_u32(1);
        body.push(Bytes::from_static(noise(0, 8 * KIB)));
        consume(&mut body);
        assert_eq!(in_use(&pool), 0, "a header's block outlived it");
        body.advance(8 * KIB);
    }
}

#[test]
fn a_few_pieces_need_no_heap() {
    let pool = Pool::builder().release_delay(NEVER).build().unwrap();
    let payload = holding(&pool, noise(0, 4 * KIB)).share();
    let round = || {
        let mut message = CompositeByteBuf::new_in(pool.clone());
        message.put_u32(0);
        message.push(payload.clone());
        message.push(Bytes::from_static(noise(1, KIB)));
        message.put_slice(b"trailer");
        message.prepend(b"header");
        message.overwrite(6, b"size");
        let front = message.split_to(2 * KIB);
        message.advance(3 * KIB + 10);
        message.push(front);
    };
    round();
    assert_eq!(heap_use(round).allocations, 0);
}

#[test]
fn a_drained_composite_gives_back_its_list_of_pieces() {
    let (mut body, payload) = (CompositeByteBuf::new(), noise(0, KIB));
    let used = heap_use(|| {
        (0..1000).for_each(|_| body.push(Bytes::from_static(payload)));
        body.advance(1000 * KIB);
    });
    assert!(used.allocations > 0 && used.bytes == 0, "{used:?}");
}

#[test]
fn prost_and_serde_json_write_into_it_and_read_from_it() {
    let text = "long enough to cross blocks ".repeat(1000);
    let mut wire = CompositeByteBuf::new();
    text.encode_length_delimited(&mut wire).unwrap();
    serde_json::to_writer(&mut wire, &[&text, &text]).unwrap();
    assert!(wire.chunks().count() > 1);

    assert!(String::decode_length_delimited(&mut wire).unwrap() == text);
    let texts: Vec<String> = serde_json::from_reader(wire.reader()).unwrap();
    assert!(texts == [&text[..], &text]);
}

#[test]
fn overwriting_a_shared_payload_copies_only_what_changes() {
    let payload = Bytes::from(vec![1; 4 * KIB]);
    let mut message = CompositeByteBuf::new();
    message.push(payload.clone());
    message.overwrite(100, &[2; 4]);
    let places = addresses(&message);
    assert_eq!(
        [places[0], places[2]],
        [&payload[0], &payload[104]].map(std::ptr::from_ref)
    );
    assert_eq!(contents(&message)[99..105], [1, 2, 2, 2, 2, 1]);
    assert_eq!(payload, vec![1; 4 * KIB]);
}

#[test]
fn writing_stops_at_the_limit_with_an_error_and_loses_nothing() {
    let pool = strict(MIB);
    let mut body = CompositeByteBuf::new_in(pool.clone());
    let error = body.write_all(noise(0, 2 * MIB)).unwrap_err();
    assert_eq!(error.kind(), io::ErrorKind::OutOfMemory);
    let cause: &AllocError = error.get_ref().unwrap().downcast_ref().unwrap();
    assert_eq!(cause.kind(), AllocErrorKind::Limit);
    let len = body.len();
    assert!((MIB - MIB / 8..=MIB).contains(&len), "{len}");
    assert_eq!(body.try_reserve(KIB).unwrap_err().limit(), Some(MIB));
    assert!(expect_panic(|| body.put_u8(0)).contains("memory limit"));
    assert!(contents(&body) == noise(0, len));

    body.advance(len / 2);
    body.write_all(noise(0, 256 * KIB)).unwrap();
    assert_eq!(pool.metrics().overruns(), 0);
}

#[test]
fn a_put_goes_over_a_soft_limit_in_blocks_of_the_usual_size() {
    let pool = limited(128 * KIB);
    let mut body = CompositeByteBuf::new_in(pool.clone());
    noise(0, MIB).chunks(100).for_each(|it| body.put_slice(it));
    assert!(contents(&body) == noise(0, MIB));
    assert!(body.chunks().count() < 64 && pool.metrics().overruns() > 0);
}

#[test]
fn a_small_payload_is_linked_when_the_pool_is_full() {
    let pool = strict(MIB);
    let _others = exhaust(&pool, 16 * KIB);
    let mut body = CompositeByteBuf::new_in(pool);
    let payload = Bytes::from("small");
    body.push(payload.clone());
    assert_eq!(addresses(&body), [payload.as_ptr()]);
}

#[test]
fn a_split_off_front_keeps_the_pool() {
    let pool = Pool::new();
    let mut front = CompositeByteBuf::new_in(pool.clone()).split_to(0);
    front.prepend(&[0; 16]);
    assert_eq!(in_use(&pool), 16);
}

#[test]
fn an_offset_past_the_end_panics_with_both_numbers_and_changes_nothing() {
    let mut body = CompositeByteBuf::new();
    body.push(Bytes::from_static(noise(0, 2000)));
    body.put_u8(7);
    let before = contents(&body);
    let calls: [fn(&mut CompositeByteBuf); 4] = [
        |body| body.advance(2002),
        |body| drop(body.split_to(2002)),
        |body| drop(body.copy_to_bytes(2002)),
        |body| body.overwrite(1999, b"abc"),
    ];
    for call in calls {
        assert!(expect_panic(|| call(&mut body)).ends_with("2002 <= 2001"));
    }
    expect_panic(|| body.overwrite(usize::MAX, b"abc"));
    let too_large = body.try_reserve(usize::MAX).unwrap_err();
    assert_eq!(too_large.kind(), AllocErrorKind::TooLarge);
    assert_eq!(contents(&body), before);
}

/// A step that visited every piece would make this take hours.
#[test]
fn a_hundred_thousand_pieces_take_linear_work() {
    const PIECES: usize = 100_000;
    let payload = || Bytes::from_static(noise(0, KIB));
    let mut body = CompositeByteBuf::new();
    for _ in 0..PIECES / 4 {
        let mut outer = CompositeByteBuf::new();
        outer.push(payload());
        outer.push(body);
        body = outer;
        body.prepend(b"header");
        body.put_u32(0);
        body.push(payload());
        body.overwrite(body.len() - KIB - 4, &[1; 4]);
        body.overwrite(0, b"HEADER");
    }
    assert_eq!(body.chunks().count(), PIECES);
    for _ in 0..PIECES / 4 {
        assert_eq!(body.peek(), Some(*b"HEADER"));
        assert_eq!(body.split_to(6 + KIB).len(), 6 + KIB);
    }
    while body.has_remaining() {
        assert_eq!(body.get_u32(), 0x0101_0101);
        body.advance(KIB);
    }
}

#[test]
fn it_crosses_threads_and_unwinding_and_prints_its_shape() {
    fn portable<T: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Default>() -> T {
        T::default()
    }
    let mut body: CompositeByteBuf = portable();
    body.put_u16(1);
    body.push(Bytes::from_static(noise(0, KIB)));
    assert_eq!(
        format!("{body:?}"),
        "CompositeByteBuf { len: 1026, pieces: [2, 1024] }"
    );
}
