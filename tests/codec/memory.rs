//! What a connection holds, and how much it reads at a time.

use std::io;

use bytes::{Buf, Bytes};
use futures_util::SinkExt;
use pooled_bytes::codec::{Decoder, Framed, LengthDelimitedCodec, LinesCodec};
use pooled_bytes::{Pool, PooledByteBuf};

use crate::support::{data, framed, now, pattern, poll, ready, Event, Peer, KIB, MIB};

pub fn connect<C>(pool: &Pool, codec: C, wire: impl AsRef<[u8]>) -> Framed<Peer, C> {
    let script = (!wire.as_ref().is_empty()).then(|| data(wire));
    Framed::new(Peer::new(script), codec).with_pool(pool.clone())
}

pub fn in_use(pool: &Pool) -> usize {
    pool.metrics().in_use_bytes()
}

/// Length-prefixed frames in the style that tokio-util recommends: it reserves the whole frame.
#[derive(Default)]
pub struct Reserving {
    /// Bytes that were in the buffer each time `reserve` had to find more room.
    regrown: usize,
}

impl Decoder for Reserving {
    type Item = PooledByteBuf;
    type Error = io::Error;

    fn decode(&mut self, src: &mut PooledByteBuf) -> io::Result<Option<PooledByteBuf>> {
        let Some(&header) = src.first_chunk() else {
            return Ok(None);
        };
        let len = u32::from_be_bytes(header) as usize;
        if src.len() >= 4 + len {
            src.advance(4);
            return Ok(Some(src.split_to(len)));
        }
        if src.capacity() < 4 + len {
            self.regrown += src.len();
        }
        src.reserve(4 + len - src.len());
        Ok(None)
    }
}

#[test]
fn ten_thousand_idle_connections_hold_no_pooled_bytes() {
    let (pool, request) = (Pool::new(), framed(100));
    let serve = |number| {
        let mut connection = connect(&pool, LengthDelimitedCodec::new(), &request);
        let frame = ready(&mut connection);
        assert!(frame.allocation().is_some() && (number > 0 || in_use(&pool) > 0));
        now(connection.send(frame.freeze())).unwrap();
        // Some are left waiting for the peer, and some are not polled again.
        assert!(number % 2 == 0 || poll(&mut connection).is_pending());
        connection
    };
    let _idle: Vec<_> = (0..10_000).map(serve).collect();
    assert_eq!(in_use(&pool), 0);
}

#[test]
fn memory_goes_back_to_what_small_frames_need_after_a_large_one() {
    fn check<C: Decoder<Item: AsRef<[u8]>, Error: std::fmt::Debug>>(
        codec: C,
        encode: fn(usize) -> Vec<u8>,
    ) {
        let pool = Pool::new();
        let wire = [encode(3 * MIB), encode(10).repeat(20_000)].concat();
        let mut connection = connect(&pool, codec, wire);
        assert!(ready(&mut connection).as_ref() == pattern(3 * MIB));
        for number in 0..20_000 {
            assert!(
                number % 500 != 0 || in_use(&pool) <= 128 * KIB,
                "{}",
                pool.metrics()
            );
            assert_eq!(ready(&mut connection).as_ref(), pattern(10));
        }
        assert_eq!(in_use(&pool), 0);
    }
    check(LengthDelimitedCodec::new(), framed);
    check(Reserving::default(), framed);
    check(LinesCodec::new(), |len| {
        [pattern(len), vec![b'\n']].concat()
    });
}

#[test]
fn a_write_buffer_is_held_only_until_it_is_flushed() {
    let pool = Pool::new();
    let mut connection = connect(&pool, LengthDelimitedCodec::new(), b"");
    now(connection.feed(&pattern(3 * MIB)[..])).unwrap();
    assert!(in_use(&pool) >= 3 * MIB);
    now(connection.send(&b"small"[..])).unwrap();
    assert_eq!(in_use(&pool), 0);
    assert!(now(connection.send(Bytes::from(vec![0; 9 * MIB]))).is_err());
    assert_eq!(in_use(&pool), 0);
}

#[test]
fn a_connection_stalled_mid_frame_holds_at_most_twice_what_it_received() {
    fn check(codec: impl Decoder) {
        let (pool, wire) = (Pool::new(), framed(8 * MIB));
        let mut connection = connect(&pool, codec, b"");
        let mut sent = 0;
        for total in [4, 100, 101, 5000, 40_000, 40_001, 300_000, 300_001, 3 * MIB] {
            connection.get_mut().send(&wire[sent..total]);
            sent = total;
            assert!(poll(&mut connection).is_pending());
            assert_eq!(connection.get_ref().unread(), 0);
            assert!(
                in_use(&pool) <= (2 * total).max(128),
                "{} for {total}",
                in_use(&pool)
            );
        }
    }
    check(LengthDelimitedCodec::new());
    check(Reserving::default());
    check(LinesCodec::new());
}

