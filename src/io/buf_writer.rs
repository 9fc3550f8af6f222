//! `BufWriter`.

use std::fmt;
use std::io::{self, IoSlice, SeekFrom};
use std::pin::Pin;
use std::task::{ready, Context, Poll};

use pin_project_lite::pin_project;
use tokio::io::{AsyncBufRead, AsyncRead, AsyncSeek, AsyncWrite, ReadBuf};

use super::outbox::{Cause, Outbox};
use crate::Pool;

pin_project! {
    /// Collects small writes into large ones, like [`tokio::io::BufWriter`], and holds no block
    /// once they are sent.
    ///
    /// Dropping it discards what it holds, so flush it first. It never waits for memory: while
    /// its pool is full, writes go straight to the inner writer.
    ///
    /// ```
    /// use tokio::io::AsyncWriteExt;
    ///
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> std::io::Result<()> {
    /// let mut writer = pooled_bytes::io::BufWriter::new(Vec::new());
    /// writer.write_all(b"hello").await?;
    /// assert_eq!(writer.buffer(), b"hello");
    /// writer.flush().await?;
    /// assert_eq!(writer.into_inner(), b"hello");
    /// # Ok(()) }
    /// ```
    pub struct BufWriter<W> {
        #[pin]
        inner: W,
        outbox: Outbox,
        // A seek that has been asked for, and that waits for the buffer to be sent.
        seek: Option<SeekFrom>,
    }
}

impl<W: AsyncWrite> BufWriter<W> {
    /// A writer that collects 8 KiB at first, and up to 64 KiB while `inner` keeps up.
    pub fn new(inner: W) -> Self {
        Self::with_outbox(inner, Outbox::adaptive())
    }

    /// A writer that collects up to `cap` bytes.
    pub fn with_capacity(cap: usize, inner: W) -> Self {
        Self::with_outbox(inner, Outbox::with_capacity(cap))
    }

    fn with_outbox(inner: W, outbox: Outbox) -> Self {
        Self {
            inner,
            outbox,
            seek: None,
        }
    }
}

impl<W> BufWriter<W> {
    /// Takes blocks from `pool` from now on.
    #[must_use]
    pub fn with_pool(mut self, pool: Pool) -> Self {
        self.set_pool(pool);
        self
    }

    /// The inner writer.
    pub fn get_ref(&self) -> &W {
        &self.inner
    }

    /// The inner writer. What is written to it overtakes the buffered bytes.
    pub fn get_mut(&mut self) -> &mut W {
        &mut self.inner
    }

    /// Like [`get_mut`](Self::get_mut), pinned.
    pub fn get_pin_mut(self: Pin<&mut Self>) -> Pin<&mut W> {
        self.project().inner
    }

    /// Returns the inner writer, and discards the buffered bytes.
    pub fn into_inner(self) -> W {
        self.inner
    }

    /// The bytes that the inner writer has not taken yet.
    pub fn buffer(&self) -> &[u8] {
        self.outbox.unsent()
    }

    pub(super) fn set_pool(&mut self, pool: Pool) {
        self.outbox.set_pool(pool);
    }

    /// The same buffer around `inner`, and the writer that it replaces.
    pub(super) fn replace_inner<T>(self, inner: T) -> (BufWriter<T>, W) {
        let (outbox, seek) = (self.outbox, self.seek);
        let writer = BufWriter {
            inner,
            outbox,
            seek,
        };
        (writer, self.inner)
    }
}

impl<W: AsyncWrite> BufWriter<W> {
    /// Returns whether the buffer now has room for `len` bytes. If not it is empty, and they go
    /// to the inner writer.
    fn poll_make_room(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        len: usize,
    ) -> Poll<io::Result<bool>> {
        let this = self.project();
        let (outbox, mut inner) = (this.outbox, this.inner);
        if outbox.is_large(len) {
            return outbox.poll_send(cx, inner, Cause::Flush).map_ok(|()| false);
        }
        if !outbox.fits(len) {
            ready!(outbox.poll_send(cx, inner.as_mut(), Cause::Overflow))?;
        }
        if outbox.try_make_room(len) {
            return Poll::Ready(Ok(true));
        }
        ready!(outbox.poll_send(cx, inner, Cause::Flush))?;
        Poll::Ready(Ok(outbox.try_make_room(len)))
    }

    #[inline(never)]
    fn poll_write_slowly(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        if !ready!(self.as_mut().poll_make_room(cx, buf.len()))? {
            return self.project().inner.poll_write(cx, buf);
        }
        self.project().outbox.push(buf);
        Poll::Ready(Ok(buf.len()))
    }
}

impl<W: AsyncWrite> AsyncWrite for BufWriter<W> {
    #[inline]
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        if !self.outbox.has_room(buf.len()) {
            return self.poll_write_slowly(cx, buf);
        }
        self.project().outbox.push(buf);
        Poll::Ready(Ok(buf.len()))
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        if self.inner.is_write_vectored() {
            let lens = bufs.iter().map(|buf| buf.len());
            let total = lens.fold(0, usize::saturating_add);
            if !self.outbox.has_room(total) && !ready!(self.as_mut().poll_make_room(cx, total))? {
                return self.project().inner.poll_write_vectored(cx, bufs);
            }
            let outbox = self.project().outbox;
            bufs.iter().for_each(|buf| outbox.push(buf));
            return Poll::Ready(Ok(total));
        }

        // The inner writer would take one slice at a time, so gather as many as fit.
        let mut bufs = bufs.iter().skip_while(|buf| buf.is_empty());
        let Some(first) = bufs.next() else {
            return Poll::Ready(Ok(0));
        };
        let mut total = ready!(self.as_mut().poll_write(cx, first))?;
        let outbox = self.project().outbox;
        // Otherwise the first slice went straight through, and perhaps only in part.
        if !outbox.unsent().is_empty() {
            for buf in bufs {
                if !outbox.fits(buf.len()) || !outbox.try_make_room(buf.len()) {
                    break;
                }
                outbox.push(buf);
                total += buf.len();
            }
        }
        Poll::Ready(Ok(total))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut this = self.project();
        ready!(this.outbox.poll_send(cx, this.inner.as_mut(), Cause::Flush))?;
        this.inner.poll_flush(cx)
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut this = self.project();
        ready!(this.outbox.poll_send(cx, this.inner.as_mut(), Cause::Flush))?;
        this.inner.poll_shutdown(cx)
    }
}

