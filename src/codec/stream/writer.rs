//! The write buffer: taken for the first frame, and given back once it is flushed.

use std::io;
use std::pin::Pin;
use std::task::{ready, Context, Poll};

use bytes::Buf;
use tokio::io::AsyncWrite;

use super::{empty_in, rehome};
use crate::codec::Encoder;
use crate::{Pool, PooledByteBuf};

/// Bounds on the size that a write buffer starts with.
const MIN_START: usize = 256;
const MAX_START: usize = 64 * 1024;

/// The writing half of a framed stream.
///
/// It never waits for memory. Its task often holds the frames that fill the pool, and drops them
/// only once they are written.
#[derive(Debug)]
pub(super) struct Writer {
    pub(super) buf: PooledByteBuf,
    pub(super) boundary: usize,
    pub(super) pool: Pool,
    /// The most that the buffer held before it was last given back.
    last_batch: usize,
}

impl Writer {
    pub(super) fn new(pool: Pool, buf: PooledByteBuf, boundary: usize) -> Self {
        Self {
            buf: if buf.is_empty() {
                PooledByteBuf::new()
            } else {
                buf
            },
            boundary,
            pool,
            last_batch: 0,
        }
    }

    pub(super) fn set_pool(&mut self, pool: Pool) {
        rehome(&mut self.buf, &pool);
        self.pool = pool;
    }

    #[inline]
    pub(super) fn poll_ready<T: AsyncWrite>(
        &mut self,
        cx: &mut Context<'_>,
        io: Pin<&mut T>,
    ) -> Poll<io::Result<()>> {
        if self.buf.len() < self.boundary {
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
        if self.buf.capacity() == 0 {
            self.take_buffer()?;
        }
        let outcome = encoder.encode(item, &mut self.buf);
        if self.buf.is_empty() {
            self.release();
        }
        outcome
    }

    /// A full pool with a hard limit gives an error here, before an encoder's first `put` can
    /// panic.
    #[inline]
    fn take_buffer(&mut self) -> io::Result<()> {
        let guess = std::mem::take(&mut self.last_batch).clamp(MIN_START, MAX_START);
        match self.pool.try_alloc(guess) {
            Ok(buf) => self.buf = buf,
            Err(_) => self.expose().reserve_or_refuse(MIN_START)?,
        }
        Ok(())
    }

    /// The buffer, such that it grows in this stream's pool.
    pub(super) fn expose(&mut self) -> &mut PooledByteBuf {
        if self.buf.capacity() == 0 {
            self.buf = empty_in(&self.pool);
        }
        &mut self.buf
    }

    #[inline]
    fn release(&mut self) {
        self.buf = PooledByteBuf::new();
    }

    pub(super) fn poll_flush<T: AsyncWrite>(
        &mut self,
        cx: &mut Context<'_>,
        mut io: Pin<&mut T>,
    ) -> Poll<io::Result<()>> {
        self.last_batch = self.last_batch.max(self.buf.len());
        while !self.buf.is_empty() {
            match ready!(io.as_mut().poll_write(cx, &self.buf))? {
                0 => return Poll::Ready(Err(write_zero())),
                written => self.buf.advance(written),
            }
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

#[cold]
fn write_zero() -> io::Error {
    io::Error::new(
        io::ErrorKind::WriteZero,
        "failed to write frame to transport",
    )
}
