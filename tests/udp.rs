//! `UdpFramed` on loopback: beside tokio-util's, and what it holds.

mod support;

use std::fmt::Debug;
use std::future::Future;
use std::io;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::Arc;
use std::task::{Context, Wake, Waker};

use bytes::Bytes;
use futures_util::{FutureExt, Sink, SinkExt, Stream, StreamExt};
use pooled_bytes::codec::{self as ours, Adapter, BytesCodec, LinesCodec};
use pooled_bytes::udp::UdpFramed;
use pooled_bytes::{AllocError, AllocErrorKind, OverLimit, Pool, PooledByteBuf};
use tokio::net::UdpSocket;
use tokio_util::codec as theirs;
use tokio_util::udp::UdpFramed as TheirFramed;

use support::random::{noise, seeded, Draw};
use support::{assert_drained, exhaust, limited, KIB, MIB, PATIENCE};

/// The most that IPv4 carries. Other systems send less by default.
const LARGEST: usize = if cfg!(target_os = "linux") {
    65_507
} else {
    9000
};

/// A codec that is written once for both crates. A datagram holds records with a length of one
/// byte in front; two lengths stand for errors.
macro_rules! records {
    ($name:ident: $codec:ident, $buffer:ty) => {
        struct $name;

        impl $codec::Decoder for $name {
            type Item = Vec<u8>;
            type Error = io::Error;

            fn decode(&mut self, _: &mut $buffer) -> io::Result<Option<Vec<u8>>> {
                panic!("a datagram is complete");
            }

            fn decode_eof(&mut self, src: &mut $buffer) -> io::Result<Option<Vec<u8>>> {
                match src.first().map(|&len| usize::from(len)) {
                    Some(255) => {
                        src.clear();
                        Err(io::Error::other("bad datagram"))
                    }
                    Some(254) => Err(io::Error::other(format!("skip {:?}", src.split_to(1)))),
                    Some(len) if src.len() > len => Ok(Some(src.split_to(len + 1)[1..].to_vec())),
                    _ => Ok(None),
                }
            }
        }
    };
}
records!(OurRecords: ours, PooledByteBuf);
records!(TheirRecords: theirs, bytes::BytesMut);

async fn socket() -> (UdpSocket, SocketAddr) {
    let socket = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let address = socket.local_addr().unwrap();
    (socket, address)
}

async fn soon<T>(future: impl Future<Output = T>) -> T {
    let outcome = tokio::time::timeout(PATIENCE, future).await;
    outcome.expect("the test hung")
}

/// A framed socket, and a bare one that is connected to it.
async fn pair<C>(codec: C, pool: &Pool) -> (UdpFramed<C>, UdpSocket) {
    let ((near, address), (peer, _)) = (socket().await, socket().await);
    peer.connect(address).await.unwrap();
    (UdpFramed::new(near, codec).with_pool(pool.clone()), peer)
}

async fn next_frame<C: ours::Decoder<Error: Debug>>(framed: &mut UdpFramed<C>) -> C::Item {
    soon(framed.next()).await.unwrap().unwrap().0
}

async fn receive(socket: &UdpSocket) -> Vec<u8> {
    let mut datagram = Vec::with_capacity(64 * KIB);
    soon(socket.recv_buf(&mut datagram)).await.unwrap();
    datagram
}

/// What `stream` makes of `datagrams`, which come from `senders` in turn. Each is followed by
/// `marker`, which decodes to `end`.
async fn transcript<F: AsRef<[u8]>, E: Debug>(
    (mut stream, address): (
        impl Stream<Item = Result<(F, SocketAddr), E>> + Unpin,
        SocketAddr,
    ),
    senders: &[UdpSocket],
    datagrams: &[Vec<u8>],
    marker: &[u8],
) -> Vec<Result<(Vec<u8>, SocketAddr), String>> {
    let mut seen = Vec::new();
    for (datagram, sender) in datagrams.iter().zip(senders.iter().cycle()) {
        sender.send_to(datagram, address).await.unwrap();
        sender.send_to(marker, address).await.unwrap();
        loop {
            match soon(stream.next()).await.expect("the stream never ends") {
                Ok((frame, _)) if frame.as_ref() == b"end" => break,
                Ok((frame, from)) => seen.push(Ok((frame.as_ref().to_vec(), from))),
                Err(error) => seen.push(Err(format!("{error:?}"))),
            }
        }
    }
    seen
}

