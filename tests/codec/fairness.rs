//! The rules of `docs/limit.md`, case by case. These run in real time, and so also test the timer.

use std::collections::VecDeque;
use std::io;
use std::sync::{mpsc, Arc};
use std::task::{Context, Poll, Wake, Waker};
use std::time::{Duration, Instant};

use futures_util::{FutureExt, Stream, StreamExt};
use pooled_bytes::codec::{Framed, LengthDelimitedCodec};
use pooled_bytes::{AllocErrorKind, OverLimit, Pool, PoolBuilder, PooledByteBuf};
use tokio::io::{AsyncWriteExt, DuplexStream};
use tokio::time::timeout;

use crate::limit::{cause, exhaust};
use crate::memory::{connect, in_use};
use crate::support::{framed, now, pattern, poll, ready, Alarm, Peer, KIB};

const LIMIT: usize = 512 * KIB;
const SHORT_GRACE: Duration = Duration::from_millis(20);
/// Only a hang takes this long.
const PATIENCE: Duration = Duration::from_secs(60);

type Connection = Framed<Peer, LengthDelimitedCodec>;

fn builder(grace: Duration) -> PoolBuilder {
    let builder = Pool::builder().memory_limit(LIMIT).stall_grace(grace);
    builder.over_limit(OverLimit::Panic)
}

fn pool(grace: Duration) -> Pool {
    builder(grace).build().unwrap()
}

fn with_and_without_a_timer(grace: Duration) -> [Pool; 2] {
    [true, false].map(|it| builder(grace).background_trim(it).build().unwrap())
}

fn open(pool: &Pool, wire: impl AsRef<[u8]>) -> Connection {
    connect(pool, LengthDelimitedCodec::new(), wire)
}

/// A stream with a task of its own, which runs only when it has been woken.
struct Task<S> {
    stream: S,
    alarm: Arc<Alarm>,
}

impl<S: Stream + Unpin> Task<S> {
    #[track_caller]
    fn waiting(mut stream: S) -> Self {
        let alarm = Arc::new(Alarm::default());
        assert!(alarm.poll(&mut stream).is_pending());
        Self { stream, alarm }
    }

    fn step(&mut self) -> Option<S::Item> {
        match self.alarm.rang().then(|| self.alarm.poll(&mut self.stream)) {
            Some(Poll::Ready(item)) => Some(item.expect("the stream ended")),
            _ => None,
        }
    }

    /// Waits for the next item, while the rest of the program runs in `meanwhile`.
    #[track_caller]
    fn finish(&mut self, mut meanwhile: impl FnMut()) -> S::Item {
        let start = Instant::now();
        loop {
            meanwhile();
            if let Some(item) = self.step() {
                return item;
            }
            assert!(start.elapsed() < PATIENCE, "the stream hangs");
            std::thread::sleep(Duration::from_micros(200));
        }
    }
}

/// A stream whose peer has sent the first `len` bytes of a longer frame, in a block of that size.
fn half_read(pool: &Pool, len: usize) -> Connection {
    let mut parts = open(pool, b"").into_parts();
    parts.read_buf = pool.alloc(len);
    parts
        .read_buf
        .extend_from_slice(&framed(len + 4 * KIB)[..len]);
    parts.codec = LengthDelimitedCodec::builder()
        .num_skip(0)
        .length_adjustment(4)
        .new_codec();
    Framed::from_parts(parts)
}

fn fill_with_silent_peers(pool: &Pool, count: usize) -> Vec<Task<Connection>> {
    // With the pool full, no stream finds a larger block to read into.
    let mut rest = exhaust(pool);
    let replace = |_| {
        rest.drain(..2);
        Task::waiting(half_read(pool, 64 * KIB))
    };
    (0..count).map(replace).collect()
}

/// Runs the holders that have been woken, and notes the errors with their places.
fn run_holders(holders: &mut [Task<Connection>], failed: &mut Vec<(usize, io::Error)>) {
    for (place, holder) in holders.iter_mut().enumerate() {
        failed.extend(holder.step().map(|item| (place, item.unwrap_err())));
    }
}

