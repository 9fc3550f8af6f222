//! tokio-util's codecs through `Adapter`.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::{BufMut, BytesMut};
use futures_util::{FutureExt, SinkExt, StreamExt};
use pooled_bytes::codec::{Adapter, Decoder, Encoder, FramedRead, FramedWrite};
use pooled_bytes::{Pool, PooledByteBuf};
use tokio::io::{AsyncReadExt, AsyncWrite};
use tokio_util::codec::{self as theirs, LengthDelimitedCodec};

use crate::counting::{allocations_when_warm, alone, kept_by};
use crate::support::{KIB, MIB};

fn framed(len: usize) -> Vec<u8> {
    [&(len as u32).to_be_bytes()[..], &vec![7; len]].concat()
}

#[test]
fn encoding_allocates_nothing_when_warm() {
    for len in [16, 4 * KIB, 64 * KIB, MIB] {
        alone(move || {
            let (wire, mut dst) = (framed(len), PooledByteBuf::with_capacity(2 * MIB));
            let mut codec = Adapter::new(LengthDelimitedCodec::new());
            let round = || {
                dst.clear();
                codec.encode(&wire[4..], &mut dst).unwrap();
                assert!(dst == wire);
            };
            assert_eq!(allocations_when_warm(round), 0, "{len}");
        });
    }
}

#[test]
fn decoding_short_reads_allocates_nothing_when_warm() {
    for len in [16, 4 * KIB] {
        let (wire, mut src) = (framed(len), PooledByteBuf::with_capacity(8 * KIB));
        let mut codec = Adapter::new(LengthDelimitedCodec::new());
        let round = || {
            src.extend_from_slice(&wire);
            assert!(codec.decode(&mut src).unwrap().unwrap() == wire[4..]);
            assert!(codec.decode(&mut src).unwrap().is_none());
        };
        assert_eq!(allocations_when_warm(round), 0, "{len}");
    }
}

#[test]
fn small_frames_that_are_kept_share_their_allocations() {
    const FRAMES: usize = 5000;
    let (wire, mut src) = (framed(16), PooledByteBuf::with_capacity(KIB));
    let mut codec = Adapter::new(LengthDelimitedCodec::new());
    let mut frames = Vec::with_capacity(FRAMES);
    let kept = kept_by(|| {
        for _ in 0..FRAMES {
            src.extend_from_slice(&wire);
            frames.push(codec.decode(&mut src).unwrap().unwrap());
        }
    });
    assert!(frames.iter().all(|frame| *frame == wire[4..]));
    assert!(kept < FRAMES * 2 * wire.len(), "{kept}");
}

#[test]
fn a_decoder_that_takes_its_whole_buffer_gets_small_ones() {
    struct Whole;

    impl theirs::Decoder for Whole {
        type Item = BytesMut;
        type Error = io::Error;

        fn decode(&mut self, src: &mut BytesMut) -> io::Result<Option<BytesMut>> {
            Ok((!src.is_empty()).then(|| std::mem::take(src)))
        }
    }

    let (mut codec, mut src) = (Adapter::new(Whole), PooledByteBuf::new());
    let capacities = (0..100).map(|_| {
        src.extend_from_slice(b"a short message");
        codec.decode(&mut src).unwrap().unwrap().capacity()
    });
    assert!(capacities.sum::<usize>() < 100 * 200);
}

#[test]
fn idle_connections_keep_nothing_on_the_heap() {
    const CONNECTIONS: usize = 100;
    for len in [16, 3000, 100 * KIB] {
        // After its frame, each peer sends the header of a long one and falls silent.
        let wire = [framed(len), framed(MIB)[..10].to_vec()].concat();
        let (_silent_peers, mut streams): (Vec<_>, Vec<_>) = (0..CONNECTIONS)
            .map(|_| {
                let (silence, peer) = tokio::io::duplex(1);
                let codec = Adapter::new(LengthDelimitedCodec::new());
                (peer, FramedRead::new(wire.chain(silence), codec))
            })
            .unzip();
        let kept = kept_by(|| {
            for stream in &mut streams {
                let frame = stream.next().now_or_never().flatten();
                assert_eq!(frame.unwrap().unwrap().len(), len);
                assert!(stream.next().now_or_never().is_none());
            }
        });
        // The pool's own records are on the heap too.
        assert!(kept < CONNECTIONS * KIB, "{kept} after frames of {len}");
    }
}

/// Writes as many bytes as the item says, and notes where it put them.
#[derive(Default)]
struct Filler {
    address: usize,
}

impl theirs::Encoder<usize> for Filler {
    type Error = io::Error;

    fn encode(&mut self, len: usize, dst: &mut BytesMut) -> io::Result<()> {
        dst.put_bytes(len as u8, len);
        self.address = dst.as_ptr().addr();
        Ok(())
    }
}

/// Takes all that it is given, and notes where the last slice lay.
#[derive(Default)]
struct Wire {
    bytes: Vec<u8>,
    address: usize,
}

impl AsyncWrite for Wire {
    fn poll_write(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.bytes.extend_from_slice(bytes);
        self.address = bytes.as_ptr().addr();
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.poll_write(cx, &slices[0])
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

type Sink = FramedWrite<Wire, Adapter<Filler>>;

fn vectored_sink() -> Sink {
    let sink = FramedWrite::new(Wire::default(), Adapter::new(Filler::default()));
    sink.with_pool(Pool::new()).vectored()
}

/// Sends `len` bytes, and says whether they went from where the codec wrote them.
fn is_linked(sink: &mut Sink, len: usize) -> bool {
    sink.get_mut().bytes.clear();
    sink.send(len).now_or_never().unwrap().unwrap();
    assert!(sink.get_ref().bytes == vec![len as u8; len]);
    sink.get_ref().address == sink.encoder().get_ref().address
}

#[test]
fn a_vectored_sink_links_long_items_unless_they_would_pin_much_more() {
    alone(|| {
        let mut sink = vectored_sink();
        assert!(!is_linked(&mut sink, 100));
        for len in [100_001, 100_002, 100_003, MIB + 1, MIB, MIB] {
            assert!(is_linked(&mut sink, len), "{len}");
        }
        assert!(!is_linked(&mut sink, 100_001));
    });
}

#[test]
fn linked_items_reuse_an_allocation_only_once_they_are_written() {
    alone(|| {
        let mut sink = vectored_sink();
        (0..3).for_each(|_| assert!(is_linked(&mut sink, 100_000)));
        let kept = sink.encoder().get_ref().address;
        assert!(is_linked(&mut sink, 99_000));
        assert_eq!(sink.encoder().get_ref().address, kept);

        sink.get_mut().bytes.clear();
        let lengths = [90_001, 90_002, 3, 90_004];
        (lengths.iter()).for_each(|&len| sink.start_send_unpin(len).unwrap());
        sink.flush().now_or_never().unwrap().unwrap();
        assert!(sink.get_ref().bytes == lengths.map(|len| vec![len as u8; len]).concat());
    });
}
