//! One direction of a copy.

use std::io::{self, ErrorKind};
use std::mem::{self, MaybeUninit};
use std::pin::Pin;
use std::task::{ready, Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::task::coop;

use super::outbox::check_write;
use super::BASE_SIZE;
use crate::intake::{ByteInbox, ReadSize};
use crate::Pool;

/// Larger reads save next to no CPU.
const MAX_READ: usize = 256 * 1024;
/// More than the kernel's buffers hold, so a receiver that has taken this much is really reading.
const PROVEN_FAST: u64 = 8 << 20;
/// The largest read until then, which is what a receiver that never reads can pin.
const MAX_EARLY_READ: usize = 32 * 1024;
/// A read is at most this fraction of what the receiver takes between stalls.
const READS_PER_BURST: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Stage {
    Copying,
    /// The reader has ended, and the rest is being written and flushed.
    Draining,
    ShuttingDown,
    Done,
}

#[derive(Debug)]
pub(super) struct Transfer {
    inbox: ByteInbox,
    stage: Stage,
    /// Whether anything has been written since the last flush.
    unflushed: bool,
    /// How far to read ahead of a writer that stalls.
    read_ahead: usize,
    receiver: Receiver,
}

impl Transfer {
    pub(super) fn adaptive() -> Self {
        let read_size = ReadSize::between(BASE_SIZE, BASE_SIZE, MAX_READ);
        Self::new(read_size, BASE_SIZE)
    }

    pub(super) fn with_capacity(capacity: usize) -> Self {
        Self::new(ReadSize::fixed(capacity), capacity)
    }

    fn new(read_size: ReadSize, read_ahead: usize) -> Self {
        Self {
            inbox: ByteInbox::new(read_size),
            stage: Stage::Copying,
            unflushed: false,
            read_ahead,
            receiver: Receiver::new(),
        }
    }

    pub(super) fn set_pool(&mut self, pool: Pool) {
        self.inbox.set_pool(pool);
    }

    /// Drops what has not been written. A future that has failed may be kept for a long time.
    pub(super) fn abandon(&mut self) {
        self.inbox.consume(usize::MAX);
    }

    /// Like [`poll_copy`](Self::poll_copy), and then shuts the writer down.
    pub(super) fn poll_copy_and_shut_down<R, W>(
        &mut self,
        cx: &mut Context<'_>,
        reader: Pin<&mut R>,
        mut writer: Pin<&mut W>,
    ) -> Poll<io::Result<u64>>
    where
        R: AsyncRead + ?Sized,
        W: AsyncWrite + ?Sized,
    {
        if matches!(self.stage, Stage::Copying | Stage::Draining) {
            ready!(self.poll_copy(cx, reader, writer.as_mut()))?;
            self.stage = Stage::ShuttingDown;
        }
        if self.stage == Stage::ShuttingDown {
            ready!(writer.poll_shutdown(cx))?;
            self.stage = Stage::Done;
        }
        Poll::Ready(Ok(self.receiver.total))
    }

    /// Copies until the reader ends, flushes, and returns how many bytes that was.
    pub(super) fn poll_copy<R, W>(
        &mut self,
        cx: &mut Context<'_>,
        mut reader: Pin<&mut R>,
        mut writer: Pin<&mut W>,
    ) -> Poll<io::Result<u64>>
    where
        R: AsyncRead + ?Sized,
        W: AsyncWrite + ?Sized,
    {
        let mut stack = [MaybeUninit::uninit(); BASE_SIZE];
        loop {
            if self.stage == Stage::Draining && self.inbox.unread().is_empty() {
                ready!(writer.poll_flush(cx))?;
                return Poll::Ready(Ok(self.receiver.total));
            }

            // Most small reads find nothing or are written at once, and so need no block.
            let size = self.inbox.own_read_size();
            let room = size.and_then(|size| stack.get_mut(..size));
            let mut on_stack = room.map(ReadBuf::uninit);
            let read = match &mut on_stack {
                Some(buf) => reader.as_mut().poll_read(cx, buf).map_ok(|()| buf.filled()),
                None => (self.inbox).poll_unread(cx, reader.as_mut()),
            };
            let bytes = match read {
                Poll::Ready(Ok([])) => {
                    self.stage = Stage::Draining;
                    ready!(poll_spend_budget(cx, 0));
                    continue;
                }
                Poll::Ready(Ok(bytes)) => bytes,
                Poll::Ready(Err(error)) => {
                    ready!(poll_retry(cx, error))?;
                    continue;
                }
                Poll::Pending => {
                    // The peer may send no more until it has seen what a buffered writer holds.
                    if self.unflushed {
                        ready!(writer.poll_flush(cx))?;
                        self.unflushed = false;
                    }
                    return Poll::Pending;
                }
            };

            let offered = bytes.len();
            let written = writer.as_mut().poll_write(cx, bytes);
            let taken = match written {
                Poll::Ready(Ok(taken)) => check_write(taken, offered)?,
                _ => 0,
            };
            match &on_stack {
                Some(buf) => self.inbox.finish_own_read(buf.filled(), taken)?,
                None => self.inbox.consume(taken),
            }
            match written {
                Poll::Ready(Ok(_)) => {
                    self.record_write(taken, offered);
                    ready!(poll_spend_budget(cx, taken));
                }
                Poll::Ready(Err(error)) => ready!(poll_retry(cx, error))?,
                Poll::Pending => return self.poll_stalled(cx, reader).map(Err),
            }
        }
    }

    #[inline]
    fn record_write(&mut self, taken: usize, offered: usize) {
        self.unflushed = true;
        self.receiver.took(taken, offered);
        self.inbox.lower_read_size(self.receiver.read_limit());
    }

    /// The writer has returned `Pending`. This is ready only if the reader fails meanwhile.
    #[cold]
    fn poll_stalled<R: AsyncRead + ?Sized>(
        &mut self,
        cx: &mut Context<'_>,
        mut reader: Pin<&mut R>,
    ) -> Poll<io::Error> {
        // A writer that has only run out of budget says nothing about its receiver.
        drop(ready!(coop::poll_proceed(cx)));
        self.receiver.stalled();

        // As with tokio's, a peer can finish a short write before the other starts to read.
        while self.stage == Stage::Copying {
            match self.inbox.poll_top_up(cx, reader.as_mut(), self.read_ahead) {
                None | Some(Poll::Pending) => break,
                Some(Poll::Ready(Ok(0))) => self.stage = Stage::Draining,
                Some(Poll::Ready(Ok(_))) => {}
                Some(Poll::Ready(Err(error))) => {
                    if let Err(error) = ready!(poll_retry(cx, error)) {
                        return Poll::Ready(error);
                    }
                }
            }
        }
        self.inbox.shrink_to_unread();
        Poll::Pending
    }
}

/// Passes on any error but an interruption.
#[cold]
fn poll_retry(cx: &mut Context<'_>, error: io::Error) -> Poll<io::Result<()>> {
    match error.kind() {
        ErrorKind::Interrupted => poll_spend_budget(cx, 0).map(Ok),
        _ => Poll::Ready(Err(error)),
    }
}

/// Pays for moving `len` bytes from the task's budget, and yields if that runs out. The price
/// grows with the length, so that large blocks do not keep other tasks waiting for longer.
#[inline]
fn poll_spend_budget(cx: &mut Context<'_>, len: usize) -> Poll<()> {
    for _ in 0..len.div_ceil(BASE_SIZE).max(1) {
        ready!(coop::poll_proceed(cx)).made_progress();
    }
    Poll::Ready(())
}

/// How the writer takes bytes. What is read and not taken stays in memory for as long as the
/// receiver likes, so only a fast one gets large reads.
#[derive(Debug)]
struct Receiver {
    total: u64,
    /// Bytes taken since the last stall.
    burst: usize,
    /// The length of the last burst that ended with a partial write.
    last_burst: usize,
    last_write_was_partial: bool,
}

impl Receiver {
    fn new() -> Self {
        Self {
            total: 0,
            burst: 0,
            last_burst: usize::MAX,
            last_write_was_partial: false,
        }
    }

    #[inline]
    fn took(&mut self, len: usize, offered: usize) {
        self.last_write_was_partial = len < offered;
        self.total += len as u64;
        self.burst = self.burst.saturating_add(len);
    }

    fn stalled(&mut self) {
        let burst = mem::take(&mut self.burst);
        // A file stalls after every write, however long, and that says nothing against long ones.
        if mem::take(&mut self.last_write_was_partial) {
            self.last_burst = burst;
        }
    }

    #[inline]
    fn read_limit(&self) -> usize {
        let most = match self.total {
            ..PROVEN_FAST => MAX_EARLY_READ,
            _ => MAX_READ,
        };
        let limit = most.min(self.burst.max(self.last_burst) / READS_PER_BURST);
        // A power of two, so that the thread's cache serves few sizes.
        1 << limit.max(1).ilog2()
    }
}
