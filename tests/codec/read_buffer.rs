//! `ReadBuffer`, for read loops of the user's own.

use std::io;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::task::noop_waker_ref;
use futures_util::FutureExt;
use pooled_bytes::{AllocErrorKind, OverLimit, Pool, ReadBuffer};

use crate::limit::{cause, exhaust};
use crate::memory::in_use;
use crate::support::{data, now, pattern, Event, Peer, KIB, MIB};

fn limited() -> (Pool, ReadBuffer) {
    let pool = Pool::builder().memory_limit(256 * KIB).build().unwrap();
    (pool.clone(), ReadBuffer::new().with_pool(pool))
}

#[test]
fn it_holds_nothing_while_it_waits_for_the_next_message() {
    let ((pool, mut input), mut peer) = (limited(), Peer::new([data("request")]));
    assert_eq!(now(input.fill(&mut peer)).unwrap(), 7);
    assert_eq!(input.buffer_mut().split_to(3), "req");
    assert!(input.fill(&mut peer).now_or_never().is_none());
    assert!(input.buffer() == "uest" && in_use(&pool) <= 128);
    input.buffer_mut().clear();
    assert!(input.fill(&mut peer).now_or_never().is_none());
    assert_eq!(in_use(&pool), 0);
}

#[test]
fn a_loop_that_parses_before_each_fill_still_waits_at_the_limit() {
    let ((pool, mut input), mut peer) = (limited(), Peer::new([data(pattern(MIB))]));
    let others = exhaust(&pool);
    for _ in 0..3 {
        assert!(input.buffer_mut().is_empty());
        assert!(input.fill(&mut peer).now_or_never().is_none());
    }
    assert!(peer.unread() >= MIB - 2 * KIB && pool.metrics().overruns() == 0);
    drop(others);
    let received = now(input.fill(&mut peer)).unwrap();
    assert!(received > 0 && input.buffer()[..] == pattern(received));
}

#[test]
fn taking_it_apart_keeps_what_a_waiting_fill_has_read() {
    let ((pool, mut input), mut peer) = (limited(), Peer::new([data("aside")]));
    let _others = exhaust(&pool);
    assert!(input.fill(&mut peer).now_or_never().is_none());
    assert_eq!(input.into_inner().unwrap(), "aside");
}

#[test]
fn the_readers_error_and_its_end_lose_nothing() {
    let mut peer = Peer::new([data("a"), Event::Reset, data("b"), Event::Eof]);
    let (_pool, mut input) = limited();
    let fills = [(); 4].map(|()| now(input.fill(&mut peer)).map_err(|error| error.kind()));
    assert_eq!(
        fills,
        [Ok(1), Err(io::ErrorKind::ConnectionReset), Ok(1), Ok(0)]
    );
    assert_eq!(input.buffer(), "ab");
}

#[test]
fn a_message_that_outgrows_the_pool_fails_for_good() {
    let ((pool, mut input), mut peer) = (limited(), Peer::new([data(pattern(MIB))]));
    let error = (0..MIB).find_map(|_| now(input.fill(&mut peer)).err());
    assert_eq!(cause(&error.unwrap()), AllocErrorKind::NeverFits);
    assert_eq!(in_use(&pool), 0);
    assert!(now(input.fill(&mut peer)).is_err() && input.into_inner().is_err());
}

#[test]
fn any_reader_can_fill_it_with_or_without_room_in_the_pool() {
    let (pool, mut input) = limited();
    let mut fill = |byte| {
        let cx = &mut Context::from_waker(noop_waker_ref());
        let filled = input.poll_fill_with(cx, |_, room| {
            assert_eq!(room.chunk_mut().len(), room.remaining_mut());
            room.put_u8(byte);
            Poll::Ready(Ok(()))
        });
        filled.map(Result::unwrap)
    };
    let others = exhaust(&pool);
    assert_eq!(fill(b'a'), Poll::Pending);
    drop(others);
    // The read has been made already, so this one is not.
    assert_eq!(fill(b'?'), Poll::Ready(1));
    assert_eq!(fill(b'b'), Poll::Ready(1));
    assert_eq!(input.buffer(), "ab");
}

#[test]
fn bytes_kept_outside_a_full_pool_are_wiped() {
    const SECRET: u8 = 0xa5;
    let builder = Pool::builder().memory_limit(256 * KIB).wipe_on_free(true);
    let pool = builder.over_limit(OverLimit::Panic).build().unwrap();
    let _others = exhaust(&pool);
    let read_aside = |bytes: &[u8]| {
        let mut input = ReadBuffer::new().with_pool(pool.clone());
        let filled = input.fill(&mut Peer::new([data(bytes)])).now_or_never();
        assert!(filled.is_none());
        input.into_inner().unwrap()
    };
    drop(read_aside(&[SECRET; 1792]));
    // These are of the same size class, and get the blocks that were just freed.
    for mut reused in [(); 4].map(|()| read_aside(&[0; 1600])) {
        assert!(reused.try_reclaim(192));
        // SAFETY: the capacity is there, and mapped memory always holds some value.
        unsafe { reused.set_len(1792) };
        assert!(!reused.contains(&SECRET));
    }
}

#[test]
fn what_is_left_at_the_end_of_the_stream_outlasts_a_full_pool() {
    let builder = Pool::builder().memory_limit(256 * KIB);
    let pool = builder.stall_grace(Duration::ZERO).build().unwrap();
    let mut input = ReadBuffer::new().with_pool(pool.clone());
    let mut peer = Peer::new([data(pattern(50 * KIB)), Event::Eof]);
    while now(input.fill(&mut peer)).unwrap() > 0 {}
    let runtime = tokio::runtime::Builder::new_current_thread().build();
    let all = runtime.unwrap().block_on(pool.alloc_async(256 * KIB));
    assert!(all.is_ok() && input.buffer_mut()[..] == pattern(50 * KIB));
}