#[test]
fn a_large_frame_is_served_while_small_ones_keep_the_pool_busy() {
    for pool in with_and_without_a_timer(Duration::MAX) {
        let mut busy = open(&pool, framed(KIB - 4).repeat(8 * LIMIT / KIB));
        let mut queue: VecDeque<_> = (0..LIMIT / KIB * 3 / 4).map(|_| ready(&mut busy)).collect();
        let mut large = Task::waiting(open(&pool, framed(LIMIT / 4)));
        let frame = loop {
            queue.pop_front();
            if let Poll::Ready(frame) = poll(&mut busy) {
                queue.push_back(frame.unwrap().unwrap());
            }
            assert!(
                busy.get_ref().unread() > 4 * LIMIT,
                "the large frame starves"
            );
            if let Some(frame) = large.step() {
                break frame;
            }
        };
        assert!(frame.unwrap() == pattern(LIMIT / 4));
    }
}

#[test]
fn calls_that_do_not_wait_pass_a_waiter_only_for_a_while() {
    let pool = pool(Duration::MAX);
    let mut held: VecDeque<_> = (0..48).map(|_| pool.alloc(8 * KIB)).collect();
    let mut waiter = Task::waiting(pool.alloc_async(LIMIT / 2).into_stream());
    let mut passed = 0;
    while !waiter.alarm.rang() {
        held.pop_front();
        if let Ok(buf) = pool.try_alloc(8 * KIB) {
            held.push_back(buf);
            passed += 8 * KIB;
        }
        assert!(passed <= LIMIT / 16);
    }
    assert!(passed > 0);
    waiter.step().unwrap().unwrap();
}

#[test]
fn a_call_that_cannot_fail_is_not_refused_for_a_waiters_sake() {
    let pool = pool(Duration::MAX);
    let _held = pool.alloc(LIMIT / 2);
    let _waiter = Task::waiting(pool.alloc_async(LIMIT).into_stream());
    (0..100).for_each(|_| drop(pool.alloc(LIMIT / 4)));
    assert_eq!(pool.try_alloc(1).unwrap_err().kind(), AllocErrorKind::Limit);
}

#[test]
fn a_busy_stream_does_not_keep_its_block_from_a_waiter() {
    let pool = pool(Duration::MAX);
    let mut busy = open(&pool, framed(997).repeat(2000));
    ready(&mut busy);
    let mut waiter = Task::waiting(pool.alloc_async(LIMIT).into_stream());
    while poll(&mut busy).is_ready() && !waiter.alarm.rang() {}
    assert!(busy.get_ref().unread() > 2 * LIMIT);
    waiter.step().unwrap().unwrap();
}

#[test]
fn a_waiter_that_never_finds_room_lets_others_by_and_then_fails() {
    let pool = pool(SHORT_GRACE);
    let _for_ever = pool.alloc(LIMIT / 2);
    let mut large = Task::waiting(pool.alloc_async(LIMIT).into_stream());
    let mut small = Task::waiting(pool.alloc_async(KIB).into_stream());
    small.finish(|| ()).unwrap();
    let error = large
        .finish(|| drop(pool.try_alloc(LIMIT / 4)))
        .unwrap_err();
    assert_eq!(error.kind(), AllocErrorKind::Limit);
    assert!(error.to_string().contains("later traffic"), "{error}");
}

#[test]
fn the_peer_that_has_been_silent_longest_fails_and_a_new_client_is_served() {
    for pool in with_and_without_a_timer(SHORT_GRACE) {
        let (mut silent, mut failed) = (fill_with_silent_peers(&pool, 8), Vec::new());
        let mut client = Task::waiting(open(&pool, framed(10)));
        let frame = client.finish(|| run_holders(&mut silent, &mut failed));
        assert_eq!(frame.unwrap(), pattern(10));
        run_holders(&mut silent, &mut failed);
        let [(0, error)] = &failed[..] else {
            panic!("{failed:?}");
        };
        assert_eq!(cause(error), AllocErrorKind::Stalled);
        assert!(error.to_string().contains("silent"), "{error}");
        assert_eq!(in_use(&pool), LIMIT - 64 * KIB);
    }
}

