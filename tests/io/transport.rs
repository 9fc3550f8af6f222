//! A transport that stalls and fails at given places in its bytes.
//!
//! What happens depends on the place and not on the number of calls, so two readers or writers
//! meet the same events whatever the sizes of their buffers.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, IoSlice, SeekFrom};
use std::pin::Pin;
use std::task::{ready, Context, Poll};

use quickcheck::Gen;
use tokio::io::{AsyncRead, AsyncSeek, AsyncWrite, ReadBuf};

use crate::support::random::{noise, Draw};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Event {
    /// The read or write that reaches this place ends there.
    Short,
    /// `Pending`, with a wake-up.
    Stall,
    /// `Pending` until the test removes the event.
    Block,
    Fail(ErrorKind),
    /// The end of the input for now, or a write that takes nothing.
    Zero,
}

pub const HARMLESS: &[Event] = &[Event::Short, Event::Stall];
pub const HARMFUL: &[Event] = &[
    Event::Fail(ErrorKind::Interrupted),
    Event::Fail(ErrorKind::ConnectionReset),
    Event::Zero,
];

/// Events in one direction, each at a count of bytes.
#[derive(Clone, Debug, Default)]
pub struct Script {
    pub events: VecDeque<(usize, Event)>,
    pub passed: usize,
}

impl Script {
    pub fn of(events: impl IntoIterator<Item = (usize, Event)>) -> Self {
        Self {
            events: events.into_iter().collect(),
            passed: 0,
        }
    }

    /// Harmless events all through `len` bytes, and up to two of `faults`.
    pub fn random(rng: &mut Gen, len: usize, faults: &[Event]) -> Self {
        let mut events = Vec::new();
        for (kinds, count) in [(HARMLESS, rng.size_up_to(200) - 1), (faults, rng.below(3))] {
            for _ in 0..if kinds.is_empty() { 0 } else { count } {
                events.push((rng.below(len + 1), kinds[rng.below(kinds.len())]));
            }
        }
        events.sort_by_key(|&(at, _)| at);
        Self::of(events)
    }

    /// How many of `wanted` bytes pass now.
    fn pass(&mut self, cx: &mut Context<'_>, mut wanted: usize) -> Poll<io::Result<usize>> {
        while let Some(&(at, event)) = self.events.front() {
            if at > self.passed {
                wanted = wanted.min(at - self.passed);
                break;
            }
            if event != Event::Block {
                self.events.pop_front();
            }
            match event {
                Event::Short => {}
                Event::Stall => return stall(cx),
                Event::Block => return Poll::Pending,
                Event::Fail(kind) => return Poll::Ready(Err(kind.into())),
                Event::Zero => return Poll::Ready(Ok(0)),
            }
        }
        self.passed += wanted;
        Poll::Ready(Ok(wanted))
    }
}

fn stall<T>(cx: &mut Context<'_>) -> Poll<T> {
    cx.waker().wake_by_ref();
    Poll::Pending
}

/// A completed call other than a read or a write, with the length of the output at the time.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Call {
    Flush(usize),
    Shutdown(usize),
    Seek(SeekFrom, usize),
}

#[derive(Clone, Debug, Default)]
pub struct Transport {
    pub input: &'static [u8],
    /// The place in `input`. Seeking moves it.
    pub position: usize,
    pub reads: Script,
    /// The room that each read offered.
    pub offered: Vec<usize>,
    pub output: Vec<u8>,
    pub writes: Script,
    /// How much each write took.
    pub taken: Vec<usize>,
    pub vectored: bool,
    pub calls: Vec<Call>,
    /// Whether each flush, shutdown and seek stalls once.
    pub hesitant: bool,
    pub hesitated: bool,
    pub seeking: Option<SeekFrom>,
}

impl Transport {
    pub fn giving(input: &'static [u8], reads: impl IntoIterator<Item = (usize, Event)>) -> Self {
        Self {
            input,
            reads: Script::of(reads),
            ..Self::default()
        }
    }

    pub fn taking(writes: impl IntoIterator<Item = (usize, Event)>) -> Self {
        Self {
            writes: Script::of(writes),
            ..Self::default()
        }
    }

    /// Gives `len` bytes, and has events for as many to be written.
    pub fn random(
        rng: &mut Gen,
        len: usize,
        read_faults: &[Event],
        write_faults: &[Event],
    ) -> Self {
        Self {
            input: noise(rng.below(1 << 16), len),
            reads: Script::random(rng, len, read_faults),
            writes: Script::random(rng, len, write_faults),
            vectored: rng.below(2) == 0,
            hesitant: rng.below(2) == 0,
            ..Self::default()
        }
    }

    fn hesitate(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        self.hesitated = self.hesitant && !self.hesitated;
        if self.hesitated {
            return stall(cx);
        }
        Poll::Ready(())
    }

    fn record(&mut self, cx: &mut Context<'_>, call: fn(usize) -> Call) -> Poll<io::Result<()>> {
        ready!(self.hesitate(cx));
        self.calls.push(call(self.output.len()));
        Poll::Ready(Ok(()))
    }
}

impl AsyncRead for Transport {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        assert!(buf.remaining() > 0, "a read with no room");
        let rest = self.input.get(self.position..).unwrap_or_default();
        let len = ready!(self.reads.pass(cx, rest.len().min(buf.remaining())))?;
        self.offered.push(buf.remaining());
        self.position += len;
        buf.put_slice(&rest[..len]);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Transport {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(buf)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        assert!(
            self.vectored || bufs.len() == 1,
            "an unwanted vectored write"
        );
        let wanted = bufs.iter().map(|buf| buf.len()).sum();
        let len = ready!(self.writes.pass(cx, wanted))?;
        let end = self.output.len() + len;
        for buf in bufs {
            let part = buf.len().min(end - self.output.len());
            self.output.extend_from_slice(&buf[..part]);
        }
        self.taken.push(len);
        Poll::Ready(Ok(len))
    }

    fn is_write_vectored(&self) -> bool {
        self.vectored
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.record(cx, Call::Flush)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.record(cx, Call::Shutdown)
    }
}

impl AsyncSeek for Transport {
    fn start_seek(mut self: Pin<&mut Self>, target: SeekFrom) -> io::Result<()> {
        assert!(self.seeking.replace(target).is_none(), "two seeks at once");
        Ok(())
    }

    fn poll_complete(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<u64>> {
        if let Some(target) = self.seeking {
            ready!(self.hesitate(cx));
            self.seeking = None;
            let written = self.output.len();
            self.calls.push(Call::Seek(target, written));
            let position = match target {
                SeekFrom::Start(at) => Some(at),
                SeekFrom::Current(by) => (self.position as u64).checked_add_signed(by),
                SeekFrom::End(by) => (self.input.len() as u64).checked_add_signed(by),
            };
            self.position = position.ok_or(ErrorKind::InvalidInput)? as usize;
        }
        Poll::Ready(Ok(self.position as u64))
    }
}
