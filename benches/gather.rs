//! Gathering writes beside plain ones and tokio-util's, and linking beside copying.
//!
//! `cargo bench --features codec --bench gather` prints four Markdown tables, and an argument picks
//! one: `subscribers`, `memory`, `tcp` or `link`. Frames are length-delimited, and each is a clone
//! of one `Bytes`, whose two atomic operations are in every time. Contenders take turns, and every
//! sample checks how many bytes arrived.

use std::hint::black_box;
use std::io::{self, IoSlice, Read};
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use bytes::{Buf, BufMut, Bytes};
use futures_util::task::noop_waker_ref;
use futures_util::{FutureExt, Sink, SinkExt};
use pooled_bytes::{codec as ours, CompositeByteBuf};
use tokio::io::AsyncWrite;
use tokio_util::codec as theirs;

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;
/// The length field of each frame.
const HEADER: usize = 4;

fn main() {
    let filter = std::env::args().skip(1).find(|arg| !arg.starts_with('-'));
    // Resident memory comes first, while no freed memory is there to be used again.
    let tables: [(&str, fn()); 4] = [
        ("subscribers", slow_subscribers),
        ("memory", into_memory),
        ("tcp", over_tcp),
        ("link", link_or_copy),
    ];
    for (name, print) in tables {
        if filter.as_ref().is_none_or(|filter| name.contains(filter)) {
            print();
            println!();
        }
    }
}

fn tokio_util<T>(io: T) -> theirs::FramedWrite<T, theirs::LengthDelimitedCodec> {
    theirs::FramedWrite::new(io, theirs::LengthDelimitedCodec::new())
}

fn plain<T>(io: T) -> ours::FramedWrite<T, ours::LengthDelimitedCodec> {
    ours::FramedWrite::new(io, ours::LengthDelimitedCodec::new())
}

fn payload(len: usize) -> Bytes {
    vec![b'x'; len].into()
}

fn size_name(size: usize) -> String {
    match size {
        MIB.. => format!("{} MiB", size / MIB),
        KIB.. => format!("{} KiB", size / KIB),
        _ => format!("{size} B"),
    }
}

/// The nanoseconds of each contender's samples, fastest first.
fn take_turns<const N: usize>(
    rounds: usize,
    contenders: [&mut dyn FnMut() -> Duration; N],
) -> [Vec<f64>; N] {
    let mut samples = [const { Vec::new() }; N];
    for round in 0..rounds {
        for index in (0..N).map(|turn| (round + turn) % N) {
            samples[index].push(contenders[index]().as_nanos() as f64);
        }
    }
    samples.iter_mut().for_each(|it| it.sort_by(f64::total_cmp));
    samples
}

fn print_heading(unit: &str, second_column: &str) {
    println!("{unit}. The ratios are speed-ups of `vectored()`.\n");
    println!(
        "| Frame | {second_column} | tokio-util | Plain | Vectored | To tokio-util | To plain |"
    );
    println!("| --- | --- | ---: | ---: | ---: | ---: | ---: |");
}

fn print_row(size: usize, label: &str, [theirs, plain, vectored]: [f64; 3]) {
    println!(
        "| {} | {label} | {theirs:.1} | {plain:.1} | {vectored:.1} | {:.2}× | {:.2}× |",
        size_name(size),
        theirs / vectored,
        plain / vectored
    );
}

/// Takes bytes without reading them, until it has had `room`.
struct Counter {
    room: usize,
}

impl AsyncWrite for Counter {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let offered: usize = slices.iter().map(|it| black_box(&it[..]).len()).sum();
        let taken = offered.min(self.room);
        self.room -= taken;
        match taken {
            0 => Poll::Pending,
            _ => Poll::Ready(Ok(taken)),
        }
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        assert_eq!(self.room, 0, "bytes were lost");
        Poll::Ready(Ok(()))
    }
}

fn slow_subscribers() {
    /// Returns the sinks, so that the next contender cannot use their memory.
    fn measure<S: Sink<Bytes> + Unpin>(name: &str, open: fn(Counter) -> S) -> Vec<S> {
        let before = resident_kib();
        let message = payload(256 * KIB);
        let mut sinks: Vec<_> = (0..1000).map(|_| open(Counter { room: KIB })).collect();
        for sink in &mut sinks {
            assert!(sink.send(message.clone()).now_or_never().is_none());
        }
        match before.zip(resident_kib()) {
            Some((before, after)) => println!("| {name} | {:.1} |", (after - before) / 1024.0),
            None => println!("| {name} | needs Linux |"),
        }
        sinks
    }
    println!("One 256 KiB message waits for 1,000 subscribers that have each taken 1 KiB.\n");
    println!("| Sink | Resident MiB |\n| --- | ---: |");
    let _held = (
        measure("Vectored", |io| plain(io).vectored()),
        measure("Plain", plain),
        measure("tokio-util", tokio_util),
    );
}

fn resident_kib() -> Option<f64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let line = status.lines().find_map(|it| it.strip_prefix("VmRSS:"))?;
    line.split_whitespace().next()?.parse().ok()
}