#[test]
fn nobody_fails_within_the_grace_period() {
    let pool = pool(Duration::MAX);
    let mut silent = fill_with_silent_peers(&pool, 8);
    let mut client = Task::waiting(open(&pool, framed(10)));
    std::thread::sleep(5 * SHORT_GRACE);
    assert!(client.step().is_none() && silent.iter_mut().all(|it| it.step().is_none()));
}

#[test]
fn a_silent_peer_is_left_alone_while_nobody_waits() {
    let pool = pool(Duration::ZERO);
    let mut silent = fill_with_silent_peers(&pool, 8);
    assert!(pool.try_alloc(1).is_err());
    assert!(silent
        .iter_mut()
        .all(|it| poll(&mut it.stream).is_pending()));
}

#[test]
fn silent_peers_fail_beside_memory_that_the_program_keeps() {
    let pool = pool(SHORT_GRACE);
    let (mut silent, mut failed) = (fill_with_silent_peers(&pool, 3), Vec::new());
    let _for_ever = exhaust(&pool);
    let mut client = Task::waiting(open(&pool, framed(10)));
    client
        .finish(|| run_holders(&mut silent, &mut failed))
        .unwrap();
    assert_eq!(failed.len(), 1);
}

#[test]
fn a_slow_consumer_fails_no_stream_that_waits_for_it() {
    let pool = pool(Duration::from_millis(1));
    let holders = [(); 2].map(|()| half_read(&pool, 32 * KIB));
    let consumer = exhaust(&pool);
    let mut holders = holders.map(|mut holder| {
        holder.get_mut().send(&framed(36 * KIB)[32 * KIB..]);
        Task::waiting(holder)
    });
    std::thread::sleep(5 * SHORT_GRACE);
    drop(consumer);
    for holder in &mut holders {
        assert!(holder.finish(|| ()).unwrap() == framed(36 * KIB));
    }
}

#[test]
fn a_peer_that_trickles_for_ever_fails_in_the_end() {
    let pool = pool(SHORT_GRACE);
    let mut trickling = open(&pool, &framed(100 * KIB)[..30 * KIB]);
    assert!(poll(&mut trickling).is_pending());
    let mut waiter = Task::waiting(pool.alloc_async(LIMIT).into_stream());
    let mut failure = None;
    let served = waiter.finish(|| {
        trickling.get_mut().send("x");
        if let Poll::Ready(Some(item)) = poll(&mut trickling) {
            failure = Some(item.unwrap_err());
        }
    });
    served.unwrap();
    let failure = failure.unwrap_or_else(|| now(trickling.next()).unwrap().unwrap_err());
    assert_eq!(cause(&failure), AllocErrorKind::Stalled);
}

#[test]
fn a_holder_that_nobody_polls_gives_up_its_block_and_keeps_its_bytes() {
    for pool in with_and_without_a_timer(SHORT_GRACE) {
        let mut silent = fill_with_silent_peers(&pool, 8);
        Task::waiting(pool.alloc_async(128 * KIB).into_stream())
            .finish(|| ())
            .unwrap();
        let parts = silent.remove(0).stream.into_parts();
        assert!(parts.read_buf[..] == framed(68 * KIB)[..64 * KIB]);
        let error = now(silent[0].stream.next()).unwrap().unwrap_err();
        assert_eq!(cause(&error), AllocErrorKind::Stalled);
    }
}

#[test]
fn a_whole_frame_gets_through_a_rush_of_silent_peers() {
    let pool = pool(SHORT_GRACE);
    let full = exhaust(&pool);
    let rush = |_| Task::waiting(open(&pool, &framed(60_000)[..50_000]));
    let mut silent: Vec<_> = (0..40).map(rush).collect();
    let mut healthy = Task::waiting(open(&pool, framed(20_000)));
    silent.extend((0..40).map(rush));
    drop(full);
    let frame = healthy.finish(|| run_holders(&mut silent, &mut Vec::new()));
    assert!(frame.unwrap() == pattern(20_000));
}

