//! Gathering writes, beside plain ones.

#[path = "support/heap.rs"]
mod heap;
mod support;

use std::collections::VecDeque;
use std::fmt::Debug;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::{BufMut, Bytes};
use futures_util::{FutureExt, SinkExt, StreamExt};
use heap::heap_use;
use pooled_bytes::codec::{
    Adapter, AnyDelimiterCodec, BytesCodec, Encoder, Framed, FramedWrite, LengthDelimitedCodec,
    LinesCodec, WriteQueue,
};
use pooled_bytes::{CompositeByteBuf, OverLimit, Pool, PooledByteBuf, PooledBytes};
use support::random::{check, noise};
use support::{exhaust, holding, KIB, MIB, NEVER};
use tokio::io::AsyncWrite;

/// What a transport does next.
#[derive(Clone, Copy, Debug)]
enum Turn {
    /// Takes this many bytes, in as many writes as it is offered them in.
    Take(usize),
    Stall,
    Zero,
    Fail,
}

/// Follows its script, and then takes everything. Its turns go by bytes and not by calls, so that
/// both modes meet each event at the same place in the stream.
#[derive(Clone, Debug, Default)]
struct Transport {
    vectored: bool,
    script: VecDeque<Turn>,
    wire: Vec<u8>,
    /// The address and length of each slice of each write.
    offers: Vec<Vec<(usize, usize)>>,
    flushes: usize,
    shut_down: bool,
}

impl Transport {
    fn new(vectored: bool, script: impl IntoIterator<Item = Turn>) -> Self {
        Self {
            vectored,
            script: script.into_iter().collect(),
            ..Self::default()
        }
    }

    fn was_offered(&self, bytes: &[u8]) -> bool {
        let place = (bytes.as_ptr().addr(), bytes.len());
        self.offers.iter().flatten().any(|&offer| offer == place)
    }