/// Returns how many frames and errors there were.
async fn assert_decodes_alike<A, B>(
    (our_codec, their_codec): (A, B),
    datagrams: &[Vec<u8>],
    marker: &[u8],
) -> (usize, usize)
where
    A: ours::Decoder<Item: AsRef<[u8]>, Error: Debug>,
    B: theirs::Decoder<Item: AsRef<[u8]>, Error: Debug>,
{
    let pool = Pool::new();
    let senders = [socket().await.0, socket().await.0];
    let ((a, our_address), (b, their_address)) = (socket().await, socket().await);
    let our_stream = UdpFramed::new(a, our_codec).with_pool(pool.clone());
    let their_stream = TheirFramed::new(b, their_codec);
    let got = transcript((our_stream, our_address), &senders, datagrams, marker).await;
    let expected = transcript((their_stream, their_address), &senders, datagrams, marker).await;
    assert!(got == expected, "the transcripts differ");
    assert_drained(&pool);
    let frames = got.iter().flatten().count();
    (frames, got.len() - frames)
}

fn random_datagrams(max_len: usize) -> Vec<Vec<u8>> {
    let mut rng = seeded(1);
    let random = (0..400).map(|tag| noise(tag * 97, rng.size_up_to(max_len)).to_vec());
    let edges = [vec![], noise(1, max_len).to_vec(), vec![]];
    random.chain(edges).collect()
}

#[tokio::test]
async fn datagrams_of_every_size_arrive_as_with_tokio_util() {
    let codecs = (BytesCodec::new(), theirs::BytesCodec::new());
    let counts = assert_decodes_alike(codecs, &random_datagrams(LARGEST), b"end").await;
    assert_eq!(counts, (401, 0));
}

#[tokio::test]
async fn a_migrated_codec_sees_frames_errors_and_leftovers_as_with_tokio_util() {
    let datagrams = random_datagrams(8 * KIB);
    let codecs = (OurRecords, TheirRecords);
    let (frames, errors) = assert_decodes_alike(codecs, &datagrams, b"\x03end").await;
    assert!(frames > 1000 && errors > 5, "{frames} and {errors}");

    let adapted = (Adapter::new(TheirRecords), TheirRecords);
    let counts = assert_decodes_alike(adapted, &datagrams, b"\x03end").await;
    assert_eq!(counts, (frames, errors));
}

#[tokio::test]
async fn lines_decode_as_with_tokio_util() {
    let texts: [&[u8]; 6] = [b"a\nb\r\nc", b"", b"\n\n", b"\xff\nnext\n", b"\r", b"last"];
    let codecs = (LinesCodec::new(), theirs::LinesCodec::new());
    let (_, errors) = assert_decodes_alike(codecs, &texts.map(Vec::from), b"end\n").await;
    assert_eq!(errors, 1);
}

#[tokio::test]
async fn an_adapted_codec_forgets_the_datagram_that_it_passed_over() {
    /// Takes a datagram only if it ends in 1.
    struct Picky;
    impl theirs::Decoder for Picky {
        type Item = bytes::BytesMut;
        type Error = io::Error;
        fn decode(&mut self, src: &mut bytes::BytesMut) -> io::Result<Option<Self::Item>> {
            Ok(src.ends_with(&[1]).then(|| src.split()))
        }
        fn decode_eof(&mut self, src: &mut bytes::BytesMut) -> io::Result<Option<Self::Item>> {
            self.decode(src)
        }
    }

    // The two have the same length and beginning, and get the same block.
    let (mut framed, peer) = pair(Adapter::new(Picky), &Pool::new()).await;
    let [passed_over, wanted] = [0, 1].map(|last| [noise(0, 4000), &[last]].concat());
    peer.send(&passed_over).await.unwrap();
    peer.send(&wanted).await.unwrap();
    peer.send(&[1]).await.unwrap();
    assert!(next_frame(&mut framed).await == wanted);
}

/// The datagrams that two peers get in turn, and the errors when one is too large.
async fn sent_through(
    mut sink: impl Sink<(Bytes, SocketAddr), Error = io::Error> + Unpin,
    items: &[Vec<u8>],
) -> (Vec<Vec<u8>>, [io::ErrorKind; 2]) {
    let peers = [socket().await, socket().await];
    let mut received = Vec::new();
    for two in items.chunks(2) {
        for (item, (_, address)) in two.iter().zip(&peers) {
            sink.feed((item.clone().into(), *address)).await.unwrap();
        }
        sink.close().await.unwrap();
        for (peer, _) in &peers[..two.len()] {
            received.push(receive(peer).await);
        }
    }
    let refused = sink.send((vec![0; 70_000].into(), peers[0].1)).await;
    let errors = [refused, sink.flush().await].map(|result| result.unwrap_err().kind());
    (received, errors)
}