#[test]
fn a_waiter_for_a_free_slot_passes_one_that_needs_pages() {
    let pool = pool(SHORT_GRACE);
    let _slots = [pool.alloc(16), pool.alloc(KIB / 2)];
    let _pages: Vec<_> = std::iter::from_fn(|| pool.try_alloc(8 * KIB).ok()).collect();
    let mut first = Task::waiting(open(&pool, framed(1020)));
    let mut small = Task::waiting(pool.alloc_async(16).into_stream());
    small.finish(|| assert!(first.step().is_none())).unwrap();
    // The first holds nothing and cannot fail, so it goes on letting others by.
    for _ in 0..8 * LIMIT / KIB {
        let start = Instant::now();
        while pool.try_alloc(KIB / 2).is_err() {
            assert!(first.step().is_none() && start.elapsed() < PATIENCE);
            std::thread::sleep(Duration::from_micros(200));
        }
    }
}

#[test]
fn a_frame_of_over_half_the_limit_fits_in_small_reads() {
    let (pool, wire) = (pool(Duration::MAX), framed(LIMIT * 3 / 5));
    let mut stream = open(&pool, b"");
    let frame = wire.chunks(1460).find_map(|piece| {
        stream.get_mut().send(piece);
        stream.next().now_or_never()
    });
    assert!(frame.unwrap().unwrap().unwrap() == pattern(LIMIT * 3 / 5));
}

#[test]
fn a_frame_that_moves_to_a_full_pool_counts_as_an_overrun() {
    let holder = half_read(&pool(Duration::MAX), 64 * KIB);
    let full = Pool::builder().memory_limit(LIMIT).build().unwrap();
    let _others = exhaust(&full);
    let _moved = holder.with_pool(full.clone());
    assert_eq!(
        (full.metrics().overruns(), in_use(&full)),
        (1, LIMIT + 64 * KIB)
    );
}

#[test]
fn a_borrowed_read_buffer_stays_and_the_next_holder_fails_instead() {
    let pool = pool(SHORT_GRACE);
    let silent = fill_with_silent_peers(&pool, 8);
    let borrowed = silent[0].stream.read_buffer();
    Task::waiting(open(&pool, framed(10)))
        .finish(|| ())
        .unwrap();
    assert!(borrowed[..] == framed(68 * KIB)[..64 * KIB]);
    assert_eq!(in_use(&pool), LIMIT - 64 * KIB);
}

/// A full pool, and the last page that was taken from it. Each probe needs a page of its own.
fn full_but_for_a_page(pool: &Pool) -> (Vec<PooledByteBuf>, PooledByteBuf) {
    let page = pool.alloc(8 * KIB);
    (exhaust(pool), page)
}

#[test]
fn room_granted_to_a_cancelled_read_goes_to_the_next_stream_that_is_read() {
    for pool in with_and_without_a_timer(Duration::MAX) {
        let (_others, page) = full_but_for_a_page(&pool);
        let mut cancelled = open(&pool, framed(1020));
        assert!(cancelled.next().now_or_never().is_none());
        drop(page);
        assert_eq!(ready(&mut open(&pool, framed(12))), pattern(12));
        assert_eq!(ready(&mut cancelled), pattern(1020));
    }
}

#[test]
fn room_granted_to_a_cancelled_read_goes_to_a_stream_that_sleeps() {
    for pool in with_and_without_a_timer(Duration::MAX) {
        let (_others, page) = full_but_for_a_page(&pool);
        let mut cancelled = Task::waiting(open(&pool, framed(1020)));
        let mut behind = Task::waiting(open(&pool, framed(12)));
        drop(page);
        assert_eq!(behind.finish(|| ()).unwrap(), pattern(12));
        assert_eq!(cancelled.finish(|| ()).unwrap(), pattern(1020));
    }
}

#[test]
fn a_cancelled_read_that_waits_for_much_does_not_hold_up_the_queue() {
    for pool in with_and_without_a_timer(Duration::MAX) {
        let others = pool.alloc(LIMIT * 3 / 4);
        let mut cancelled = Task::waiting(open(&pool, framed(LIMIT / 4)));
        Task::waiting(pool.alloc_async(16).into_stream())
            .finish(|| ())
            .unwrap();
        drop(others);
        assert!(cancelled.finish(|| ()).unwrap() == pattern(LIMIT / 4));
    }
}

