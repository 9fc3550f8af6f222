//! Each type beside tokio's or tokio-util's, over a transport that stalls and fails at random.

use std::future::Future;
use std::io::{self, ErrorKind, IoSlice, SeekFrom};
use std::pin::Pin;
use std::task::Poll;

use futures_util::{Stream, StreamExt};
use pooled_bytes::io as ours;
use pooled_bytes::Pool;
use quickcheck::Gen;
use tokio::io as theirs;
use tokio::io::{
    AsyncBufRead, AsyncBufReadExt, AsyncReadExt, AsyncSeek, AsyncSeekExt, AsyncWrite, AsyncWriteExt,
};

use crate::support::random::{noise, seeded, Draw};
use crate::support::{assert_drained, limited, KIB};
use crate::task::{finish, poll_once};
use crate::transport::{Call, Event, Transport, HARMFUL};

/// Runs `case` with each seed, on a pool with no limit and on one with a limit that is not reached.
fn for_seeds(count: u64, case: impl Fn(&mut Gen, &Pool)) {
    struct ShowOnPanic(u64);

    impl Drop for ShowOnPanic {
        fn drop(&mut self) {
            if std::thread::panicking() {
                eprintln!("the seed is {}", self.0);
            }
        }
    }

    let pools = [Pool::new(), limited(64 << 20)];
    for seed in 0..count {
        let _seed = ShowOnPanic(seed);
        case(&mut seeded(seed), &pools[seed as usize % 2]);
    }
    pools.iter().for_each(assert_drained);
}

fn kind<T>(result: io::Result<T>) -> Result<T, ErrorKind> {
    result.map_err(|error| error.kind())
}

/// Where the faults are: in the reads, in the writes or nowhere. With both, which comes first
/// would depend on the size of the buffer.
fn one_sided_faults(rng: &mut Gen) -> [&'static [Event]; 2] {
    [[HARMFUL, &[]], [&[], HARMFUL], [&[], &[]]][rng.below(3)]
}

#[test]
fn copy_gives_the_same_result_and_output() {
    for_seeds(600, |rng, pool| {
        let len = rng.size_up_to(1024 * KIB) - 1;
        let [read_faults, write_faults] = one_sided_faults(rng);
        let mut from = Transport::random(rng, len, read_faults, &[]);
        let mut to = Transport::random(rng, len, &[], write_faults);
        let (mut their_from, mut their_to) = (from.clone(), to.clone());

        let result = kind(finish(
            ours::copy(&mut from, &mut to).with_pool(pool.clone()),
        ));
        assert_eq!(
            result,
            kind(finish(theirs::copy(&mut their_from, &mut their_to)))
        );
        assert!(from.input.starts_with(&to.output));
        if result.is_ok() {
            assert_eq!(to.calls.last(), Some(&Call::Flush(to.output.len())));
        }
        // Either may lose what it had read and not yet written when a read fails.
        if result.is_ok() || read_faults.is_empty() {
            assert!(to.output == their_to.output);
        }
    });
}

#[test]
fn copy_bidirectional_gives_the_same_result_and_outputs() {
    for_seeds(600, |rng, pool| {
        let [read_faults, write_faults] = one_sided_faults(rng);
        let len = rng.size_up_to(512 * KIB) - 1;
        let other_len = rng.size_up_to(512 * KIB) - 1;
        let mut a = Transport::random(rng, len, read_faults, write_faults);
        let mut b = Transport::random(rng, other_len, &[], &[]);
        if rng.below(2) == 0 {
            std::mem::swap(&mut a, &mut b);
        }
        let (mut their_a, mut their_b) = (a.clone(), b.clone());

        let copy = ours::copy_bidirectional(&mut a, &mut b).with_pool(pool.clone());
        let result = kind(finish(copy));
        let expected = finish(theirs::copy_bidirectional(&mut their_a, &mut their_b));
        assert_eq!(result, kind(expected));
        assert!(a.input.starts_with(&b.output) && b.input.starts_with(&a.output));
        for (end, their_end) in [(a, their_a), (b, their_b)] {
            if result.is_ok() {
                let len = end.output.len();
                assert_eq!(len, their_end.output.len());
                assert!(end
                    .calls
                    .ends_with(&[Call::Flush(len), Call::Shutdown(len)]));
            }
        }
    });
}

