//! Codecs that were written for `BytesMut`. `differential.rs` runs tokio-util's own through the
//! adapter.

use std::io;
use std::task::Poll;

use bytes::{Buf, Bytes, BytesMut};
use futures_util::SinkExt;
use pooled_bytes::codec::{Adapter, Decoder, FramedRead};
use pooled_bytes::{Pool, PooledByteBuf};
use tokio_util::codec as theirs;
use unsigned_varint::codec::UviBytes;

use crate::memory::{connect, in_use};
use crate::support::{data, framed, now, pattern, poll, ready, Dice, Event, Peer, KIB, MIB};

/// A foreign decoder made of a closure.
struct Foreign<F>(F);

impl<T, F: FnMut(&mut BytesMut) -> Option<T>> theirs::Decoder for Foreign<F> {
    type Item = T;
    type Error = io::Error;

    fn decode(&mut self, src: &mut BytesMut) -> io::Result<Option<T>> {
        Ok(self.0(src))
    }
}

fn foreign<T, F: FnMut(&mut BytesMut) -> Option<T>>(decode: F) -> Adapter<Foreign<F>> {
    Adapter::new(Foreign(decode))
}

/// Every frame in `wire`, however the seed cuts it.
fn decode_all<D: Decoder<Error = io::Error>>(decoder: D, wire: &[u8], seed: u64) -> Vec<D::Item> {
    let mut stream = FramedRead::new(Peer::new(Dice::new(seed).cut(wire)), decoder);
    let mut frames = Vec::new();
    loop {
        match poll(&mut stream) {
            Poll::Ready(frame) => frames.push(frame.unwrap().unwrap()),
            _ if stream.get_ref().script.is_empty() => return frames,
            _ => {}
        }
    }
}

#[test]
fn a_codec_from_crates_io_runs_unchanged() {
    let frames = [0, 1, 127, 128, 5000, 70_000, 3].map(|len| Bytes::from(pattern(len)));
    let varint = || Adapter::new(UviBytes::<Bytes>::default());
    let mut sink = connect(&Pool::new(), varint(), b"");
    let mut reference = theirs::FramedWrite::new(Vec::new(), UviBytes::<Bytes>::default());
    for frame in &frames {
        now(sink.send(frame.clone())).unwrap();
        now(reference.send(frame.clone())).unwrap();
    }
    assert!(&sink.get_ref().written == reference.get_ref());
    for seed in 0..50 {
        assert!(
            decode_all(varint(), reference.get_ref(), seed) == frames,
            "seed {seed}"
        );
    }
}

#[test]
fn an_idle_connection_holds_nothing_in_the_pool_or_on_the_heap() {
    let pool = Pool::new();
    let codec = Adapter::new(theirs::LengthDelimitedCodec::new());
    let mut connection = connect(&pool, codec, framed(32 * KIB));
    let frame = ready(&mut connection).freeze();
    now(connection.send(frame.clone())).unwrap();
    assert_eq!(in_use(&pool), 0);
    assert!(
        frame.is_unique(),
        "the adapter keeps the frame's allocation"
    );
}

#[test]
fn bytes_that_the_codec_left_stay_in_the_read_buffer() {
    let codec = Adapter::new(theirs::LinesCodec::new());
    let mut connection = connect(&Pool::new(), codec, "3\nrawnext\nrest");
    assert_eq!(ready(&mut connection), "3");
    assert_eq!(connection.read_buffer_mut().split_to(3), "raw");
    assert_eq!(ready(&mut connection), "next");
    assert!(poll(&mut connection).is_pending());
    assert_eq!(connection.into_parts().read_buf, "rest");
}

#[test]
fn clearing_the_read_buffer_discards_an_unfinished_frame() {
    for unfinished in [5, 5000] {
        let up_to_dot = foreign(|src| src.ends_with(b".").then(|| src.split()));
        let mut connection = connect(&Pool::new(), up_to_dot, vec![b'?'; unfinished]);
        assert!(poll(&mut connection).is_pending());
        connection.read_buffer_mut().clear();
        let fresh = [pattern(unfinished + 10), vec![b'.']].concat();
        connection.get_mut().send(&fresh);
        assert!(ready(&mut connection) == fresh);
    }
}

#[test]
fn discarded_bytes_do_not_return_in_a_frame_that_begins_like_them() {
    let request = |filler, len| [pattern(100), vec![filler; len]].concat();
    let up_to_dot = foreign(|src| src.ends_with(b".").then(|| src.split()));
    let mut connection = connect(&Pool::new(), up_to_dot, request(b'?', 2000));
    assert!(poll(&mut connection).is_pending());
    connection.read_buffer_mut().clear();
    connection.get_mut().send(request(b'.', 3000));
    assert!(ready(&mut connection) == request(b'.', 3000));
}

#[test]
fn a_codec_may_rewrite_an_unfinished_frame_in_place() {
    let plain = [pattern(9000), pattern(9000)];
    let masked: Vec<u8> = plain.concat().iter().map(|byte| !byte).collect();
    for seed in 0..50 {
        let mut unmasked = 0;
        let unmasking = foreign(|src| {
            let available = src.len().min(9000);
            src[unmasked..available]
                .iter_mut()
                .for_each(|byte| *byte = !*byte);
            unmasked = available % 9000;
            (available == 9000).then(|| src.split_to(9000))
        });
        assert!(decode_all(unmasking, &masked, seed) == plain, "seed {seed}");
    }
}

