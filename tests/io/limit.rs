//! At a pool's limit.

use std::future::Future;
use std::io::{self, SeekFrom};

use futures_util::future::try_join;
use futures_util::{StreamExt, TryFutureExt};
use pooled_bytes::io::{copy, copy_bidirectional, BufReader, BufStream, BufWriter, ReaderStream};
use pooled_bytes::{Pool, PooledByteBuf};
use tokio::io::{
    copy_buf, duplex, split, AsyncBufReadExt, AsyncReadExt, AsyncSeekExt, AsyncWriteExt,
    DuplexStream,
};

use crate::memory::{falls_silent, in_use};
use crate::support::random::noise;
use crate::support::{assert_drained, exhaust, limited, KIB, MIB};
use crate::task::{assert_waits, finish, Task};
use crate::transport::Event::Block;
use crate::transport::{Call, Transport};

const LIMIT: usize = 256 * KIB;

fn full_pool() -> (Pool, PooledByteBuf) {
    let pool = limited(LIMIT);
    let all = pool.try_alloc(LIMIT).unwrap();
    (pool, all)
}

/// Takes all the room that a pool has left.
fn fill(pool: &Pool) -> Vec<PooledByteBuf> {
    let sizes = [8 * KIB, 2 * KIB, 512, 16];
    sizes.iter().flat_map(|&size| exhaust(pool, size)).collect()
}

fn waiters(pool: &Pool) -> usize {
    pool.metrics().waiters()
}

#[test]
fn a_copy_waits_for_memory_and_then_loses_nothing() {
    let (pool, all) = full_pool();
    let (mut a, mut b) = (
        Transport::giving(noise(1, MIB), []),
        Transport::giving(b"abc", []),
    );
    let mut task = Task::new(copy_bidirectional(&mut a, &mut b).with_pool(pool.clone()));
    assert!(task.run().is_none());
    assert_eq!((waiters(&pool), in_use(&pool)), (2, LIMIT));

    drop(all);
    assert_eq!(task.run().unwrap().unwrap(), (MIB as u64, 3));
    drop(task);
    assert!(a.input == b.output && b.input == a.output);
    assert_eq!(a.offered.iter().max(), Some(&(LIMIT / 16)));
    assert_drained(&pool);
}

#[test]
fn with_nothing_to_read_nobody_waits_and_the_end_is_passed_on() {
    let (pool, _all) = full_pool();
    let (mut silent, mut ended) = (falls_silent(0), Transport::default());
    let mut task = Task::new(copy_bidirectional(&mut silent, &mut ended).with_pool(pool.clone()));
    assert!(task.run().is_none());
    assert_eq!(waiters(&pool), 0);
    drop(task);
    assert_eq!(silent.calls.last(), Some(&Call::Shutdown(0)));
    assert!(finish(ReaderStream::new(ended).with_pool(pool).next()).is_none());
}

#[test]
fn a_copy_flushes_before_it_waits_for_memory() {
    let pool = limited(LIMIT);
    let ((mut client, mut from), (to, mut server)) = (duplex(64), duplex(64));
    let mut to = tokio::io::BufWriter::new(to);
    let mut task = Task::new(copy(&mut from, &mut to).with_pool(pool.clone()));

    // The first bytes get the one block that is free, and the next read finds none.
    let mut rest = exhaust(&pool, 8 * KIB);
    finish(client.write_all(b"first")).unwrap();
    assert!(task.run().is_none());
    finish(client.write_all(b"second")).unwrap();
    let mut next_in_line = Task::new(pool.alloc_async(8 * KIB));
    assert!(next_in_line.run().is_none());
    rest.pop();
    assert!(task.run().is_none());

    assert_eq!(waiters(&pool), 1);
    let mut received = [0; 64];
    assert_eq!(finish(server.read(&mut received)).unwrap(), 5);
}

#[test]
fn a_cancelled_wait_shows_its_bytes_and_counts_them_in_a_seek() {
    let (pool, all) = full_pool();
    let input = noise(0, 10 * KIB);
    let mut reader = BufReader::new(Transport::giving(input, [])).with_pool(pool.clone());
    assert_waits(reader.fill_buf());
    assert!(reader.buffer() == &input[..2 * KIB]);
    assert_eq!(finish(reader.seek(SeekFrom::Current(5))).unwrap(), 5);
    assert_eq!(waiters(&pool), 0);

    assert_waits(reader.fill_buf());
    reader.consume(10);
    assert_eq!(finish(reader.read_u8()).unwrap(), input[15]);
    reader.consume(usize::MAX);

    // A large read must not overtake what has been read aside.
    assert_waits(reader.fill_buf());
    assert_waits(reader.read(&mut [0; 9000]));
    drop(all);
    let mut rest = Vec::with_capacity(MIB);
    finish(reader.read_to_end(&mut rest)).unwrap();
    assert!(rest == input[5 + 2 * KIB..]);
    assert_drained(&pool);
}

