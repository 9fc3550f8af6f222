//! What each type holds, and how its sizes follow the traffic.

use std::io::SeekFrom;

use futures_util::StreamExt;
use pooled_bytes::io::{
    copy, copy_bidirectional, copy_bidirectional_with_sizes, BufReader, BufStream, BufWriter,
    ReaderStream,
};
use pooled_bytes::Pool;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncSeekExt, AsyncWriteExt};

use crate::support::random::noise;
use crate::support::{assert_drained, KIB, MIB};
use crate::task::{assert_waits, finish, Task};
use crate::transport::Event::{Block, Fail, Short, Stall};
use crate::transport::Transport;

pub fn in_use(pool: &Pool) -> usize {
    pool.metrics().in_use_bytes()
}

/// Gives `len` bytes and then falls silent.
pub fn falls_silent(len: usize) -> Transport {
    Transport::giving(noise(len, len), [(len, Block)])
}

#[track_caller]
fn assert_pins_little_more_than(unsent: usize, pool: &Pool) {
    let pinned = in_use(pool);
    let fair = unsent..=unsent + unsent / 2 + 128;
    assert!(fair.contains(&pinned), "{pinned} bytes for {unsent}");
}

#[test]
fn an_idle_copy_holds_nothing() {
    let pool = Pool::new();
    let (mut a, mut b) = (falls_silent(MIB), falls_silent(10));
    let mut task = Task::new(copy_bidirectional(&mut a, &mut b).with_pool(pool.clone()));
    assert!(task.run().is_none());
    assert_eq!(in_use(&pool), 0);
    drop(task);
    assert!(a.input == b.output && b.input == a.output);

    let (mut a, mut b) = (falls_silent(MIB), falls_silent(10));
    let sized = copy_bidirectional_with_sizes(&mut a, &mut b, MIB, MIB);
    let mut task = Task::new(sized.with_pool(pool.clone()));
    assert!(task.run().is_none());
    assert_eq!(in_use(&pool), 0);
}

#[test]
fn a_buffered_stream_holds_blocks_only_while_they_have_bytes() {
    for capacity in [None, Some(100 * KIB)] {
        let pool = Pool::new();
        let stream = match capacity {
            None => BufStream::new(falls_silent(100)),
            Some(capacity) => BufStream::with_capacity(capacity, capacity, falls_silent(100)),
        };
        let mut stream = stream.with_pool(pool.clone());
        assert_eq!(in_use(&pool), 0);

        finish(stream.read_exact(&mut [0; 40])).unwrap();
        assert_pins_little_more_than(60, &pool);
        finish(stream.read_exact(&mut [0; 60])).unwrap();
        assert_eq!(in_use(&pool), 0);
        assert_waits(stream.fill_buf());
        assert_eq!(in_use(&pool), 0);

        finish(stream.write(b"")).unwrap();
        assert_eq!(in_use(&pool), 0);
        finish(stream.write_all(b"reply")).unwrap();
        assert_eq!(in_use(&pool), 512);
        finish(stream.flush()).unwrap();
        assert_drained(&pool);
    }
}

#[test]
fn nothing_is_held_after_the_end_or_an_error() {
    let pool = Pool::new();
    let reset = Fail(std::io::ErrorKind::ConnectionReset);
    let mut reader = BufReader::new(Transport::giving(b"", [(0, reset)])).with_pool(pool.clone());
    finish(reader.fill_buf()).unwrap_err();
    assert_eq!(in_use(&pool), 0);
    assert_eq!(finish(reader.fill_buf()).unwrap(), b"");
    assert_eq!(in_use(&pool), 0);

    // The futures are kept, as they are in a `select!` loop.
    let (mut a, mut b) = (falls_silent(100), Transport::taking([(10, reset)]));
    let mut one_way = copy(&mut a, &mut b).with_pool(pool.clone());
    finish(&mut one_way).unwrap_err();
    assert_eq!(in_use(&pool), 0);

    let (mut a, mut b) = (falls_silent(100), Transport::giving(b"", [(0, reset)]));
    b.writes.events.push_back((0, Block));
    let mut both_ways = copy_bidirectional(&mut a, &mut b).with_pool(pool.clone());
    finish(&mut both_ways).unwrap_err();
    assert_eq!(in_use(&pool), 0);
}

#[test]
fn a_copy_pins_little_more_than_its_receiver_has_not_taken() {
    for taken in (0..40).map(|step| step * step * 997) {
        let pool = Pool::new();
        let (mut from, mut to) = (falls_silent(2 * MIB), Transport::taking([(taken, Block)]));
        let mut task = Task::new(copy(&mut from, &mut to).with_pool(pool.clone()));
        assert!(task.run().is_none());
        let pinned = in_use(&pool);
        drop(task);
        let unsent = from.position - to.output.len();
        assert!((8 * KIB..=32 * KIB).contains(&unsent), "{unsent}");
        assert!(pinned <= unsent + unsent / 2 + 128, "{pinned} for {unsent}");
    }

    let pool = Pool::new();
    let (mut from, mut to) = (falls_silent(MIB), Transport::taking([(MIB - 10, Block)]));
    let mut task = Task::new(copy(&mut from, &mut to).with_pool(pool.clone()));
    assert!(task.run().is_none());
    assert_pins_little_more_than(10, &pool);
}

#[test]
fn a_writer_pins_little_more_than_its_receiver_has_not_taken() {
    for unsent in [1, 300, 5000] {
        let pool = Pool::new();
        let transport = Transport::taking([(MIB - unsent, Block)]);
        let mut writer = BufWriter::new(transport).with_pool(pool.clone());
        assert_waits(async {
            for part in noise(0, MIB).chunks(512) {
                writer.write_all(part).await.unwrap();
            }
            writer.flush().await
        });
        assert_eq!(writer.buffer().len(), unsent);
        assert_pins_little_more_than(unsent, &pool);
    }
}

