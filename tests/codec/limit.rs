//! Streams on a pool that is at its limit.

use std::io;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{FutureExt, SinkExt, StreamExt};
use pooled_bytes::codec::{
    Adapter, AnyDelimiterCodec, BytesCodec, Framed, FramedWrite, LengthDelimitedCodec, LinesCodec,
    LinesCodecError,
};
use pooled_bytes::{AllocError, AllocErrorKind, OverLimit, Pool, PooledByteBuf};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use crate::memory::{connect, in_use, Reserving};
use crate::support::{framed, now, pattern, poll, ready, Alarm, Dice, Event, Peer, KIB, MIB};

const LIMIT: usize = 512 * KIB;

fn limited(over_limit: OverLimit) -> Pool {
    let builder = Pool::builder().memory_limit(LIMIT).over_limit(over_limit);
    builder.build().unwrap()
}

/// Going over this pool's limit by a byte is a panic.
fn strict() -> Pool {
    limited(OverLimit::Panic)
}

pub fn exhaust(pool: &Pool) -> Vec<PooledByteBuf> {
    let take_all = |size| std::iter::from_fn(move || pool.try_alloc(size).ok());
    [32 * KIB, 8 * KIB, 16]
        .into_iter()
        .flat_map(take_all)
        .collect()
}

pub fn cause(error: &io::Error) -> AllocErrorKind {
    assert_eq!(error.kind(), io::ErrorKind::OutOfMemory);
    let inner = error.get_ref().unwrap().downcast_ref::<AllocError>();
    inner.unwrap().kind()
}

#[test]
fn reading_waits_at_the_limit_and_leaves_the_bytes_with_the_peer() {
    let (pool, alarm) = (strict(), Arc::new(Alarm::default()));
    let mut connection = connect(
        &pool,
        LengthDelimitedCodec::new(),
        framed(1000).repeat(4000),
    );
    let (mut held, mut received, mut waits) = (Vec::new(), 0, 0);
    while received < 4000 {
        if let Poll::Ready(frame) = alarm.poll(&mut connection) {
            held.push(frame.unwrap().unwrap());
            received += 1;
            continue;
        }
        assert!(connection.get_ref().unread() + LIMIT >= (4000 - received) * 1004);
        assert!(!alarm.rang() && pool.metrics().waiters() == 1);
        assert!(held.drain(..).all(|frame| frame == pattern(1000)));
        assert!(alarm.rang());
        waits += 1;
    }
    assert!(waits >= 7, "{waits}");
    assert!(pool.metrics().peak_bytes() <= LIMIT);
}

#[test]
fn a_full_read_buffer_at_the_limit_is_a_wait_and_never_an_end_of_stream() {
    let (pool, wire) = (strict(), framed(60 * KIB));
    let mut connection = connect(&pool, LengthDelimitedCodec::new(), &wire[..10 * KIB]);
    assert!(poll(&mut connection).is_pending());
    let others = exhaust(&pool);
    connection.get_mut().send(&wire[10 * KIB..]);
    for _ in 0..3 {
        assert!(poll(&mut connection).is_pending());
    }
    assert!(connection.get_ref().unread() > 0);
    drop(others);
    assert!(ready(&mut connection) == pattern(60 * KIB));
}

#[test]
fn an_idle_connection_needs_no_memory_to_wait_or_to_end() {
    let pool = strict();
    let _others = exhaust(&pool);
    let mut connection = connect(&pool, LinesCodec::new(), b"");
    assert!(poll(&mut connection).is_pending());
    assert_eq!(pool.metrics().waiters(), 0);
    connection.get_mut().script.push_back(Event::Eof);
    assert!(now(connection.next()).is_none());
}

#[test]
fn a_waiting_stream_gives_up_its_bytes_and_its_place() {
    let pool = strict();
    let _others = exhaust(&pool);
    let mut connection = connect(&pool, LinesCodec::new(), "kept\n");
    assert!(poll(&mut connection).is_pending());
    assert_eq!(pool.metrics().waiters(), 1);
    assert_eq!(connection.into_parts().read_buf, "kept\n");
    assert_eq!(pool.metrics().waiters(), 0);
}