/// The buffered bytes are written before the seek.
impl<W: AsyncWrite + AsyncSeek> AsyncSeek for BufWriter<W> {
    fn start_seek(self: Pin<&mut Self>, position: SeekFrom) -> io::Result<()> {
        *self.project().seek = Some(position);
        Ok(())
    }

    fn poll_complete(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<u64>> {
        let mut this = self.project();
        if let Some(position) = *this.seek {
            ready!(this.outbox.poll_send(cx, this.inner.as_mut(), Cause::Flush))?;
            // A file refuses to seek while a write or an earlier seek is under way.
            ready!(this.inner.as_mut().poll_complete(cx))?;
            *this.seek = None;
            this.inner.as_mut().start_seek(position)?;
        }
        this.inner.poll_complete(cx)
    }
}

impl<W: AsyncWrite + AsyncRead> AsyncRead for BufWriter<W> {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.project().inner.poll_read(cx, buf)
    }
}

impl<W: AsyncWrite + AsyncBufRead> AsyncBufRead for BufWriter<W> {
    fn poll_fill_buf(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<&[u8]>> {
        self.project().inner.poll_fill_buf(cx)
    }

    fn consume(self: Pin<&mut Self>, amt: usize) {
        self.project().inner.consume(amt);
    }
}

impl<W: fmt::Debug> fmt::Debug for BufWriter<W> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("BufWriter")
            .field("writer", &self.inner)
            .field("buffered", &self.buffer().len())
            .finish_non_exhaustive()
    }
}
