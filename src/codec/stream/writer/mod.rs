//! The write buffer: taken for the first frame, and given back once it is flushed.

mod gather;

use std::io;
use std::pin::Pin;
use std::task::{ready, Context, Poll};

use bytes::Buf;
use tokio::io::AsyncWrite;

use crate::codec::write_queue::MIN_START;
use crate::codec::{Encoder, WriteQueue};
use crate::{Pool, PooledByteBuf};

/// The largest size that a write buffer starts with.
const MAX_START: usize = 64 * 1024;

/// Which of an encoder's methods a sink calls.
#[derive(Clone, Copy, Debug)]
pub(super) enum Mode {
    Plain,
    Vectored,
}

/// The writing half of a framed stream.
///
/// It never waits for memory. Its task often holds the frames that fill the pool, and drops them
/// only once they are written.
#[derive(Debug)]
pub(super) struct Writer {
    pub(super) queue: WriteQueue,
    pub(super) boundary: usize,
    pub(super) mode: Mode,
    /// The most that the buffer held before it was last given back, up to `MAX_START`.
    last_batch: u32,
}

impl Writer {
    pub(super) fn new(pool: Pool, buffer: PooledByteBuf, boundary: usize, mode: Mode) -> Self {
        Self {
            queue: WriteQueue {
                linked: None,
                buffer: if buffer.is_empty() {
                    PooledByteBuf::new()
                } else {
                    buffer
                },
                pool,
            },
            boundary,
            mode,
            last_batch: 0,
        }
    }

    /// If `pool` has no room for the buffered bytes, they stay where they are until they are
    /// written.
    pub(super) fn set_pool(&mut self, pool: Pool) {
        let buffer = &mut self.queue.buffer;
        if buffer.is_empty() {
            self.release();
        } else if let Ok(mut moved) = pool.try_alloc(buffer.len()) {
            moved.extend_from_slice(buffer);
            *buffer = moved;
        }
        self.queue.pool = pool;
    }

    #[inline]
    pub(super) fn poll_ready<T: AsyncWrite>(
        &mut self,
        cx: &mut Context<'_>,
        io: Pin<&mut T>,
    ) -> Poll<io::Result<()>> {
        if self.queue.len() < self.boundary {
            return Poll::Ready(Ok(()));
        }
        self.poll_flush(cx, io)
    }

    #[inline]
    pub(super) fn encode<I, E: Encoder<I>>(
        &mut self,
        encoder: &mut E,
        item: I,
    ) -> Result<(), E::Error> {
        if self.queue.buffer.capacity() == 0 {
            self.take_buffer()?;
        }
        let outcome = match self.mode {
            Mode::Plain => encoder.encode(item, &mut self.queue.buffer),
            Mode::Vectored => encoder.encode_vectored(item, &mut self.queue),
        };
        if self.queue.buffer.is_empty() {
            self.release();
        }
        outcome
    }

    #[inline]
    fn take_buffer(&mut self) -> io::Result<()> {
        let guess = MIN_START.max(std::mem::take(&mut self.last_batch) as usize);
        match self.queue.pool.alloc_cached(guess) {
            Some(buffer) => self.queue.buffer = buffer,
            None => self.take_uncached_buffer(guess)?,
        }
        Ok(())
    }

    /// A full pool with a hard limit gives an error here, before an encoder's first `put` can
    /// panic.
    #[cold]
    fn take_uncached_buffer(&mut self, guess: usize) -> io::Result<()> {
        match self.queue.pool.try_alloc(guess) {
            Ok(buffer) => self.queue.buffer = buffer,
            Err(_) => self.queue.buffer_mut().reserve_or_refuse(MIN_START)?,
        }
        Ok(())
    }

    /// All the unwritten bytes, in a buffer that grows in this stream's pool.
    pub(super) fn expose(&mut self) -> &mut PooledByteBuf {
        self.queue.unlink();
        self.queue.buffer_mut()
    }

    #[inline]
    fn release(&mut self) {
        self.queue.buffer = PooledByteBuf::new();
    }

    #[inline]
    pub(super) fn poll_flush<T: AsyncWrite>(
        &mut self,
        cx: &mut Context<'_>,
        mut io: Pin<&mut T>,
    ) -> Poll<io::Result<()>> {
        let batch = self.queue.buffer.len().min(MAX_START);
        self.last_batch = self.last_batch.max(batch as u32);
        if self.queue.linked.is_some() {
            ready!(gather::poll_write_linked(&mut self.queue, cx, io.as_mut()))?;
        }
        let buffer = &mut self.queue.buffer;
        while !buffer.is_empty() {
            let written = gather::progress(ready!(io.as_mut().poll_write(cx, buffer)))?;
            if written == buffer.len() {
                break;
            }
            buffer.advance(written);
        }
        self.release();
        io.poll_flush(cx)
    }

    pub(super) fn poll_close<T: AsyncWrite>(
        &mut self,
        cx: &mut Context<'_>,
        mut io: Pin<&mut T>,
    ) -> Poll<io::Result<()>> {
        ready!(self.poll_flush(cx, io.as_mut()))?;
        io.poll_shutdown(cx)
    }
}