#[test]
fn a_header_whose_frame_can_never_fit_fails_at_once_and_for_good() {
    let pool = strict();
    let mut connection = connect(&pool, LengthDelimitedCodec::new(), &framed(MIB)[..10]);
    let error = now(connection.next()).unwrap().unwrap_err();
    assert_eq!(cause(&error), AllocErrorKind::NeverFits);
    assert!(error.to_string().contains(&LIMIT.to_string()), "{error}");
    assert_eq!(in_use(&pool), 0);
    connection.get_mut().send(framed(1));
    assert!(now(connection.next()).is_none() && now(connection.next()).is_none());
}

#[test]
fn a_line_that_outgrows_the_pool_is_an_error() {
    let pool = strict();
    let mut connection = connect(&pool, LinesCodec::new(), pattern(MIB));
    let Some(Err(LinesCodecError::Io(error))) = now(connection.next()) else {
        panic!("expected an error from the pool");
    };
    assert_eq!(cause(&error), AllocErrorKind::NeverFits);
    assert_eq!(in_use(&pool), 0);
}

#[test]
fn a_frame_of_a_third_of_the_limit_fits_however_it_arrives() {
    for seed in 0..30 {
        let (pool, len) = (strict(), LIMIT / 3);
        let mut connection = connect(&pool, LinesCodec::new(), b"");
        let script = Dice::new(seed).cut(&[pattern(len), vec![b'\n']].concat());
        connection.get_mut().script.extend(script);
        let mut polls = (0..1000).map(|_| poll(&mut connection));
        let Some(Poll::Ready(Some(line))) = polls.find(Poll::is_ready) else {
            panic!("seed {seed} waits for ever");
        };
        assert_eq!(line.unwrap().len(), len);
    }
}

/// Polls each stream only when it was woken, as a runtime would. Returns frames and errors.
fn run_until_quiet<S, T>(streams: Vec<S>) -> (usize, Vec<io::Error>)
where
    S: futures_util::Stream<Item = io::Result<T>> + Unpin,
{
    let (mut frames, mut errors) = (0, Vec::new());
    let mut tasks: Vec<(S, Arc<Alarm>)> =
        streams.into_iter().map(|s| (s, Arc::default())).collect();
    let mut first_round = true;
    while first_round || tasks.iter().any(|(_, alarm)| alarm.rang()) {
        for (stream, alarm) in &mut tasks {
            if !first_round && !alarm.rang() {
                continue;
            }
            while let Poll::Ready(Some(frame)) = alarm.poll(stream) {
                match frame {
                    Ok(_) => frames += 1,
                    Err(error) => errors.push(error),
                }
            }
        }
        first_round = false;
    }
    (frames, errors)
}

#[test]
fn when_half_read_frames_hold_everything_some_fail_and_the_rest_finish() {
    let (pool, wire) = (strict(), framed(150 * KIB));
    let mut connections = Vec::new();
    for _ in 0..8 {
        let mut connection = connect(&pool, LengthDelimitedCodec::new(), &wire[..50 * KIB]);
        assert!(poll(&mut connection).is_pending());
        connection.get_mut().send(&wire[50 * KIB..]);
        connections.push(connection);
    }
    let (frames, errors) = run_until_quiet(connections);
    assert!(frames > 0 && !errors.is_empty());
    assert_eq!(frames + errors.len(), 8);
    assert!(errors
        .iter()
        .all(|error| cause(error) == AllocErrorKind::Stalled));
}

