//! Framed streams beside tokio-util's: with the built-in codecs, and with tokio-util's own codecs
//! through `Adapter`.
//!
//! ```text
//! cargo bench --features codec --bench codecs              every row
//! cargo bench --features codec --bench codecs -- Encode    the rows whose names contain this
//! ```
//!
//! The transport is memory, so the figures hold no system calls. Each run moves about 4 MiB through
//! a stream that stays open, and checks its totals. `Adapter` has to copy each byte, so it is
//! compared with the sum of tokio-util's time and that of one copy of each frame.

mod turns;

use std::fmt::Debug;
use std::hint::black_box;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use futures_util::task::noop_waker_ref;
use futures_util::{Sink, Stream};
use pooled_bytes::codec::{self as ours, Adapter};
use tokio::io::{AsyncRead, ReadBuf};
use tokio_util::codec as theirs;
use turns::{show_size, show_time, Options, Timed};

const TOTAL: usize = 4 << 20;
const SIZES: [usize; 8] = [
    16,
    128,
    4 << 10,
    16 << 10,
    64 << 10,
    256 << 10,
    1 << 20,
    4 << 20,
];
const ROUNDS: usize = 15;

/// Frames of one size, as they are on the wire.
#[derive(Clone, Copy)]
struct Traffic {
    wire: &'static [u8],
    size: usize,
    count: usize,
}

impl Traffic {
    fn new(header: &[u8], size: usize, trailer: &[u8]) -> Self {
        // Small frames cost by their number and not their bytes, so fewer will do.
        let count = (TOTAL / size).min(1 << 14);
        let frame = [header, &vec![b'x'; size], trailer].concat();
        let wire = frame.repeat(count).leak();
        Self { wire, size, count }
    }

    fn lines(size: usize) -> Self {
        Self::new(b"", size, b"\r\n")
    }

    fn length_delimited(size: usize) -> Self {
        Self::new(&(size as u32).to_be_bytes(), size, b"")
    }

    fn frame_len(self) -> usize {
        self.wire.len() / self.count
    }
}

/// A peer that sends `wire` again and again, at most `max_read` bytes at a time.
struct Repeater {
    wire: &'static [u8],
    at: usize,
    max_read: usize,
}

impl AsyncRead for Repeater {
    fn poll_read(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let rest = &self.wire[self.at..];
        let len = rest.len().min(self.max_read).min(buf.remaining());
        buf.put_slice(&rest[..len]);
        self.at = if len < rest.len() { self.at + len } else { 0 };
        Poll::Ready(Ok(()))
    }
}

fn decode<S, F, E>(traffic: Traffic, mut stream: S) -> Timed
where
    S: Stream<Item = Result<F, E>> + Unpin + 'static,
    F: AsRef<[u8]>,
    E: Debug,
{
    let Traffic { size, count, .. } = traffic;
    Timed::new(move |repeats| {
        let mut cx = Context::from_waker(noop_waker_ref());
        for _ in 0..repeats as usize * count {
            let Poll::Ready(Some(frame)) = Pin::new(&mut stream).poll_next(&mut cx) else {
                panic!("the stream stopped");
            };
            let frame = frame.unwrap();
            let bytes = black_box(frame.as_ref());
            assert!(bytes.len() == size && bytes[0] == b'x' && bytes[size - 1] == b'x');
        }
    })
}

/// Sends frames with the sink's own back-pressure.
fn encode<S>(traffic: Traffic, mut sink: S, wire: fn(&mut S) -> &mut Vec<u8>) -> Timed
where
    S: for<'a> Sink<&'a [u8], Error = io::Error> + Unpin + 'static,
{
    let payload = vec![b'x'; traffic.size];
    Timed::new(move |repeats| {
        let mut cx = Context::from_waker(noop_waker_ref());
        for _ in 0..repeats {
            wire(&mut sink).clear();
            for _ in 0..traffic.count {
                assert!(Pin::new(&mut sink).poll_ready(&mut cx).is_ready());
                Pin::new(&mut sink).start_send(black_box(&payload)).unwrap();
            }
            assert!(Pin::new(&mut sink).poll_flush(&mut cx).is_ready());
            assert_eq!(wire(&mut sink).len(), traffic.wire.len());
        }
    })
}