#[test]
fn a_codec_may_put_bytes_back_or_take_them_from_the_end() {
    let mut doubling = foreign(|src| {
        src.extend_from_slice(&src.clone());
        Some(src.get_u8())
    });
    let mut src = PooledByteBuf::from("ab");
    assert_eq!(doubling.decode(&mut src).unwrap(), Some(b'a'));
    assert_eq!(src, "bab");

    let mut from_the_end = foreign(|src| Some(src.split_off(src.len() - 1)));
    assert_eq!(from_the_end.decode(&mut src).unwrap().unwrap(), "b");
    assert_eq!(src, "ba");
}

#[test]
fn a_long_frame_is_not_copied_again_for_each_byte() {
    const LEN: usize = 100_000;
    let mut copied = 0;
    let mut decoder = foreign(|src| {
        // A fresh copy shows by having lost this reservation.
        if src.capacity() < LEN {
            copied += src.len();
            src.reserve(LEN);
        }
        (src.len() == LEN).then(|| src.split())
    });
    let mut src = PooledByteBuf::new();
    let frames = pattern(LEN).into_iter().filter_map(|byte| {
        src.extend_from_slice(&[byte]);
        decoder.decode(&mut src).unwrap()
    });
    assert!(frames.eq([pattern(LEN)]));
    assert!(copied < 10 * LEN, "{copied}");
}

/// Runs tokio-util's length-delimited decoder, and adds up the bytes that its buffer had to move.
fn watch_moves(moved: &mut usize) -> impl Decoder<Item = BytesMut, Error = io::Error> + '_ {
    let mut codec = theirs::LengthDelimitedCodec::new();
    let mut left = (0, 0);
    foreign(move |src| {
        if src.as_ptr().addr() != left.0 {
            *moved += left.1;
        }
        let end = src.as_ptr_range().end;
        let frame = theirs::Decoder::decode(&mut codec, src).unwrap();
        if src.as_ptr_range().end != end {
            *moved += src.len();
        }
        left = (src.as_ptr().addr(), src.len());
        frame
    })
}

#[test]
fn the_codec_gets_one_copy_of_long_frames() {
    let lengths = [MIB, 20_000, 70_000, 65_536, 300_000, 2 * MIB, 9000, MIB];
    let wire = lengths.map(framed).concat();
    for piece in [1500, 10_000, wire.len()] {
        let script = wire.chunks(piece).flat_map(|it| [data(it), Event::Stall]);
        let mut moved = 0;
        let mut stream = FramedRead::new(Peer::new(script), watch_moves(&mut moved));
        for len in lengths {
            let frame = loop {
                if let Poll::Ready(frame) = poll(&mut stream) {
                    break frame.unwrap().unwrap();
                }
            };
            assert!(frame == pattern(len));
        }
        drop(stream);
        assert!(moved < wire.len() / 100, "{moved} in pieces of {piece}");
    }
}

#[test]
fn reads_end_with_the_frame_that_the_codec_has_reserved() {
    let codec = Adapter::new(theirs::LengthDelimitedCodec::new());
    let mut connection = connect(&Pool::new(), codec, framed(300_000).repeat(4));
    for _ in 0..4 {
        assert_eq!(ready(&mut connection).len(), 300_000);
        assert!(connection.read_buffer().len() < KIB);
    }
}

#[test]
fn a_reservation_over_the_limit_refuses_no_frame() {
    let pool = Pool::builder().memory_limit(MIB).build().unwrap();
    let greedy = foreign(|src| {
        src.reserve(4 * MIB);
        (src.len() >= 100_000).then(|| src.split_to(100_000))
    });
    assert!(ready(&mut connect(&pool, greedy, pattern(100_000))) == pattern(100_000));
}

#[test]
fn an_unfinished_frame_counts_toward_the_limit() {
    let pool = Pool::builder().memory_limit(MIB).build().unwrap();
    let wire = framed(4 * MIB);
    let codec = Adapter::new(theirs::LengthDelimitedCodec::new());
    let mut connection = connect(&pool, codec, &wire[..100_004]);
    assert!(poll(&mut connection).is_pending());
    assert!(in_use(&pool) >= 100_000);

    connection.get_mut().send(&wire[100_004..]);
    let Poll::Ready(Some(Err(error))) = poll(&mut connection) else {
        panic!("the frame is larger than the limit");
    };
    assert_eq!(error.kind(), io::ErrorKind::OutOfMemory);
}

#[test]
fn the_read_buffer_holds_exactly_what_the_codec_has_not_consumed() {
    for seed in 0..100 {
        let mut dice = Dice::new(seed);
        let lengths = [(); 12].map(|()| {
            let longest = dice.pick(&[10, 1500, 9000, 40_000, 150_000]);
            dice.below(longest)
        });
        // The three bytes after each frame are taken from the read buffer, behind the codec's back.
        let wire = lengths.map(|len| [framed(len), b"raw".to_vec()].concat());
        let codec = Adapter::new(theirs::LengthDelimitedCodec::new());
        let wire = wire.concat();
        let mut stream = FramedRead::new(Peer::new(dice.cut(&wire)), codec);
        let mut consumed = 0;
        for len in lengths {
            let frame = loop {
                let polled = poll(&mut stream);
                let received = &wire[..wire.len() - stream.get_ref().unread()];
                assert!(received.ends_with(stream.read_buffer()), "seed {seed}");
                if let Poll::Ready(frame) = polled {
                    consumed += 4 + len;
                    assert_eq!(stream.read_buffer().len(), received.len() - consumed);
                    break frame.unwrap().unwrap();
                }
            };
            assert!(frame == pattern(len), "seed {seed}");

            while stream.read_buffer().len() < 3 {
                if let Some(Event::Data(bytes)) = stream.get_mut().script.pop_front() {
                    stream.read_buffer_mut().extend_from_slice(&bytes);
                }
            }
            assert_eq!(stream.read_buffer_mut().split_to(3), "raw");
            consumed += 3;
        }
    }
}