#[test]
fn a_reader_leaves_a_block_that_is_mostly_consumed() {
    let pool = Pool::new();
    let mut reader = BufReader::new(falls_silent(MIB)).with_pool(pool.clone());
    let mut received = Vec::new();
    for _ in 0..1500 {
        finish((&mut reader).take(100).read_to_end(&mut received)).unwrap();
        assert!(in_use(&pool) <= (8 * reader.buffer().len()).max(KIB));
    }
    assert!(reader.get_ref().input.starts_with(&received));
}

#[test]
fn a_copy_reads_more_for_a_fast_receiver_and_less_when_the_traffic_thins() {
    let thin = Transport::giving(noise(0, 200), (1..20).map(|at| (10 * at, Short)));
    let bulk = tokio::io::repeat(7).take(10 * MIB as u64);
    let mut from = bulk.chain(thin);
    let mut to = Transport::default();
    finish(copy(&mut from, &mut to)).unwrap();
    assert_eq!(to.taken[..4], [8 * KIB, 32 * KIB, 32 * KIB, 32 * KIB]);
    assert_eq!(to.taken.iter().max(), Some(&(256 * KIB)));
    assert_eq!(from.get_ref().1.offered.last(), Some(&(8 * KIB)));
}

#[test]
fn a_copy_reads_no_more_than_tokios_for_a_receiver_that_keeps_stalling() {
    let mut from = Transport::giving(noise(0, MIB), []);
    let mut to = Transport::taking((1..50).map(|at| (at * 20_000, Stall)));
    finish(copy(&mut from, &mut to)).unwrap();
    assert!(from.offered[2..100].iter().all(|&size| size <= 8 * KIB));
}

#[test]
fn a_copy_keeps_its_large_reads_for_a_receiver_that_takes_each_write_whole() {
    let mut from = Transport::giving(noise(0, 328 * KIB), []);
    let mut to = Transport::taking((0..10).map(|at| ((8 + 32 * at) * KIB, Stall)));
    finish(copy(&mut from, &mut to)).unwrap();
    assert_eq!(to.taken[1..], [32 * KIB; 10]);
}

#[test]
fn a_reader_reads_more_in_bulk_and_less_again_after_a_seek() {
    let mut reader = BufReader::new(falls_silent(MIB));
    for _ in 0..200 {
        finish(reader.read_exact(&mut [0; KIB])).unwrap();
    }
    finish(reader.seek(SeekFrom::Start(0))).unwrap();
    finish(reader.read_u8()).unwrap();
    let sizes = [8, 32, 64, 64, 64, 8].map(|size| size * KIB);
    assert_eq!(reader.get_ref().offered, sizes);
}

#[test]
fn a_writer_collects_more_only_while_its_receiver_keeps_up() {
    let batches = |transport: Transport| {
        let mut writer = BufWriter::new(transport);
        for part in noise(0, 300 * KIB).chunks(KIB) {
            finish(writer.write_all(part)).unwrap();
        }
        let taken = writer.into_inner().taken;
        taken.iter().map(|len| len / KIB).collect::<Vec<_>>()
    };
    assert_eq!(batches(Transport::default()), [8, 16, 32, 64, 64, 64]);
    let stalls = (0..40).map(|at| (at * 8 * KIB, Stall));
    assert_eq!(batches(Transport::taking(stalls)), [8; 37]);
}

#[test]
fn a_small_message_after_a_large_one_takes_a_small_block() {
    let pool = Pool::new();
    let mut writer = BufWriter::new(tokio::io::sink()).with_pool(pool.clone());
    for part in noise(0, 300 * KIB).chunks(KIB) {
        finish(writer.write_all(part)).unwrap();
    }
    for most in [8 * KIB, 512] {
        finish(writer.flush()).unwrap();
        finish(writer.write_all(b"small")).unwrap();
        assert_eq!(in_use(&pool), most);
    }
}

#[test]
fn kept_chunks_pin_about_their_own_size_and_the_stream_nothing() {
    let pool = Pool::new();
    let bulk = (4 + 16 + 64 + 64) * KIB;
    let small = (1..100).map(|at| (bulk + 16 * at, Short));
    let transport = Transport::giving(noise(0, MIB), small.chain([(bulk + 1600, Block)]));
    let mut stream = ReaderStream::new(transport).with_pool(pool.clone());
    let chunks: Vec<_> = (0..104)
        .map(|_| finish(stream.next()).unwrap().unwrap())
        .collect();
    assert_waits(stream.next());
    assert_eq!(chunks[3].len(), 64 * KIB);
    assert_eq!(in_use(&pool), bulk + 1600);
    drop(chunks);
    assert_drained(&pool);
}

#[test]
fn buffered_bytes_move_to_a_new_pool() {
    let (old, new) = (Pool::new(), Pool::new());
    let mut stream = BufStream::new(falls_silent(100)).with_pool(old.clone());
    finish(stream.fill_buf()).unwrap();
    finish(stream.write_all(b"reply")).unwrap();

    let mut stream = stream.with_pool(new.clone());
    assert_drained(&old);
    assert_pins_little_more_than(105, &new);
    assert_eq!(finish(stream.fill_buf()).unwrap(), noise(100, 100));
    finish(stream.flush()).unwrap();
    assert_eq!(stream.get_ref().output, b"reply");
}