/// Copies each frame between two buffers that stay in the processor's caches, if they fit.
fn copy(traffic: Traffic) -> Timed {
    let frame = &traffic.wire[..traffic.frame_len()];
    let mut target = frame.to_vec();
    Timed::new(move |repeats| {
        for _ in 0..repeats as usize * traffic.count {
            black_box(&mut target[..]).copy_from_slice(black_box(frame));
        }
    })
}

/// Runs `$body` with `$stack` and `$codec` as each contender, in the order of `Row::contenders`.
macro_rules! contenders {
    ($type:ident, $traffic:ident, |$stack:ident, $codec:ident| $body:expr) => {
        [
            contenders!(@one ours, ours::$type::new(), $stack, $codec, $body),
            contenders!(@one ours, Adapter::new(theirs::$type::new()), $stack, $codec, $body),
            contenders!(@one theirs, theirs::$type::new(), $stack, $codec, $body),
            copy($traffic),
        ]
    };
    (@one $module:ident, $new:expr, $stack:ident, $codec:ident, $body:expr) => {{
        use $module as $stack;
        let $codec = $new;
        $body
    }};
}

macro_rules! decoders {
    ($type:ident, $traffic:ident, $max_read:expr) => {
        contenders!($type, $traffic, |stack, codec| {
            let peer = Repeater {
                wire: $traffic.wire,
                at: 0,
                max_read: $max_read,
            };
            decode($traffic, stack::FramedRead::new(peer, codec))
        })
    };
}

struct Work {
    name: &'static str,
    sizes: &'static [usize],
    traffic: fn(usize) -> Traffic,
    contenders: fn(Traffic) -> [Timed; 4],
}

const WORK: [Work; 4] = [
    Work {
        name: "Decode lines",
        sizes: &[16, 128, 4 << 10, 64 << 10, 1 << 20],
        traffic: Traffic::lines,
        contenders: |traffic| decoders!(LinesCodec, traffic, usize::MAX),
    },
    Work {
        name: "Decode length-delimited",
        sizes: &SIZES,
        traffic: Traffic::length_delimited,
        contenders: |traffic| decoders!(LengthDelimitedCodec, traffic, usize::MAX),
    },
    Work {
        name: "Decode length-delimited, one to a read",
        sizes: &[16, 128, 4 << 10],
        traffic: Traffic::length_delimited,
        contenders: |traffic| decoders!(LengthDelimitedCodec, traffic, traffic.frame_len()),
    },
    Work {
        name: "Encode length-delimited",
        sizes: &SIZES,
        traffic: Traffic::length_delimited,
        contenders: |traffic| {
            contenders!(LengthDelimitedCodec, traffic, |stack, codec| {
                let sink = stack::FramedWrite::new(Vec::new(), codec);
                encode(traffic, sink, stack::FramedWrite::get_mut)
            })
        },
    },
];

struct Row {
    name: &'static str,
    traffic: Traffic,
    /// The built-in codec, the adapter, tokio-util, and one copy.
    contenders: [Timed; 4],
}

impl Row {
    fn print(&self) {
        let for_a_frame = |timed: &Timed| timed.nanoseconds() / self.traffic.count as f64;
        let [built_in, adapter, tokio_util, copy] = self.contenders.each_ref().map(for_a_frame);
        println!(
            "| {} | {} | {} | {} | {:.2} | {} | {} | {:.2} |",
            self.name,
            show_size(self.traffic.size),
            show_time(tokio_util),
            show_time(built_in),
            tokio_util / built_in,
            show_time(copy),
            show_time(adapter),
            (tokio_util + copy) / adapter,
        );
    }
}

fn main() {
    let mut work = Vec::from(WORK);
    Options::parse(&[]).select(&mut work, |work| work.name);

    let mut rows = Vec::new();
    for work in work {
        rows.extend(work.sizes.iter().map(|&size| {
            let traffic = (work.traffic)(size);
            Row {
                name: work.name,
                traffic,
                contenders: (work.contenders)(traffic),
            }
        }));
    }
    for _ in 0..ROUNDS {
        let contenders = rows.iter_mut().flat_map(|row| &mut row.contenders);
        contenders.for_each(Timed::take_turn);
    }

    println!(
        "| Work | Frame | tokio-util, ns | Built-in, ns | Speed-up | One copy, ns | `Adapter`, ns \
         | Speed-up over tokio-util and one copy |"
    );
    println!("|{}", " --- |".repeat(8));
    rows.iter().for_each(Row::print);
}