    fn write(&mut self, slices: &[IoSlice<'_>]) -> Poll<io::Result<usize>> {
        assert!((1..=1024).contains(&slices.len()) && slices.iter().all(|it| !it.is_empty()));
        let places = slices.iter().map(|it| (it.as_ptr().addr(), it.len()));
        self.offers.push(places.collect());
        let room = match self.script.pop_front() {
            Some(Turn::Take(room)) => room,
            Some(Turn::Stall) => return Poll::Pending,
            Some(Turn::Zero) => return Poll::Ready(Ok(0)),
            Some(Turn::Fail) => return Poll::Ready(Err(io::ErrorKind::BrokenPipe.into())),
            None => usize::MAX,
        };
        let mut taken = 0;
        for slice in slices {
            let part = &slice[..slice.len().min(room - taken)];
            self.wire.extend_from_slice(part);
            taken += part.len();
        }
        if taken < room {
            self.script.push_front(Turn::Take(room - taken));
        }
        Poll::Ready(Ok(taken))
    }
}

impl AsyncWrite for Transport {
    fn poll_write(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.write(&[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        assert!(self.vectored);
        self.write(slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.vectored
    }

    fn poll_flush(mut self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.flushes += 1;
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.shut_down = true;
        Poll::Ready(Ok(()))
    }
}

fn frames(transport: Transport) -> FramedWrite<Transport, LengthDelimitedCodec> {
    FramedWrite::new(transport, LengthDelimitedCodec::new()).vectored()
}

fn payload(len: usize) -> Bytes {
    Bytes::from_static(noise(len, len))
}

fn framed(payload: &[u8]) -> Vec<u8> {
    [&(payload.len() as u32).to_be_bytes(), payload].concat()
}

#[track_caller]
fn done<E: Debug>(future: impl std::future::Future<Output = Result<(), E>>) {
    future.now_or_never().expect("no reason to wait").unwrap();
}

fn in_use(pool: &Pool) -> usize {
    pool.metrics().in_use_bytes()
}

/// Under 128 KiB, and as often short as long.
fn length(seed: u16) -> usize {
    usize::from(seed) << 1 >> [0, 1, 2, 2, 4, 8, 13][usize::from(seed % 7)]
}

/// Calls and turns of the transport, each as a choice and a length, and whether it is vectored.
type Case = (Vec<(u8, u16)>, Vec<(u8, u16)>, bool);

/// Makes the same calls on a plain sink and a vectored one, and compares all that can be seen after
/// each. A call that has to wait is cancelled.
fn assert_modes_agree<I, E>((calls, turns, vectored): Case, codec: E, item: fn(Bytes) -> I)
where
    E: Encoder<I, Error: Debug> + Clone,
{
    let script = turns.iter().map(|&(choice, len)| match choice % 8 {
        0..=3 => Turn::Take(1 + length(len)),
        4 | 5 => Turn::Stall,
        6 => Turn::Zero,
        _ => Turn::Fail,
    });
    let (transport, pool) = (Transport::new(vectored, script), Pool::new());
    let open = || Framed::new(transport.clone(), codec.clone()).with_pool(pool.clone());
    let mut sinks = [open(), open().vectored()];
    for &(choice, len) in calls.iter().take(40) {
        let bytes = payload(length(len));
        let mut seen = Vec::new();
        sinks = sinks.map(|mut sink| {
            let mut outcome = Some(Ok(()));
            match choice % 12 {
                0..=4 => outcome = sink.feed(item(bytes.clone())).now_or_never(),
                5 | 6 => outcome = sink.send(item(bytes.clone())).now_or_never(),
                7 => outcome = sink.flush().now_or_never(),
                8 | 9 => sink.set_backpressure_boundary(8 * bytes.len()),
                10 => sink.write_buffer_mut().put_u16(len),
                _ => sink = Framed::from_parts(sink.into_parts()),
            }
            let Transport { wire, flushes, .. } = sink.get_ref();
            seen.push((
                format!("{outcome:?}"),
                wire.len(),
                *flushes,
                sink.unwritten_len(),
            ));
            sink
        });
        assert_eq!(seen[0], seen[1]);
        assert!(sinks[0].write_buffer().ends_with(sinks[1].write_buffer()));
    }
    for sink in &mut sinks {
        sink.get_mut().script.clear();
        done(sink.close());
        assert!(sink.get_ref().shut_down);
    }
    assert!(sinks[0].get_ref().wire == sinks[1].get_ref().wire);
    assert_eq!(in_use(&pool), 0);
}

fn in_pieces(mut bytes: Bytes) -> CompositeByteBuf {
    let mut composite = CompositeByteBuf::new();
    composite.push(bytes.split_to(bytes.len() / 50));
    composite.put_slice(&bytes.split_to(bytes.len() / 3));
    composite.push(bytes);
    composite
}

#[test]
fn length_delimited_frames_are_the_same_in_both_modes() {
    fn property(case: Case) {
        let mut layout = LengthDelimitedCodec::builder();
        let codec = layout.max_frame_length(100_000).new_codec();
        assert_modes_agree(case.clone(), codec.clone(), |bytes| bytes);
        assert_modes_agree(case, codec, in_pieces);
    }
    check(200, property as fn(_));
}

#[test]
fn raw_bytes_and_text_are_the_same_in_both_modes() {
    fn property(case: Case) {
        assert_modes_agree(case.clone(), BytesCodec::new(), PooledByteBuf::from);
        assert_modes_agree(case.clone(), LinesCodec::new(), in_pieces);
        let chunks = AnyDelimiterCodec::new(vec![], b"--end--".into());
        assert_modes_agree(case, chunks, |it| PooledBytes::copy_from_slice(&it));
    }
    check(100, property as fn(_));
}

/// Knows nothing of linking, and fills in a length afterwards.
#[derive(Clone)]
struct Existing;

impl Encoder<Bytes> for Existing {
    type Error = io::Error;

    fn encode(&mut self, item: Bytes, dst: &mut PooledByteBuf) -> io::Result<()> {
        let start = dst.len();
        dst.put_u32(0);
        dst.put_slice(&item);
        dst[start..start + 4].copy_from_slice(&(item.len() as u32).to_be_bytes());
        Ok(())
    }
}

/// Links two payloads for each item, and fails between them for some.
#[derive(Clone)]
struct Twice;

impl Twice {
    fn check(item: &[u8]) -> io::Result<()> {
        match item.len() % 5 {
            0 => Err(io::ErrorKind::InvalidInput.into()),
            _ => Ok(()),
        }
    }
}

impl Encoder<Bytes> for Twice {
    type Error = io::Error;

    fn encode(&mut self, item: Bytes, dst: &mut PooledByteBuf) -> io::Result<()> {
        dst.put_slice(&item);
        dst.put_u8(b'|');
        Self::check(&item)?;
        dst.put_slice(&item);
        Ok(())
    }

    fn encode_vectored(&mut self, item: Bytes, dst: &mut WriteQueue) -> io::Result<()> {
        dst.push(item.clone());
        dst.buffer_mut().put_u8(b'|');
        Self::check(&item)?;
        dst.push(item);
        Ok(())
    }
}

#[test]
fn other_encoders_are_the_same_in_both_modes() {
    fn property(case: Case) {
        let foreign = Adapter::new(tokio_util::codec::LengthDelimitedCodec::new());
        assert_modes_agree(case.clone(), foreign, |bytes| bytes);
        assert_modes_agree(case.clone(), Existing, |bytes| bytes);
        assert_modes_agree(case, Twice, |bytes| bytes);
    }
    check(100, property as fn(_));
}

#[test]
fn every_built_in_encoder_writes_a_large_payload_from_where_it_is() {
    fn check<I>(codec: impl Encoder<I, Error: Debug>, item: fn(PooledByteBuf) -> I) {
        let buffer = PooledByteBuf::from(noise(0, 16 * KIB));
        let place = (buffer.as_ptr().addr(), buffer.len());
        let mut sink = FramedWrite::new(Transport::new(true, []), codec).vectored();
        done(sink.send(item(buffer)));
        let offers = &sink.get_ref().offers;
        assert!(
            offers.len() == 1 && offers[0].contains(&place),
            "{offers:?}"
        );
    }
    macro_rules! check_pooled {
        ($($codec:ident),*) => {$(
            check($codec::default(), |buffer| buffer);
            check($codec::default(), PooledByteBuf::share);
            check($codec::default(), |buffer| {
                let mut composite = CompositeByteBuf::new();
                composite.push(buffer);
                composite
            });
        )*};
    }
    check_pooled!(
        LengthDelimitedCodec,
        BytesCodec,
        LinesCodec,
        AnyDelimiterCodec
    );
    check(LengthDelimitedCodec::new(), PooledByteBuf::freeze);
    check(BytesCodec::new(), PooledByteBuf::freeze);
}

#[test]
fn a_message_for_a_thousand_slow_subscribers_is_held_once() {
    for vectored in [true, false] {
        let pool = Pool::new();
        let message = holding(&pool, noise(0, 256 * KIB)).share();
        let earlier = noise(0, 20 * KIB);
        let subscribe = |number: usize| {
            let script = [Turn::Take(4 + earlier.len() + number % 9), Turn::Stall];
            let mut sink = frames(Transport::new(vectored, script)).with_pool(pool.clone());
            // A batch that was copied makes the next buffer start large.
            done(sink.send(earlier));
            assert!(sink.send(message.clone()).now_or_never().is_none());
            sink
        };
        let mut subscribers: Vec<_> = (0..1000).map(subscribe).collect();
        assert!(
            in_use(&pool) <= 256 * KIB + 1000 * 512,
            "{}",
            pool.metrics()
        );

        let expected = [framed(earlier), framed(&message)].concat();
        drop(message);
        for sink in &mut subscribers {
            done(SinkExt::<Bytes>::flush(sink));
            assert!(std::mem::take(&mut sink.get_mut().wire) == expected);
        }
        assert_eq!(in_use(&pool), 0);
    }
}

#[test]
fn an_idle_sink_holds_nothing_on_the_heap() {
    let pool = Pool::builder().release_delay(NEVER).build().unwrap();
    let mut sinks = Vec::with_capacity(2);
    let mut burst = || {
        let sink = FramedWrite::with_capacity(tokio::io::sink(), BytesCodec::new(), MIB);
        let mut sink = sink.with_pool(pool.clone()).vectored();
        (0..20).for_each(|_| done(sink.feed(payload(16 * KIB))));
        done(sink.send(payload(1)));
        sinks.push(sink);
    };
    burst();
    assert_eq!((heap_use(burst).bytes, in_use(&pool)), (0, 0));
    assert!(size_of::<FramedWrite<(), ()>>() <= 10 * size_of::<usize>());
}

#[test]
fn linked_bytes_count_toward_the_boundary() {
    let mut sink = frames(Transport::new(true, [Turn::Stall]));
    sink.set_backpressure_boundary(100 * KIB);
    done(sink.feed(payload(60 * KIB)));
    done(sink.feed(payload(60 * KIB)));
    assert!(sink.get_ref().offers.is_empty());
    assert!(sink.feed(payload(1)).now_or_never().is_none());
    assert_eq!(sink.unwritten_len(), 2 * (4 + 60 * KIB));
}

#[test]
fn a_long_queue_is_written_in_a_few_calls_within_the_limit_on_slices() {
    let mut sink = frames(Transport::new(true, []));
    sink.set_backpressure_boundary(usize::MAX);
    let message = payload(16 * KIB);
    (0..1500).for_each(|_| done(sink.feed(message.clone())));
    done(SinkExt::<Bytes>::flush(&mut sink));
    assert!(sink.get_ref().wire == framed(&message).repeat(1500));
    assert!((3..20).contains(&sink.get_ref().offers.len()));
}

#[test]
fn a_transport_without_vectored_writes_gets_small_pieces_joined() {
    let mut sink = frames(Transport::new(false, []));
    let mut body = CompositeByteBuf::new();
    (0..200).for_each(|_| body.push(payload(KIB)));
    done(sink.send(body));
    done(sink.send(payload(20 * KIB)));
    assert_eq!(sink.get_ref().offers.len(), 4 + 1);

    // A header goes with the start of a long payload, and the rest of that is not copied.
    let long = payload(MIB);
    done(sink.send(long.clone()));
    assert_eq!(sink.get_ref().offers.len(), 5 + 2);
    assert!(sink.get_ref().was_offered(&long[16 * KIB - 4..]));
}

#[test]
fn the_retry_of_a_write_is_never_shorter_than_a_tls_record_was() {
    let script = [[Turn::Take(5000), Turn::Stall]; 30].concat();
    let mut sink = frames(Transport::new(false, script));
    sink.set_backpressure_boundary(MIB);
    (0..12).for_each(|_| done(sink.feed(payload(17 * KIB))));
    loop {
        let (unwritten, calls) = (sink.unwritten_len(), sink.get_ref().offers.len());
        let outcome = SinkExt::<Bytes>::flush(&mut sink).now_or_never();
        assert!(sink.get_ref().offers[calls][0].1 >= unwritten.min(16 * KIB));
        if outcome.is_some() {
            break;
        }
    }
}

#[test]
fn the_write_buffer_and_the_parts_lose_no_linked_byte() {
    let large = payload(64 * KIB);
    let unwritten = [&framed(&large)[10..], &framed(b"small")].concat();
    let stalled = || {
        let mut sink = frames(Transport::new(true, [Turn::Take(10), Turn::Stall]));
        sink.set_backpressure_boundary(MIB);
        done(sink.feed(large.clone()));
        assert!(sink.send(&b"small"[..]).now_or_never().is_none());
        sink
    };
    assert_eq!(stalled().write_buffer()[..], framed(b"small"));
    assert_eq!(stalled().unwritten_len(), unwritten.len());
    assert!(stalled().write_buffer_mut()[..] == unwritten);

    let parts = stalled().map_encoder(|_| BytesCodec::new()).into_parts();
    assert!(parts.write_buf == unwritten);
    let mut rebuilt = Framed::from_parts(parts).map_codec(|codec| codec);
    done(rebuilt.send(large.clone()));
    assert!(rebuilt.get_ref().was_offered(&large), "the mode was lost");
}

#[test]
fn a_hard_limit_loses_no_linked_byte_and_tears_no_frame() {
    let builder = Pool::builder().memory_limit(256 * KIB);
    let pool = builder.over_limit(OverLimit::Panic).build().unwrap();
    let large = payload(MIB);
    let open = || {
        let mut sink = frames(Transport::new(false, [])).with_pool(pool.clone());
        sink.set_backpressure_boundary(usize::MAX);
        done(sink.feed(large.clone()));
        sink
    };
    assert!(open().into_parts().write_buf == framed(&large));

    let mut sink = open();
    let _others = [16 * KIB, 256].map(|size| exhaust(&pool, size));
    let refusal = sink.feed(large.clone()).now_or_never().unwrap();
    assert_eq!(refusal.unwrap_err().kind(), io::ErrorKind::OutOfMemory);
    done(SinkExt::<Bytes>::flush(&mut sink));
    assert!(sink.get_ref().wire == framed(&large));
    assert_eq!(pool.metrics().overruns(), 0);
}

#[tokio::test]
async fn frames_cross_a_socket_to_tokio_util() {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let near = tokio::net::TcpStream::connect(listener.local_addr().unwrap());
    let (near, (far, _)) = tokio::try_join!(near, listener.accept()).unwrap();
    let lengths = || {
        [0, 17 * KIB, 3, 17 * KIB]
            .repeat(600)
            .into_iter()
            .chain([4 * MIB])
    };
    tokio::spawn(async move {
        let mut sink = Framed::new(near, LengthDelimitedCodec::new()).vectored();
        sink.set_backpressure_boundary(usize::MAX);
        let mut items = futures_util::stream::iter(lengths().map(|len| Ok(payload(len))));
        sink.send_all(&mut items).await.unwrap();
    });
    let codec = tokio_util::codec::LengthDelimitedCodec::new();
    let mut stream = tokio_util::codec::FramedRead::new(far, codec);
    for len in lengths() {
        assert!(stream.next().await.unwrap().unwrap() == payload(len));
    }
    assert!(stream.next().await.is_none());
}

/// Other crates can still give the built-in codecs items of their own.
const _: () = {
    struct Own;

    macro_rules! encode_own {
        ($($codec:ty),*) => {$(
            impl Encoder<Own> for $codec {
                type Error = io::Error;

                fn encode(&mut self, _: Own, dst: &mut PooledByteBuf) -> io::Result<()> {
                    dst.put_u8(0);
                    Ok(())
                }
            }
        )*};
    }
    encode_own!(
        LinesCodec,
        AnyDelimiterCodec,
        BytesCodec,
        LengthDelimitedCodec
    );
};