#[test]
fn however_a_holding_ends_the_waiter_is_served() {
    let endings: [fn(Connection); 5] = [
        drop,
        |stream| drop(stream.into_inner()),
        |stream| drop(stream.into_parts()),
        |stream| drop(stream.with_pool(Pool::new())),
        |mut stream| *stream.read_buffer_mut() = PooledByteBuf::new(),
    ];
    for end in endings {
        let pool = pool(Duration::MAX);
        let holder = Task::waiting(half_read(&pool, 256 * KIB));
        let other = pool.alloc(64 * KIB);
        let mut waiter = Task::waiting(pool.alloc_async(LIMIT).into_stream());
        end(holder.stream);
        assert!(waiter.step().is_none());
        drop(other);
        waiter.step().unwrap().unwrap();
    }
}

#[test]
fn a_waker_that_blocks_does_not_keep_the_next_asleep() {
    struct Blocks(std::sync::Mutex<mpsc::Receiver<()>>);

    impl Wake for Blocks {
        fn wake(self: Arc<Self>) {
            self.0.lock().unwrap().recv().unwrap_err();
        }
    }

    let pool = pool(Duration::MAX);
    let all = pool.alloc(LIMIT);
    let (unblock, blocked) = mpsc::channel();
    let waker = Waker::from(Arc::new(Blocks(blocked.into())));
    let mut first = pool.alloc_async(KIB);
    assert!(first
        .poll_unpin(&mut Context::from_waker(&waker))
        .is_pending());
    let mut second = Task::waiting(pool.alloc_async(KIB).into_stream());
    // One free serves both, so one thread is to wake both.
    let freeing = std::thread::spawn(move || drop(all));
    second.finish(|| ()).unwrap();
    drop(unblock);
    freeing.join().unwrap();
}

#[test]
fn plain_back_pressure_wakes_nobody_in_vain() {
    for pool in with_and_without_a_timer(SHORT_GRACE) {
        let _consumer = exhaust(&pool);
        let tasks = [(); 3].map(|()| Task::waiting(open(&pool, framed(100))));
        std::thread::sleep(5 * SHORT_GRACE);
        assert!(tasks.iter().all(|task| !task.alarm.rang()));
    }
}

/// Reads frames until the stream ends or fails, and gives up each read after a moment.
async fn count_frames(pool: Pool, socket: DuplexStream, len: usize) -> io::Result<usize> {
    let mut frames = Framed::new(socket, LengthDelimitedCodec::new()).with_pool(pool);
    let mut count = 0;
    loop {
        match timeout(Duration::from_millis(1), frames.next()).await {
            Ok(Some(frame)) => {
                assert!(frame? == pattern(len));
                count += 1;
            }
            Ok(None) => return Ok(count),
            Err(_) => tokio::task::yield_now().await,
        }
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn on_many_threads_every_stream_finishes_or_fails_with_a_cause() {
    let pool = pool(SHORT_GRACE);
    let (mut healthy, mut silent) = (Vec::new(), Vec::new());
    for number in 0..60 {
        let (mut peer, socket) = tokio::io::duplex(LIMIT);
        let len = [100, 5 * KIB, 40 * KIB][number % 3];
        let wire = framed(len).repeat(10);
        // Together these are more than the limit.
        let falls_silent = len == 40 * KIB && number < 54;
        let sent = if falls_silent { len - 1 } else { wire.len() };
        peer.write_all(&wire[..sent]).await.unwrap();
        let task = tokio::spawn(count_frames(pool.clone(), socket, len));
        match falls_silent {
            true => silent.push((task, peer)),
            false => healthy.push(task),
        }
    }
    for task in healthy {
        match timeout(PATIENCE, task)
            .await
            .expect("a stream hangs")
            .unwrap()
        {
            Ok(count) => assert_eq!(count, 10),
            Err(error) => assert_ne!(cause(&error), AllocErrorKind::NeverFits),
        }
    }
    for (task, peer) in silent {
        drop(peer);
        let outcome = timeout(PATIENCE, task).await.expect("a stream hangs");
        assert!(!matches!(outcome.unwrap(), Ok(1..)));
    }
    assert!(pool.metrics().peak_bytes() <= LIMIT);
    assert_eq!(pool.metrics().waiters(), 0);
}