#[test]
fn a_reader_that_is_dropped_or_moved_while_it_waits_leaves_the_queue() {
    let (pool, _all) = full_pool();
    let [dropped, moved] = [1, 2].map(|len| {
        let mut reader = BufReader::new(falls_silent(len)).with_pool(pool.clone());
        assert_waits(reader.fill_buf());
        reader
    });
    drop(dropped);
    let mut moved = moved.with_pool(limited(LIMIT));
    assert_eq!(waiters(&pool), 0);
    assert_eq!(finish(moved.fill_buf()).unwrap(), noise(2, 2));
}

#[test]
fn a_writer_writes_through_a_full_pool_in_order() {
    let pool = limited(LIMIT);
    let mut writer = BufWriter::new(Transport::default()).with_pool(pool.clone());
    let data = noise(0, 30 * KIB);
    finish(writer.write_all(&data[..100])).unwrap();
    let rest = fill(&pool);
    for part in data[100..].chunks(3000) {
        finish(writer.write_all(part)).unwrap();
        assert!(in_use(&pool) <= LIMIT);
    }
    drop(rest);
    finish(writer.flush()).unwrap();
    assert!(writer.get_ref().output == data);

    finish(writer.write_all(b"buffered again")).unwrap();
    assert_eq!(writer.buffer(), b"buffered again");
}

#[test]
fn capacities_above_the_limit_still_work() {
    let pool = limited(LIMIT);
    let transport = Transport::giving(noise(0, MIB), []);
    let mut stream = BufStream::with_capacity(MIB, MIB, transport).with_pool(pool.clone());
    let mut part = [0; KIB];
    for _ in 0..KIB {
        finish(stream.read_exact(&mut part)).unwrap();
        finish(stream.write_all(&part)).unwrap();
    }
    finish(stream.flush()).unwrap();
    assert!(stream.get_ref().output == noise(0, MIB));
    assert!(stream.get_ref().taken.len() < 100);
    assert_drained(&pool);
}

#[test]
fn a_stalled_copy_takes_a_sixteenth_of_a_small_pool_at_most() {
    let pool = limited(32 * KIB);
    let (mut from, mut to) = (falls_silent(MIB), Transport::taking([(10, Block)]));
    let mut task = Task::new(copy(&mut from, &mut to).with_pool(pool.clone()));
    assert!(task.run().is_none());
    assert_eq!(in_use(&pool), 2 * KIB);
}

#[test]
fn a_reader_stream_waits_until_its_chunks_are_dropped() {
    let pool = limited(LIMIT);
    let input = noise(0, MIB);
    let mut stream = ReaderStream::new(input).with_pool(pool.clone());
    let (mut received, mut kept) = (Vec::new(), Vec::new());
    loop {
        let mut next = Task::new(stream.next());
        let item = next.run().unwrap_or_else(|| {
            assert_eq!(waiters(&pool), 1);
            kept.clear();
            next.run().expect("a wake-up")
        });
        let Some(chunk) = item else { break };
        let chunk = chunk.unwrap();
        received.extend_from_slice(&chunk);
        kept.push(chunk);
        assert!(kept.iter().map(|chunk| chunk.len()).sum::<usize>() <= LIMIT);
    }
    assert!(received == input);
}

/// The server reads nothing until it has written its greeting. By then the request has stalled in
/// the proxy, in the last block that the pool has.
fn assert_no_deadlock<F>(proxy: impl FnOnce(DuplexStream, DuplexStream, Pool) -> F)
where
    F: Future<Output = io::Result<()>>,
{
    let pool = limited(LIMIT);
    let ((client, a), (b, mut server)) = (duplex(MIB), duplex(64));
    let (mut from_proxy, mut to_proxy) = split(client);
    let (request, greeting) = (noise(1, 100 * KIB), noise(2, 100 * KIB));
    finish(to_proxy.write_all(request)).unwrap();
    finish(to_proxy.shutdown()).unwrap();
    let mut proxy = Task::new(proxy(a, b, pool.clone()));
    assert!(proxy.run().is_none());
    assert!(in_use(&pool) > 0);
    let _rest = fill(&pool);

    let mut server = Task::new(async {
        let mut received = Vec::new();
        server.write_all(greeting).await.unwrap();
        server.shutdown().await.unwrap();
        server.read_to_end(&mut received).await.unwrap();
        received
    });
    let mut proxied = None;
    let received = (0..100_000).find_map(|_| {
        proxied = proxied.take().or_else(|| proxy.run());
        server.run()
    });
    assert!(received.expect("a deadlock") == request);
    let mut greeted = Vec::new();
    finish(from_proxy.read_to_end(&mut greeted)).unwrap();
    assert!(greeted == greeting);
    proxied.unwrap().unwrap();
}

#[test]
fn the_directions_of_one_copy_do_not_deadlock() {
    assert_no_deadlock(|mut a, mut b, pool| async move {
        copy_bidirectional(&mut a, &mut b)
            .with_pool(pool)
            .await
            .map(drop)
    });
}