fn into_memory() {
    /// Times `count` frames, after one that warms the sink.
    #[inline(never)]
    fn sample<S>(mut sink: S, payload: &Bytes, count: usize, flush_each: bool) -> Duration
    where
        S: Sink<Bytes, Error = io::Error> + Unpin,
    {
        let cx = &mut Context::from_waker(noop_waker_ref());
        sink.send(payload.clone()).now_or_never().unwrap().unwrap();
        let start = Instant::now();
        for _ in 0..count {
            assert!(sink.poll_ready_unpin(cx).is_ready());
            sink.start_send_unpin(payload.clone()).unwrap();
            assert!(!flush_each || sink.poll_flush_unpin(cx).is_ready());
        }
        sink.close().now_or_never().unwrap().unwrap();
        start.elapsed()
    }
    print_heading(
        "Nanoseconds a frame into a sink that discards, fastest sample",
        "Sent by",
    );
    for size in [16, 256, 4 * KIB, 16 * KIB, 64 * KIB, MIB] {
        for (label, flush_each) in [("`feed`", false), ("`send`", true)] {
            let (payload, count) = (payload(size), (8 * MIB / size).clamp(16, 4000));
            let io = || Counter {
                room: (count + 1) * (HEADER + size),
            };
            let samples = take_turns(
                200,
                [
                    &mut || sample(tokio_util(io()), &payload, count, flush_each),
                    &mut || sample(plain(io()), &payload, count, flush_each),
                    &mut || sample(plain(io()).vectored(), &payload, count, flush_each),
                ],
            );
            print_row(size, label, samples.map(|it| it[0] / count as f64));
        }
    }
}

#[cfg(unix)]
fn thread_cpu_time() -> Duration {
    // SAFETY: zeros are a valid `timespec`.
    let mut time: libc::timespec = unsafe { std::mem::zeroed() };
    // SAFETY: the pointer is valid for the call.
    let status = unsafe { libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &mut time) };
    assert_eq!(status, 0, "{}", io::Error::last_os_error());
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

#[cfg(not(unix))]
fn over_tcp() {
    println!("The sender's CPU time is measured only on Unix.");
}

#[cfg(unix)]
fn over_tcp() {
    use tokio::net::TcpStream;

    /// Times `count` frames on a new connection, after as many that warm it.
    fn sample<S>(open: fn(TcpStream) -> S, payload: &Bytes, count: usize) -> Duration
    where
        S: Sink<Bytes, Error = io::Error> + Unpin,
    {
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap();
        let receiver = std::thread::spawn(move || {
            let (mut socket, mut space) = (listener.accept().unwrap().0, vec![0; 256 * KIB]);
            let reads = std::iter::repeat_with(|| socket.read(&mut space).unwrap());
            reads.take_while(|&len| len > 0).sum::<usize>()
        });
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        let spent = runtime.enable_io().build().unwrap().block_on(async {
            let socket = TcpStream::connect(address).await.unwrap();
            socket.set_nodelay(true).unwrap();
            let (mut sink, mut start) = (open(socket), Duration::ZERO);
            for _ in 0..2 {
                start = thread_cpu_time();
                for _ in 0..count {
                    sink.feed(payload.clone()).await.unwrap();
                }
                sink.flush().await.unwrap();
            }
            thread_cpu_time() - start
        });
        let expected = 2 * count * (HEADER + payload.len());
        assert_eq!(receiver.join().unwrap(), expected);
        spent
    }
    const ROUNDS: usize = 31;
    print_heading("Nanoseconds of the sender's CPU a frame, median", "Over");
    for size in [256, 4 * KIB, 16 * KIB, 64 * KIB, MIB] {
        let (payload, count) = (payload(size), (32 * MIB / size).min(1000));
        let samples = take_turns(
            ROUNDS,
            [
                &mut || sample(tokio_util, &payload, count),
                &mut || sample(plain, &payload, count),
                &mut || sample(|io| plain(io).vectored(), &payload, count),
            ],
        );
        print_row(
            size,
            "Loopback TCP",
            samples.map(|it| it[ROUNDS / 2] / count as f64),
        );
    }
}

/// Linking costs the same at any length, so a long payload shows what a short one would cost.
fn link_or_copy() {
    const MESSAGES: usize = 200;
    const PAYLOADS: usize = 8;

    /// Builds messages of payloads with `header` before each, and consumes them as a writer would.
    fn sample(
        header: &[u8],
        payload: &Bytes,
        add: impl Fn(&mut CompositeByteBuf, Bytes),
    ) -> Duration {
        let start = Instant::now();
        for _ in 0..MESSAGES {
            let mut message = CompositeByteBuf::new();
            for _ in 0..PAYLOADS {
                message.put_slice(header);
                add(&mut message, payload.clone());
            }
            let mut slices = [IoSlice::new(&[]); 2 * PAYLOADS];
            message.chunks_vectored(&mut slices);
            let len: usize = black_box(&slices).iter().map(|it| it.len()).sum();
            assert_eq!(len, PAYLOADS * (header.len() + payload.len()));
            message.advance(len);
        }
        start.elapsed()
    }
    println!("Nanoseconds to add a payload to a composite and consume it, fastest sample.\n");
    println!("| Payload | Copied | Linked | After a header: copied | After a header: linked |");
    println!("| --- | ---: | ---: | ---: | ---: |");
    let copy = |message: &mut CompositeByteBuf, payload: Bytes| message.put_slice(&payload);
    let long = payload(64 * KIB);
    for size in [64, 256, 512, KIB, 2 * KIB, 4 * KIB, 8 * KIB] {
        let short = payload(size);
        let samples = take_turns(
            200,
            [
                &mut || sample(&[], &short, copy),
                &mut || sample(&[], &long, CompositeByteBuf::push),
                &mut || sample(&[0; HEADER], &short, copy),
                &mut || sample(&[0; HEADER], &long, CompositeByteBuf::push),
            ],
        );
        let cells = samples.map(|it| format!("{:.1}", it[0] / (MESSAGES * PAYLOADS) as f64));
        println!("| {} | {} |", size_name(size), cells.join(" | "));
    }
}