#[test]
fn streams_do_not_sleep_on_blocks_whose_frames_have_been_dropped() {
    let pool = strict();
    let wire = [framed(7000), framed(20_000)].concat();
    let (mut held, mut waiting) = (Vec::new(), Vec::new());
    loop {
        let mut connection = connect(&pool, LengthDelimitedCodec::new(), &wire);
        let Poll::Ready(frame) = poll(&mut connection) else {
            break;
        };
        held.push(frame);
        waiting.push((connection, Arc::new(Alarm::default())));
    }
    for (connection, alarm) in &mut waiting {
        assert!(alarm.poll(connection).is_pending());
    }
    drop(held);
    assert!(waiting.iter().any(|(_, alarm)| alarm.rang()));
}

#[test]
fn a_reservation_past_the_limit_is_taken_back_when_the_peer_stalls() {
    let pool = limited(OverLimit::Allow);
    let mut greedy = connect(&pool, Reserving::default(), &framed(4 * MIB)[..10 * KIB]);
    assert!(poll(&mut greedy).is_pending());
    assert!(in_use(&pool) <= 20 * KIB);
    assert_eq!(
        ready(&mut connect(&pool, LinesCodec::new(), "served\n")),
        "served"
    );
}

#[test]
fn a_reservation_past_the_limit_is_taken_back_from_a_long_frame_too() {
    let (pool, wire) = (limited(OverLimit::Allow), framed(4 * MIB));
    let mut greedy = connect(&pool, Reserving::default(), &wire[..100 * KIB]);
    assert!(poll(&mut greedy).is_pending());
    assert!(in_use(&pool) <= 200 * KIB, "{}", pool.metrics());
    assert_eq!(
        ready(&mut connect(&pool, LinesCodec::new(), "served\n")),
        "served"
    );
    assert!(greedy.read_buffer()[..] == wire[..100 * KIB]);
}

/// A stream that waits for less than it first asked for, because that much can never fit.
fn waiting_with_a_long_line(
    pool: &Pool,
    alarm: &Arc<Alarm>,
) -> (Framed<Peer, LinesCodec>, PooledByteBuf) {
    let mut parts = connect(pool, LinesCodec::new(), pattern(MIB)).into_parts();
    parts.read_buf = pool.alloc(224 * KIB);
    parts.read_buf.resize(224 * KIB, b'x');
    let (mut connection, other) = (Framed::from_parts(parts), pool.alloc(128 * KIB));
    assert!(alarm.poll(&mut connection).is_pending());
    assert_eq!(pool.metrics().waiters(), 1);
    (connection, other)
}

#[test]
fn a_stream_with_a_long_line_hears_that_the_pool_has_stalled() {
    let (pool, alarm) = (strict(), Arc::new(Alarm::default()));
    let mut parts = connect(&pool, LinesCodec::new(), pattern(MIB)).into_parts();
    parts.read_buf = pool.alloc(128 * KIB);
    parts.read_buf.resize(128 * KIB, b'x');
    let (mut long, other) = waiting_with_a_long_line(&pool, &alarm);
    let mut short = Framed::from_parts(parts);
    assert!(poll(&mut short).is_pending());
    drop(other);
    assert!(alarm.rang());
    let Poll::Ready(Some(Err(LinesCodecError::Io(error)))) = alarm.poll(&mut long) else {
        panic!("the stream waits for ever");
    };
    assert_eq!(cause(&error), AllocErrorKind::Stalled);
}

#[test]
fn a_stream_with_a_long_line_keeps_its_turn_when_it_is_polled_again() {
    let (pool, alarm) = (strict(), Arc::new(Alarm::default()));
    let (mut long, _other) = waiting_with_a_long_line(&pool, &alarm);
    let mut behind = pool.alloc_async(16).into_stream();
    assert!(poll(&mut behind).is_pending());
    assert!(alarm.poll(&mut long).is_pending());
    assert!(poll(&mut behind).is_pending());
}