#[test]
fn a_length_in_a_header_commits_no_memory() {
    let pool = Pool::new();
    let mut connection = connect(&pool, LengthDelimitedCodec::new(), &framed(8 * MIB)[..5]);
    assert!(poll(&mut connection).is_pending());
    assert!(pool.metrics().peak_bytes() < MIB, "{}", pool.metrics());
    assert!(connection
        .get_ref()
        .offers
        .iter()
        .all(|&room| room <= 8 * KIB));
}

#[test]
fn the_read_size_follows_the_traffic_up_and_down() {
    let mut connection = connect(&Pool::new(), LinesCodec::new(), "line\n".repeat(100_000));
    while poll(&mut connection).is_ready() {}
    let offers = std::mem::take(&mut connection.get_mut().offers);
    assert_eq!(offers[0], 8 * KIB);
    assert!(offers[3] > 60 * KIB && offers.iter().all(|&room| room <= 64 * KIB + 64));

    for _ in 0..20 {
        connection.get_mut().send("line\n");
        ready(&mut connection);
    }
    assert_eq!(connection.get_ref().offers.last(), Some(&512));
}

/// Adds up the bytes that have moved between one call and the next.
struct Watched<C> {
    codec: C,
    address: usize,
    moved: usize,
}

impl<C: Decoder> Decoder for Watched<C> {
    type Item = C::Item;
    type Error = C::Error;

    fn decode(&mut self, src: &mut PooledByteBuf) -> Result<Option<C::Item>, C::Error> {
        if src.as_ptr() as usize != self.address {
            self.moved += src.len();
        }
        let frame = self.codec.decode(src);
        self.address = src.as_ptr() as usize;
        frame
    }
}

/// Delivers a frame a byte at a time with a stall after each, and returns the decoder.
fn trickle<C: Decoder<Item = PooledByteBuf, Error = io::Error>>(codec: C, len: usize) -> C {
    let mut connection = connect(&Pool::new(), codec, b"");
    let wire = framed(len);
    for byte in &wire[..wire.len() - 1] {
        connection
            .get_mut()
            .script
            .extend([data([*byte]), Event::Stall]);
        assert!(poll(&mut connection).is_pending());
    }
    connection.get_mut().send(&wire[wire.len() - 1..]);
    assert!(ready(&mut connection) == pattern(len));
    connection.into_parts().codec
}

#[test]
fn copying_stays_linear_when_input_arrives_a_byte_at_a_time() {
    const LEN: usize = 300_000;
    let codec = LengthDelimitedCodec::new();
    let moved = trickle(
        Watched {
            codec,
            address: 0,
            moved: 0,
        },
        LEN,
    )
    .moved;
    assert!(moved < 5 * LEN, "{moved}");
    let regrown = trickle(Reserving::default(), LEN).regrown;
    assert!(regrown < 20 * LEN, "{regrown}");
}

#[test]
fn empty_buffers_grow_in_the_pool_of_their_stream() {
    let pool = Pool::new();
    let mut connection = connect(&pool, LinesCodec::new(), b"");
    connection.read_buffer_mut().reserve(KIB);
    connection.write_buffer_mut().reserve(KIB);
    assert_eq!(in_use(&pool), 2 * KIB);
}

#[test]
fn parts_remember_their_pool() {
    let pool = Pool::new();
    let parts = connect(&pool, LinesCodec::new(), "unfinished").into_parts();
    let mut connection = Framed::from_parts(parts);
    assert!(poll(&mut connection).is_pending());
    assert!(in_use(&pool) > 0);

    let other = Pool::new();
    let mut connection = connection.with_pool(other.clone());
    assert!(in_use(&pool) == 0 && in_use(&other) > 0);
    connection.get_mut().send("\n");
    assert_eq!(ready(&mut connection), "unfinished");
}

#[test]
fn frames_that_are_kept_pin_little_more_than_their_reads() {
    for len in [16, 100, 300, 1500, 5000, 20_000] {
        let pool = Pool::new();
        let mut connection = connect(&pool, LengthDelimitedCodec::new(), b"");
        let receive = |_| {
            connection.get_mut().send(framed(len));
            let frame = ready(&mut connection);
            assert!(poll(&mut connection).is_pending());
            frame
        };
        let kept: Vec<_> = (0..100).map(receive).collect();
        assert!(kept.iter().all(|frame| *frame == pattern(len)));
        let each = in_use(&pool) / kept.len();
        assert!(each <= (len + 4) * 5 / 2, "{each} for {len}");
    }
}