#[tokio::test]
async fn each_item_becomes_one_datagram_as_with_tokio_util() {
    let items = random_datagrams(LARGEST);
    let our_sink = UdpFramed::new(socket().await.0, BytesCodec::new());
    let their_sink = TheirFramed::new(socket().await.0, theirs::BytesCodec::new());
    let got = sent_through(our_sink, &items).await;
    assert!(got.0 == items);
    assert!(got == sent_through(their_sink, &items).await);
}

#[tokio::test]
async fn an_item_that_fails_to_encode_adds_nothing_to_the_next_datagram() {
    struct FailsLate;
    impl ours::Encoder<&str> for FailsLate {
        type Error = io::Error;
        fn encode(&mut self, item: &str, dst: &mut PooledByteBuf) -> io::Result<()> {
            dst.extend_from_slice(item.as_bytes());
            (item != "bad").then_some(()).ok_or(io::Error::other("bad"))
        }
    }

    let pool = Pool::new();
    let (mut framed, peer) = pair(FailsLate, &pool).await;
    let to = peer.local_addr().unwrap();
    framed.send(("bad", to)).await.unwrap_err();
    assert_eq!(pool.metrics().in_use_bytes(), 0);
    framed.send(("good", to)).await.unwrap();
    assert_eq!(receive(&peer).await, b"good");
}

#[tokio::test]
async fn a_shared_socket_works_from_two_tasks() {
    let (shared, address) = socket().await;
    let shared = Arc::new(shared);
    let mut receiver = UdpFramed::new(Arc::clone(&shared), LinesCodec::new());
    let received = tokio::spawn(async move { receiver.next().await.unwrap().unwrap() });
    let mut sender = UdpFramed::new(&*shared, LinesCodec::new());
    sender.send(("hello", address)).await.unwrap();
    assert_eq!(soon(received).await.unwrap(), ("hello".into(), address));
}

#[tokio::test]
async fn the_read_buffer_is_the_rest_of_the_datagram() {
    let (mut framed, peer) = pair(LinesCodec::new(), &Pool::new()).await;
    framed.read_buffer_mut().extend_from_slice(b"put ");
    peer.send(b"first\nskipped\n").await.unwrap();
    peer.send(b"second\n").await.unwrap();
    assert_eq!(next_frame(&mut framed).await, "put first");
    assert_eq!(framed.read_buffer(), "skipped\n");
    framed.read_buffer_mut().clear();
    assert_eq!(next_frame(&mut framed).await, "second");
}

#[tokio::test]
async fn an_idle_socket_holds_nothing() {
    let pool = Pool::new();
    let (mut framed, peer) = pair(BytesCodec::new(), &pool).await;
    assert!(framed.next().now_or_never().is_none());
    assert_eq!(pool.metrics().in_use_bytes(), 0);

    peer.send(noise(0, 5000)).await.unwrap();
    let (frame, from) = soon(framed.next()).await.unwrap().unwrap();
    assert!(pool.metrics().in_use_bytes() >= 5000);
    framed.send((frame.freeze(), from)).await.unwrap();
    assert_eq!(receive(&peer).await, noise(0, 5000));
    // It has not been polled since the frame.
    assert_eq!(pool.metrics().in_use_bytes(), 0);
}

#[tokio::test]
async fn a_kept_datagram_pins_only_a_block_of_its_own_size() {
    let pool = Pool::new();
    let (mut framed, peer) = pair(BytesCodec::new(), &pool).await;
    let mut kept = Vec::new();
    for tag in 0..200 {
        peer.send(noise(tag, LARGEST)).await.unwrap();
        next_frame(&mut framed).await;
        peer.send(noise(tag, 48)).await.unwrap();
        kept.push(next_frame(&mut framed).await);
    }
    assert_eq!(pool.metrics().in_use_bytes(), 200 * 48);
    assert!((0..200).all(|tag| kept[tag] == noise(tag, 48)));
}

#[derive(Default)]
struct Woken(AtomicBool);

impl Wake for Woken {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Ordering::SeqCst);
    }
}