#[test]
fn a_mapped_codec_sees_bytes_that_were_set_aside() {
    let pool = strict();
    let _others = exhaust(&pool);
    let mut connection = connect(&pool, LinesCodec::new(), "aside");
    assert!(poll(&mut connection).is_pending());
    let mut connection = connection.map_codec(|_| BytesCodec::new());
    assert_eq!(ready(&mut connection), "aside");
    assert!(poll(&mut connection).is_pending());
}

#[test]
fn a_stream_that_lost_bytes_stays_closed_under_another_codec() {
    let mut connection = connect(&strict(), LengthDelimitedCodec::new(), framed(MIB));
    assert!(now(connection.next()).unwrap().is_err());
    assert!(now(connection.map_codec(|_| BytesCodec::new()).next()).is_none());
}

#[test]
fn writing_goes_over_a_soft_limit() {
    let pool = limited(OverLimit::Allow);
    let _others = exhaust(&pool);
    let mut connection = connect(&pool, LengthDelimitedCodec::new(), b"");
    now(connection.send(&pattern(MIB)[..])).unwrap();
    assert!(connection.get_ref().written == framed(MIB));
    assert!(pool.metrics().overruns() > 0);
}

#[test]
fn writing_at_a_hard_limit_is_an_error_that_tears_no_frame() {
    fn check<I, E>(encoder: E, small: I, large: I, expected: &[u8])
    where
        E: pooled_bytes::codec::Encoder<I, Error: std::fmt::Debug>,
        I: Clone,
    {
        let pool = strict();
        let mut sink = FramedWrite::new(Peer::default(), encoder).with_pool(pool.clone());
        let others = exhaust(&pool);
        let refusal = now(sink.send(small.clone())).unwrap_err();
        drop(others);
        let too_large = now(sink.send(large)).unwrap_err();
        for error in [refusal, too_large] {
            assert!(format!("{error:?}").contains("OutOfMemory"), "{error:?}");
        }
        now(sink.send(small)).unwrap();
        assert_eq!(sink.get_ref().written, expected);
    }
    let large = "x".repeat(MIB);
    check(LinesCodec::new(), "a", &large, b"a\n");
    check(AnyDelimiterCodec::default(), "a", &large, b"a,");
    check(
        Adapter::new(tokio_util::codec::LinesCodec::new()),
        "a",
        &large,
        b"a\n",
    );
    check(
        LengthDelimitedCodec::new(),
        &b"a"[..],
        large.as_bytes(),
        b"\0\0\0\x01a",
    );
    check(BytesCodec::new(), Bytes::from("a"), large.into(), b"a");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 3)]
async fn an_echo_server_on_a_small_pool_serves_every_client() {
    let pool = limited(OverLimit::Allow);
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let wire = Bytes::from([framed(10), framed(3000), framed(700)].concat().repeat(200));
    // Most of the pool is taken, so that reads do have to wait.
    let _others = pool.try_alloc(LIMIT / 2).unwrap();
    let mut tasks = tokio::task::JoinSet::new();
    for _ in 0..24 {
        let client = TcpStream::connect(listener.local_addr().unwrap()).await;
        let (mut replies, mut requests) = client.unwrap().into_split();
        let socket = listener.accept().await.unwrap().0;
        let mut server = Framed::new(socket, LengthDelimitedCodec::new()).with_pool(pool.clone());
        tasks.spawn(async move {
            while let Some(frame) = server.next().await {
                server.send(frame.unwrap().freeze()).await.unwrap();
                tokio::task::yield_now().await;
            }
        });
        let (sent, expected) = (wire.clone(), wire.clone());
        tasks.spawn(async move { requests.write_all(&sent).await.unwrap() });
        tasks.spawn(async move {
            let mut echoed = Vec::new();
            replies.read_to_end(&mut echoed).await.unwrap();
            assert!(echoed == expected);
        });
    }
    let finished = tokio::time::timeout(Duration::from_secs(120), tasks.join_all());
    finished.await.expect("the server hangs");
    assert!(pool.metrics().refusals() > 0);
    assert_eq!(in_use(&pool), LIMIT / 2);
}
