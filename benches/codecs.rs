//! Framed streams beside tokio-util's, and the cost of the adapter. The transport is memory, so the
//! figures hold no system calls. Each iteration moves about 4 MiB and checks its totals.

use std::fmt::Debug;
use std::pin::Pin;
use std::task::{Context, Poll};

use divan::counter::ItemsCount;
use divan::{black_box, Bencher};
use futures_util::task::noop_waker_ref;
use futures_util::{Sink, Stream};
use pooled_bytes::codec::{self as ours, Adapter};
use tokio_util::codec as theirs;

const TOTAL: usize = 4 << 20;

fn main() {
    divan::main();
}

/// Decodes `TOTAL / size` frames of `size` bytes, each between `header` and `trailer`.
fn decode<S, F, E>(
    bencher: Bencher,
    size: usize,
    (header, trailer): (&[u8], &[u8]),
    open: impl Fn(&'static [u8]) -> S,
) where
    S: Stream<Item = Result<F, E>> + Unpin,
    F: AsRef<[u8]>,
    E: Debug,
{
    let count = TOTAL / size;
    let frame = [header, &vec![b'x'; size], trailer].concat();
    let wire = &*frame.repeat(count).leak();
    let mut cx = Context::from_waker(noop_waker_ref());
    bencher.counter(ItemsCount::new(count)).bench_local(|| {
        let mut stream = open(black_box(wire));
        let mut seen = 0;
        while let Poll::Ready(Some(frame)) = Pin::new(&mut stream).poll_next(&mut cx) {
            let frame = frame.unwrap();
            let bytes = black_box(frame.as_ref());
            assert!(bytes.len() == size && bytes[0] == b'x' && bytes[size - 1] == b'x');
            seen += 1;
        }
        assert_eq!(seen, count);
    });
}

/// Sends `TOTAL / size` length-delimited frames, with the sink's own back-pressure.
fn encode<S>(bencher: Bencher, size: usize, open: impl Fn(Vec<u8>) -> S, close: fn(S) -> Vec<u8>)
where
    S: for<'a> Sink<&'a [u8], Error = std::io::Error> + Unpin,
{
    let count = TOTAL / size;
    let payload = vec![b'x'; size];
    let mut wire = Vec::new();
    let mut cx = Context::from_waker(noop_waker_ref());
    bencher.counter(ItemsCount::new(count)).bench_local(|| {
        wire.clear();
        let mut sink = open(std::mem::take(&mut wire));
        for _ in 0..count {
            assert!(Pin::new(&mut sink).poll_ready(&mut cx).is_ready());
            Pin::new(&mut sink).start_send(black_box(&payload)).unwrap();
        }
        assert!(Pin::new(&mut sink).poll_flush(&mut cx).is_ready());
        wire = close(sink);
        assert_eq!(wire.len(), count * (4 + size));
    });
}

/// One group of benchmarks: the same body on our codec, on theirs through the adapter, and on
/// theirs.
macro_rules! contenders {
    ($group:ident, $codec:ident, $sizes:expr, |$bencher:ident, $size:ident, $new:ident| $body:expr) => {
        mod $group {
            use super::*;
            contenders!(@one pooled_bytes, ours, ours::$codec::new(), $sizes, $bencher, $size, $new, $body);
            contenders!(@one adapter, ours, Adapter::new(theirs::$codec::new()), $sizes, $bencher, $size, $new, $body);
            contenders!(@one tokio_util, theirs, theirs::$codec::new(), $sizes, $bencher, $size, $new, $body);
        }
    };
    (@one $name:ident, $stack:ident, $codec:expr, $sizes:expr, $bencher:ident, $size:ident, $new:ident, $body:expr) => {
        #[divan::bench(args = $sizes, sample_count = 50)]
        fn $name($bencher: Bencher, $size: usize) {
            use $stack as stack;
            let $new = || $codec;
            $body
        }
    };
}

contenders!(
    decode_lines,
    LinesCodec,
    [16, 128, 4096],
    |bencher, size, codec| {
        decode(bencher, size, (b"", b"\r\n"), |wire| {
            stack::FramedRead::new(wire, codec())
        })
    }
);

contenders!(
    decode_frames,
    LengthDelimitedCodec,
    [16, 128, 4096, 65536, 1 << 20],
    |bencher, size, codec| {
        let header = (size as u32).to_be_bytes();
        decode(bencher, size, (&header, b""), |wire| {
            stack::FramedRead::new(wire, codec())
        })
    }
);

contenders!(
    encode_frames,
    LengthDelimitedCodec,
    [16, 128, 4096, 65536],
    |bencher, size, codec| {
        let open = |wire| stack::FramedWrite::new(wire, codec());
        encode(bencher, size, open, stack::FramedWrite::into_inner)
    }
);