#[test]
fn two_copies_on_split_halves_do_not_deadlock() {
    assert_no_deadlock(|a, b, pool| {
        let ((from_a, to_a), (from_b, to_b)) = (split(a), split(b));
        let [there, back] = [(from_a, to_b), (from_b, to_a)].map(|(mut from, mut to)| {
            let pool = pool.clone();
            async move {
                copy(&mut from, &mut to).with_pool(pool).await?;
                to.shutdown().await
            }
        });
        try_join(there, back).map_ok(drop)
    });
}

#[test]
fn reader_streams_on_split_halves_do_not_deadlock() {
    assert_no_deadlock(|a, b, pool| {
        let ((from_a, to_a), (from_b, to_b)) = (split(a), split(b));
        let [there, back] = [(from_a, to_b), (from_b, to_a)].map(|(from, mut to)| {
            let mut chunks = ReaderStream::new(from).with_pool(pool.clone());
            async move {
                while let Some(chunk) = chunks.next().await {
                    to.write_all(&chunk?).await?;
                }
                to.shutdown().await
            }
        });
        try_join(there, back).map_ok(drop)
    });
}

#[test]
fn a_reader_stream_has_one_chunk_at_a_time_outside_a_full_pool() {
    let pool = limited(LIMIT);
    let _of_another_stream = finish(
        ReaderStream::new(falls_silent(KIB))
            .with_pool(pool.clone())
            .next(),
    );
    let _rest = fill(&pool);
    let mut chunks = ReaderStream::new(noise(0, MIB)).with_pool(pool.clone());
    let first = finish(chunks.next());
    let mut next = Task::new(chunks.next());
    assert!(next.run().is_none());
    drop(first);
    let second = next.run().expect("a wake-up");
    assert!(second.unwrap().unwrap() == noise(0, MIB)[2 * KIB..4 * KIB]);
}

#[test]
fn buffered_readers_and_writers_on_split_halves_do_not_deadlock() {
    assert_no_deadlock(|a, b, pool| {
        let ((from_a, to_a), (from_b, to_b)) = (split(a), split(b));
        let [there, back] = [(from_a, to_b), (from_b, to_a)].map(|(from, to)| {
            let mut from = BufReader::new(from).with_pool(pool.clone());
            let mut to = BufWriter::new(to).with_pool(pool.clone());
            async move {
                copy_buf(&mut from, &mut to).await?;
                to.shutdown().await
            }
        });
        try_join(there, back).map_ok(drop)
    });
}

#[test]
fn a_read_does_not_wait_for_unflushed_output_or_for_chunks_not_yet_sent() {
    let pool = limited(LIMIT);
    let mut stream = BufStream::new(falls_silent(2 * KIB + 1)).with_pool(pool.clone());
    finish(stream.write_all(b"unflushed")).unwrap();
    let _rest = fill(&pool);
    finish(stream.read_exact(&mut [0; 2 * KIB + 1])).unwrap();

    let pool = limited(LIMIT);
    let mut chunks = ReaderStream::new(falls_silent(KIB)).with_pool(pool.clone());
    let _chunk = finish(chunks.next());
    let _rest = fill(&pool);
    let mut reader = BufReader::new(falls_silent(2 * KIB)).with_pool(pool);
    finish(reader.read_exact(&mut [0; 2 * KIB])).unwrap();
}

#[test]
fn a_waiter_is_woken_when_the_other_direction_gets_the_last_block() {
    let pool = limited(LIMIT);
    let mut rest = exhaust(&pool, 8 * KIB);
    let (mut first_from, mut first_to) = (falls_silent(100), Transport::taking([(0, Block)]));
    let mut first = Task::new(copy(&mut first_from, &mut first_to).with_pool(pool.clone()));
    let (mut from, mut to) = (noise(0, 100 * KIB), Vec::new());
    let mut second = Task::new(copy(&mut from, &mut to).with_pool(pool.clone()));
    assert!(first.run().is_none() && second.run().is_none());

    rest.pop();
    assert!(second.run().is_none());
    assert!(first.run().is_none());
    assert_eq!(second.run().unwrap().unwrap(), 100 * KIB as u64);
}

#[test]
fn slow_receivers_that_fill_the_pool_stop_nobody_else() {
    let pool = limited(LIMIT);
    let stalled = || (falls_silent(MIB), Transport::taking([(10, Block)]));
    let mut ends: Vec<_> = (0..100).map(|_| stalled()).collect();
    let copies = ends
        .iter_mut()
        .map(|(from, to)| copy(from, to).with_pool(pool.clone()));
    let mut tasks: Vec<_> = copies.map(Task::new).collect();
    assert!(tasks.iter_mut().all(|task| task.run().is_none()));
    assert_eq!(pool.metrics().reserved_bytes(), LIMIT);

    let (mut from, mut to) = (noise(0, MIB), Vec::new());
    finish(copy(&mut from, &mut to).with_pool(pool.clone())).unwrap();
    assert!(to == noise(0, MIB));

    drop(tasks);
    let held: usize = ends
        .iter()
        .map(|(from, to)| from.position - to.output.len())
        .sum();
    assert!(held <= LIMIT + 100 * 2 * KIB, "{held}");
    assert_drained(&pool);
}