/// Sends three datagrams to a socket whose pool is full, and polls it once.
async fn waiting_for_room(pool: &Pool) -> (UdpFramed<BytesCodec>, Arc<Woken>) {
    let (mut framed, peer) = pair(BytesCodec::new(), pool).await;
    assert!(framed.next().now_or_never().is_none());
    assert_eq!(pool.metrics().waiters(), 0, "it waits with nothing to read");
    for tag in 0..3 {
        peer.send(noise(tag, 9000)).await.unwrap();
    }
    soon(framed.get_ref().readable()).await.unwrap();
    let woken = Arc::<Woken>::default();
    let waker = Waker::from(Arc::clone(&woken));
    let poll = framed.poll_next_unpin(&mut Context::from_waker(&waker));
    assert!(poll.is_pending());
    assert_eq!(pool.metrics().waiters(), 1);
    (framed, woken)
}

async fn assert_all_three_arrive(framed: &mut UdpFramed<BytesCodec>) {
    for tag in 0..3 {
        assert!(next_frame(framed).await == noise(tag, 9000));
    }
}

#[tokio::test]
async fn at_the_limit_datagrams_wait_and_none_is_lost() {
    let pool = limited(MIB);
    let held = exhaust(&pool, 64 * KIB);
    let (mut framed, woken) = waiting_for_room(&pool).await;
    drop(held);
    assert!(woken.0.load(Ordering::SeqCst));
    assert_all_three_arrive(&mut framed).await;
    assert_eq!(pool.metrics().overruns(), 0);
    drop(framed);
    assert_drained(&pool);
}

#[tokio::test]
async fn a_waiting_datagram_follows_its_socket_to_another_pool() {
    let pool = limited(MIB);
    let _held = exhaust(&pool, 64 * KIB);
    let mut framed = waiting_for_room(&pool).await.0.with_pool(Pool::new());
    assert_eq!(pool.metrics().waiters(), 0);
    assert_all_three_arrive(&mut framed).await;
}

#[tokio::test]
async fn a_dropped_socket_leaves_the_queue() {
    let pool = limited(MIB);
    let held = exhaust(&pool, 64 * KIB);
    drop(waiting_for_room(&pool).await);
    assert_eq!(pool.metrics().waiters(), 0);
    drop(held);
    assert_drained(&pool);
}

#[tokio::test]
async fn a_datagram_over_the_limit_is_an_error_and_the_next_one_arrives() {
    let (mut framed, peer) = pair(BytesCodec::new(), &limited(8 * KIB)).await;
    peer.send(noise(0, 9000)).await.unwrap();
    peer.send(noise(1, 8 * KIB)).await.unwrap();
    let error = soon(framed.next()).await.unwrap().unwrap_err();
    assert_eq!(error.kind(), io::ErrorKind::OutOfMemory);
    let cause = error.downcast::<AllocError>().unwrap();
    assert_eq!(cause.kind(), AllocErrorKind::NeverFits);
    assert_eq!(cause.requested(), 9000);
    assert!(next_frame(&mut framed).await == noise(1, 8 * KIB));
}

#[tokio::test]
async fn sending_never_waits_for_memory() {
    for action in [OverLimit::Allow, OverLimit::Panic] {
        let builder = Pool::builder().memory_limit(MIB).over_limit(action);
        let pool = builder.build().unwrap();
        let held = exhaust(&pool, 64 * KIB);
        let (mut framed, peer) = pair(BytesCodec::new(), &pool).await;
        let item = (Bytes::from("hello"), peer.local_addr().unwrap());
        let sent = soon(framed.send(item.clone())).await;
        if action == OverLimit::Panic {
            assert_eq!(sent.unwrap_err().kind(), io::ErrorKind::OutOfMemory);
            drop(held);
            framed.send(item).await.unwrap();
        }
        assert_eq!(receive(&peer).await, b"hello");
    }
}

#[tokio::test]
async fn a_datagram_that_never_finds_room_fails_and_leaves_the_pool_open() {
    let builder = Pool::builder().memory_limit(64 * KIB);
    let pool = builder.stall_grace(Default::default()).build().unwrap();
    let _for_ever = pool.alloc(56 * KIB);
    let (mut framed, peer) = pair(BytesCodec::new(), &pool).await;
    peer.send(noise(0, 9000)).await.unwrap();
    let with_traffic = async {
        loop {
            if let Some(item) = framed.next().now_or_never() {
                break item;
            }
            pool.try_alloc(8 * KIB).unwrap();
            tokio::task::yield_now().await;
        }
    };
    let error = soon(with_traffic).await.unwrap().unwrap_err();
    let cause = error.downcast::<AllocError>().unwrap();
    assert_eq!(cause.kind(), AllocErrorKind::Limit);
}