#[test]
fn copies_with_sizes_read_no_more_than_those() {
    for_seeds(100, |rng, pool| {
        let sizes = [rng.size_up_to(100 * KIB), rng.size_up_to(100 * KIB)];
        let [mut a, mut b] = sizes.map(|size| Transport::random(rng, 5 * size, &[], &[]));
        let copy = ours::copy_bidirectional_with_sizes(&mut a, &mut b, sizes[0], sizes[1]);
        let counts = finish(copy.with_pool(pool.clone())).unwrap();
        assert_eq!(counts, (a.input.len() as u64, b.input.len() as u64));
        assert!(a.input == b.output && b.input == a.output);
        assert_eq!(
            [a, b].map(|end| end.offered.into_iter().max().unwrap()),
            sizes
        );
    });
}

/// A call on a buffered stream.
#[derive(Clone, Debug)]
enum Op {
    Read(usize),
    Peek { consume: usize },
    ReadExact(usize),
    ReadUntil(u8),
    Write(&'static [u8]),
    WriteVectored(Vec<&'static [u8]>),
    WriteAll(&'static [u8]),
    Flush,
    Shutdown,
    Seek(SeekFrom),
}

impl Op {
    /// A call whose result does not depend on the size of a buffer.
    fn whole(rng: &mut Gen, max: usize) -> Self {
        let by = rng.size_up_to(max) as i64 * [1, -1][rng.below(2)];
        match rng.below(40) {
            0..10 => Self::ReadExact(rng.size_up_to(max)),
            10..16 => Self::ReadUntil(rng.word() as u8),
            16..32 => Self::WriteAll(data(rng, max)),
            32..34 => Self::Flush,
            34 => Self::Shutdown,
            35 => Self::Seek(SeekFrom::Start(by.unsigned_abs())),
            36 => Self::Seek(SeekFrom::End(by)),
            _ => Self::Seek(SeekFrom::Current(by)),
        }
    }

    fn any(rng: &mut Gen, max: usize) -> Self {
        match rng.below(80) {
            0..10 => Self::Read(rng.size_up_to(max)),
            10..20 => Self::Peek {
                consume: rng.size_up_to(max) - 1,
            },
            20..30 => Self::Write(data(rng, max)),
            30..40 => Self::WriteVectored((0..rng.below(5)).map(|_| data(rng, max)).collect()),
            // Too far back to add what is buffered.
            40 => Self::Seek(SeekFrom::Current(i64::MIN)),
            _ => Self::whole(rng, max),
        }
    }

    /// The number and the bytes that the call gives.
    async fn apply(&self, stream: &mut impl Buffered) -> io::Result<(u64, Vec<u8>)> {
        let mut bytes = Vec::new();
        let number = match *self {
            Self::Read(len) => {
                bytes = vec![0; len];
                stream.read(&mut bytes).await?
            }
            Self::Peek { consume } => {
                bytes.extend_from_slice(stream.fill_buf().await?);
                stream.consume(consume);
                0
            }
            Self::ReadExact(len) => {
                bytes = vec![0; len];
                stream.read_exact(&mut bytes).await?
            }
            Self::ReadUntil(byte) => stream.read_until(byte, &mut bytes).await?,
            Self::Write(data) => stream.write(data).await?,
            Self::WriteVectored(ref parts) => {
                let parts: Vec<_> = parts.iter().map(|part| IoSlice::new(part)).collect();
                stream.write_vectored(&parts).await?
            }
            Self::WriteAll(data) => stream.write_all(data).await.map(|()| 0)?,
            Self::Flush => stream.flush().await.map(|()| 0)?,
            Self::Shutdown => stream.shutdown().await.map(|()| 0)?,
            Self::Seek(target) => stream.seek(target).await? as usize,
        };
        Ok((number as u64, bytes))
    }
}

trait Buffered: AsyncBufRead + AsyncWrite + AsyncSeek + Unpin {}
impl<T: AsyncBufRead + AsyncWrite + AsyncSeek + Unpin> Buffered for T {}

fn data(rng: &mut Gen, max: usize) -> &'static [u8] {
    noise(rng.below(1 << 16), rng.size_up_to(max) - 1)
}

#[track_caller]
fn assert_same_call(op: &Op, ours: &mut impl Buffered, theirs: &mut impl Buffered) {
    let (result, expected) = (kind(finish(op.apply(ours))), kind(finish(op.apply(theirs))));
    assert!(result == expected, "{op:?}: {result:?}, not {expected:?}");
}

#[track_caller]
fn assert_same_traffic(ours: &Transport, theirs: &Transport) {
    assert_eq!(ours.offered, theirs.offered);
    assert_eq!(ours.taken, theirs.taken);
    assert_eq!(ours.calls, theirs.calls);
    assert!(ours.output == theirs.output);
}

/// A transport with faults, two capacities, and calls of about their size.
fn with_capacities(rng: &mut Gen) -> (Transport, usize, usize, Vec<Op>) {
    let scale = rng.size_up_to(32 * KIB);
    let transport = Transport::random(rng, 20 * scale, HARMFUL, HARMFUL);
    let ops = (0..100).map(|_| Op::any(rng, 2 * scale)).collect();
    (transport, 1 + rng.below(scale), rng.below(scale), ops)
}

#[test]
fn a_reader_around_a_writer_makes_the_same_calls_given_capacities() {
    for_seeds(300, |rng, pool| {
        let (transport, reads, writes, ops) = with_capacities(rng);
        let inner = theirs::BufWriter::with_capacity(writes, transport.clone());
        let mut expected = theirs::BufReader::with_capacity(reads, inner);
        let inner = ours::BufWriter::with_capacity(writes, transport).with_pool(pool.clone());
        let mut stream = ours::BufReader::with_capacity(reads, inner).with_pool(pool.clone());
        for op in &ops {
            assert_same_call(op, &mut stream, &mut expected);
            assert!(stream.buffer() == expected.buffer(), "{op:?}");
            assert!(
                stream.get_ref().buffer() == expected.get_ref().buffer(),
                "{op:?}"
            );
        }
        assert_same_traffic(stream.get_ref().get_ref(), expected.get_ref().get_ref());
    });
}

#[test]
fn a_writer_around_a_reader_makes_the_same_calls_and_becomes_the_same_stream() {
    for_seeds(300, |rng, pool| {
        let (transport, reads, writes, ops) = with_capacities(rng);
        let inner = theirs::BufReader::with_capacity(reads, transport.clone());
        let mut expected = theirs::BufWriter::with_capacity(writes, inner);
        let inner = ours::BufReader::with_capacity(reads, transport).with_pool(pool.clone());
        let mut stream = ours::BufWriter::with_capacity(writes, inner).with_pool(pool.clone());
        let (before, after) = ops.split_at(rng.below(ops.len()));
        (before.iter()).for_each(|op| assert_same_call(op, &mut stream, &mut expected));

        let mut expected = theirs::BufStream::from(expected);
        let mut stream = ours::BufStream::from(stream);
        (after.iter()).for_each(|op| assert_same_call(op, &mut stream, &mut expected));
        assert_same_traffic(&stream.into_inner(), &expected.into_inner());
    });
}

#[test]
fn a_stream_that_sizes_its_own_buffers_gives_the_same_results() {
    for_seeds(200, |rng, pool| {
        let scale = rng.size_up_to(32 * KIB);
        // A failed write is met by whichever call empties the buffer, which depends on its size.
        let transport = Transport::random(rng, 40 * scale, &[], &HARMFUL[..1]);
        let mut expected = theirs::BufStream::new(transport.clone());
        let mut stream = ours::BufStream::new(transport).with_pool(pool.clone());
        for _ in 0..300 {
            assert_same_call(&Op::whole(rng, scale), &mut stream, &mut expected);
        }
        assert_same_call(&Op::Flush, &mut stream, &mut expected);
        assert!(stream.get_ref().output == expected.get_ref().output);
    });
}

#[test]
fn a_reader_that_sizes_its_own_buffer_fails_at_the_same_bytes() {
    for_seeds(200, |rng, pool| {
        let len = rng.size_up_to(256 * KIB);
        let transport = Transport::random(rng, len, HARMFUL, &[]);
        let mut expected = theirs::BufReader::new(transport.clone());
        let mut reader = ours::BufReader::new(transport).with_pool(pool.clone());
        while expected.get_ref().position < len {
            let ops = [Op::ReadExact(rng.size_up_to(len)), Op::ReadUntil(0)];
            assert_same_call(&ops[rng.below(2)], &mut reader, &mut expected);
        }
    });
}

#[test]
fn calls_that_are_cancelled_at_every_stall_lose_nothing() {
    for_seeds(300, |rng, pool| {
        let len = rng.size_up_to(256 * KIB);
        let transport = Transport::random(rng, len, &[], &[]);
        let input = transport.input;
        let stream = match rng.below(2) {
            0 => ours::BufStream::new(transport),
            _ => ours::BufStream::with_capacity(1 + rng.below(len), rng.below(len), transport),
        };
        let mut stream = stream.with_pool(pool.clone());
        let (mut received, mut sent) = (Vec::new(), 0);
        while received.len() < len || sent < len {
            let size = rng.size_up_to(16 * KIB);
            let part = &input[sent..len.min(sent + size)];
            let (front, back) = part.split_at(part.len() / 3);
            let op = match rng.below(8) {
                0..3 => Op::Read(size),
                3..5 => Op::Write(part),
                5..7 => Op::WriteVectored(vec![front, back]),
                _ => Op::Flush,
            };
            if let Poll::Ready(result) = poll_once(op.apply(&mut stream)) {
                let (count, bytes) = result.unwrap();
                match op {
                    Op::Read(_) => received.extend_from_slice(&bytes[..count as usize]),
                    _ => sent += count as usize,
                }
            }
        }
        finish(stream.flush()).unwrap();
        assert!(received == input && stream.get_ref().output == input);
    });
}

#[test]
fn a_reader_stream_yields_the_same_bytes_and_ends_the_same_way() {
    /// Cancels each `next` that stalls, and polls on after the end.
    fn drain(
        mut stream: impl Stream<Item = io::Result<bytes::Bytes>> + Unpin,
        max_chunk: usize,
    ) -> (Vec<u8>, Vec<ErrorKind>) {
        let (mut bytes, mut errors, mut ends) = (Vec::new(), Vec::new(), 0);
        while ends < 3 {
            match poll_once(stream.next()) {
                Poll::Ready(Some(Ok(chunk))) => {
                    assert!((1..=max_chunk).contains(&chunk.len()));
                    bytes.extend_from_slice(&chunk);
                }
                Poll::Ready(Some(Err(error))) => errors.push(error.kind()),
                Poll::Ready(None) => ends += 1,
                Poll::Pending => {}
            }
        }
        (bytes, errors)
    }

    for_seeds(400, |rng, pool| {
        let len = rng.size_up_to(512 * KIB) - 1;
        let transport = Transport::random(rng, len, HARMFUL, &[]);
        let expected = tokio_util::io::ReaderStream::new(transport.clone());
        let capacity = len / 100 + rng.size_up_to(100 * KIB);
        let (stream, max_chunk) = match rng.below(8) {
            0 => (ours::ReaderStream::with_capacity(transport, 0), usize::MAX),
            1..4 => (
                ours::ReaderStream::with_capacity(transport, capacity),
                capacity,
            ),
            _ => (ours::ReaderStream::new(transport), usize::MAX),
        };
        assert!(drain(stream.with_pool(pool.clone()), max_chunk) == drain(expected, usize::MAX));
    });
}

/// Compiles only if the types have the auto traits and the bounds of tokio's.
#[test]
fn the_same_programs_compile() {
    use std::panic::{RefUnwindSafe, UnwindSafe};

    fn plain<T: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + std::fmt::Debug>() {}
    plain::<ours::BufReader<()>>();
    plain::<ours::BufWriter<()>>();
    plain::<ours::BufStream<()>>();
    plain::<ours::ReaderStream<()>>();

    trait Duplex: theirs::AsyncRead + AsyncWrite + Send + Sync + Unpin {}
    impl Duplex for Transport {}
    fn spawnable<F: Future + Send + Sync>(future: F) -> F {
        future
    }
    let mut ends = [b"ab", b"cd"].map(|input| Transport::giving(input, []));
    let [a, b] = ends.each_mut().map(|end| end as &mut dyn Duplex);
    assert_eq!(
        finish(spawnable(ours::copy::<dyn Duplex, _>(a, b))).unwrap(),
        2
    );
    assert_eq!(
        finish(spawnable(ours::copy_bidirectional(a, b))).unwrap(),
        (0, 2)
    );

    // A transport that cannot be moved.
    pin_project_lite::pin_project! {
        #[project(!Unpin)]
        struct Fixed { #[pin] inner: Transport }
    }
    impl theirs::AsyncRead for Fixed {
        fn poll_read(
            self: Pin<&mut Self>,
            cx: &mut std::task::Context<'_>,
            buf: &mut theirs::ReadBuf<'_>,
        ) -> Poll<io::Result<()>> {
            self.project().inner.poll_read(cx, buf)
        }
    }
    let inner = Transport::giving(b"fixed", []);
    let mut chunks = std::pin::pin!(ours::ReaderStream::new(ours::BufReader::new(Fixed {
        inner
    })));
    assert_eq!(finish(chunks.next()).unwrap().unwrap(), "fixed");
}
