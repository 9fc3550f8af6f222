//! Scripted transports, and polling by hand.

use std::collections::VecDeque;
use std::fmt::Debug;
use std::io;
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};

use bytes::{Buf, Bytes};
use futures_util::task::noop_waker_ref;
use futures_util::{Stream, StreamExt};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

pub const KIB: usize = 1024;
pub const MIB: usize = 1024 * KIB;

#[derive(Clone, Debug)]
pub enum Event {
    Data(Bytes),
    Stall,
    Eof,
    Reset,
}

pub fn data(bytes: impl AsRef<[u8]>) -> Event {
    Event::Data(Bytes::copy_from_slice(bytes.as_ref()))
}

/// The other end of a connection. When its script runs out, it stalls.
#[derive(Clone, Debug, Default)]
pub struct Peer {
    pub script: VecDeque<Event>,
    /// The room that each read had.
    pub offers: Vec<usize>,
    pub written: Vec<u8>,
    /// How many more bytes it takes before a write stalls, if it ever does.
    pub window: Option<usize>,
    pub flushes: usize,
    pub shut_down: bool,
}

impl Peer {
    pub fn new(script: impl IntoIterator<Item = Event>) -> Self {
        Self {
            script: script.into_iter().collect(),
            ..Self::default()
        }
    }

    pub fn send(&mut self, bytes: impl AsRef<[u8]>) {
        self.script.push_back(data(bytes));
    }

    /// Bytes that it has sent and that nobody has read.
    pub fn unread(&self) -> usize {
        let len = |event: &Event| match event {
            Event::Data(bytes) => bytes.len(),
            _ => 0,
        };
        self.script.iter().map(len).sum()
    }
}

impl AsyncRead for Peer {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        assert!(buf.remaining() > 0, "a read with no room looks like EOF");
        self.offers.push(buf.remaining());
        match self.script.pop_front().unwrap_or(Event::Stall) {
            Event::Data(mut bytes) => {
                let len = bytes.len().min(buf.remaining());
                buf.put_slice(&bytes[..len]);
                bytes.advance(len);
                if !bytes.is_empty() {
                    self.script.push_front(Event::Data(bytes));
                }
                Poll::Ready(Ok(()))
            }
            Event::Stall => {
                if !self.script.is_empty() {
                    cx.waker().wake_by_ref();
                }
                Poll::Pending
            }
            Event::Eof => Poll::Ready(Ok(())),
            Event::Reset => Poll::Ready(Err(io::ErrorKind::ConnectionReset.into())),
        }
    }
}

impl AsyncWrite for Peer {
    fn poll_write(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let len = bytes.len().min(self.window.unwrap_or(usize::MAX));
        if len == 0 {
            return Poll::Pending;
        }
        self.window = self.window.map(|window| window - len);
        self.written.extend_from_slice(&bytes[..len]);
        Poll::Ready(Ok(len))
    }

    fn poll_flush(mut self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.flushes += 1;
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.shut_down = true;
        Poll::Ready(Ok(()))
    }
}

pub fn poll<S: Stream + Unpin>(stream: &mut S) -> Poll<Option<S::Item>> {
    stream.poll_next_unpin(&mut Context::from_waker(noop_waker_ref()))
}

#[track_caller]
pub fn ready<T, E: Debug>(stream: &mut (impl Stream<Item = Result<T, E>> + Unpin)) -> T {
    match poll(stream) {
        Poll::Ready(Some(frame)) => frame.unwrap(),
        Poll::Ready(None) => panic!("the stream ended"),
        Poll::Pending => panic!("the stream is waiting"),
    }
}

/// Finishes a future that has no reason to wait.
#[track_caller]
pub fn now<F: std::future::Future>(future: F) -> F::Output {
    futures_util::FutureExt::now_or_never(future).expect("the future is waiting")
}

/// What one poll gave, in a form that compares across the two stacks.
pub fn describe<T: Debug, E: Debug>(polled: Poll<Option<Result<T, E>>>) -> String {
    match polled {
        Poll::Ready(Some(Ok(frame))) => format!("{frame:?}"),
        Poll::Ready(Some(Err(error))) => format!("error {error:?}"),
        Poll::Ready(None) => "end".into(),
        Poll::Pending => "pending".into(),
    }
}

/// Records whether a task was woken.
#[derive(Default)]
pub struct Alarm(AtomicBool);

impl Alarm {
    pub fn poll<S: Stream + Unpin>(self: &Arc<Self>, stream: &mut S) -> Poll<Option<S::Item>> {
        self.0.store(false, Ordering::SeqCst);
        stream.poll_next_unpin(&mut Context::from_waker(&Waker::from(self.clone())))
    }

    pub fn rang(&self) -> bool {
        self.0.load(Ordering::SeqCst)
    }
}

impl Wake for Alarm {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Ordering::SeqCst);
    }
}

pub fn pattern(len: usize) -> Vec<u8> {
    let mut bytes = b"abcdefghijklmnopqrstuvw".repeat(len / 23 + 1);
    bytes.truncate(len);
    bytes
}

/// A frame of `pattern(len)` for the default `LengthDelimitedCodec`.
pub fn framed(len: usize) -> Vec<u8> {
    [&(len as u32).to_be_bytes(), &pattern(len)[..]].concat()
}

/// Seeded choices.
pub struct Dice(quickcheck::Gen);

impl Dice {
    pub fn new(seed: u64) -> Self {
        Self(quickcheck::Gen::from_size_and_seed(1, seed))
    }

    pub fn below(&mut self, bound: usize) -> usize {
        // quickcheck favours the extremes of an integer type, but is even among a slice's elements.
        let digit = |_| self.pick(&[0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15]);
        (0..6).map(digit).fold(0, |sum, digit| sum * 16 + digit) % bound
    }

    pub fn pick<T: Copy>(&mut self, options: &[T]) -> T {
        *self.0.choose(options).unwrap()
    }

    /// `wire` in pieces of random length, with stalls between some.
    pub fn cut(&mut self, mut wire: &[u8]) -> Vec<Event> {
        let longest = self.pick(&[1, 3, 40, 3000, 100_000]).max(wire.len() / 200);
        let mut script = Vec::new();
        while !wire.is_empty() {
            let (piece, rest) = wire.split_at(wire.len().min(1 + self.below(longest)));
            script.push(data(piece));
            script.extend((self.below(3) == 0).then_some(Event::Stall));
            wire = rest;
        }
        script
    }
}
