//! `BufReader`.

use std::io::{self, IoSlice, SeekFrom};
use std::pin::Pin;
use std::task::{ready, Context, Poll};
use std::{fmt, mem};

use pin_project_lite::pin_project;
use tokio::io::{AsyncBufRead, AsyncRead, AsyncSeek, AsyncWrite, ReadBuf};

use super::{BASE_SIZE, LARGE_SIZE};
use crate::intake::{ByteInbox, ReadSize};
use crate::Pool;

/// A block is left when this fraction of it is unread. A reader cannot tell when its caller will
/// be back, so it pays for these moves all the time, and they must copy little.
const SHRINK_AT_ONE_IN: usize = 8;
/// A block that is not worth leaving.
const SMALL_BLOCK: usize = 1024;

pin_project! {
    /// Serves small reads from large ones, like [`tokio::io::BufReader`], and holds no block once
    /// its bytes are consumed.
    ///
    /// Dropping it discards what it holds. Cancelling a read loses nothing.
    ///
    /// ```
    /// use tokio::io::AsyncBufReadExt;
    ///
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> std::io::Result<()> {
    /// # let socket = &b"one\ntwo\n"[..];
    /// let mut lines = pooled_bytes::io::BufReader::new(socket).lines();
    /// assert_eq!(lines.next_line().await?.as_deref(), Some("one"));
    /// # Ok(()) }
    /// ```
    pub struct BufReader<R> {
        #[pin]
        inner: R,
        state: State,
    }
}

struct State {
    inbox: ByteInbox,
    /// A read of this size or more goes past an empty buffer.
    large_read: usize,
    /// The block is left when no more than this is unread.
    shrink_at: usize,
    seek: Seek,
}

#[derive(Clone, Copy)]
enum Seek {
    Idle,
    /// The inner reader has not been told yet.
    Requested(SeekFrom),
    /// The inner reader is going back over the unread bytes, because it cannot be asked for that
    /// and for this offset in one `i64`.
    Rewinding(i64),
    Running,
}

impl State {
    #[inline]
    fn consume(&mut self, count: usize) {
        self.inbox.consume(count);
        if (1..=self.shrink_at).contains(&self.inbox.buffered().len()) {
            self.shrink();
        }
    }

    #[cold]
    fn shrink(&mut self) {
        self.inbox.shrink_to_unread();
        self.note_block();
        // If the pool had no smaller block, trying again at every call would be slow.
        self.shrink_at = self.shrink_at.min(self.inbox.buffered().len() / 2);
    }

    #[inline]
    fn note_block(&mut self) {
        self.shrink_at = match self.inbox.buffered().block_size() {
            ..=SMALL_BLOCK => 0,
            block => block / SHRINK_AT_ONE_IN,
        };
    }

    #[inline]
    fn poll_fill<R: AsyncRead>(
        &mut self,
        cx: &mut Context<'_>,
        reader: Pin<&mut R>,
    ) -> Poll<io::Result<&[u8]>> {
        if self.inbox.buffered().is_empty() {
            ready!(self.poll_refill(cx, reader))?;
        }
        Poll::Ready(Ok(self.inbox.buffered()))
    }

    #[inline(never)]
    fn poll_refill<R: AsyncRead>(
        &mut self,
        cx: &mut Context<'_>,
        reader: Pin<&mut R>,
    ) -> Poll<io::Result<()>> {
        ready!(self.inbox.poll_unread(cx, reader))?;
        self.note_block();
        Poll::Ready(Ok(()))
    }

    /// After a seek. A caller who jumps about should not pay for long reads that it throws away.
    fn discard(&mut self) {
        self.inbox.consume(usize::MAX);
        self.inbox.lower_read_size(0);
    }
}

impl<R: AsyncRead> BufReader<R> {
    /// A reader that asks `inner` for 8 KiB at first, and for up to 64 KiB while it gives as much.
    pub fn new(inner: R) -> Self {
        let read_size = ReadSize::between(BASE_SIZE, BASE_SIZE, LARGE_SIZE);
        Self::with_sizes(inner, read_size, BASE_SIZE)
    }

    /// A reader that asks `inner` for `capacity` bytes at a time, or for a sixteenth of its
    /// pool's limit if that is less.
    ///
    /// # Panics
    ///
    /// If `capacity` is 0.
    #[track_caller]
    pub fn with_capacity(capacity: usize, inner: R) -> Self {
        assert!(capacity > 0, "capacity must be greater than zero");
        Self::with_sizes(inner, ReadSize::fixed(capacity), capacity)
    }

    fn with_sizes(inner: R, read_size: ReadSize, large_read: usize) -> Self {
        let state = State {
            inbox: ByteInbox::new(read_size),
            large_read,
            shrink_at: 0,
            seek: Seek::Idle,
        };
        Self { inner, state }
    }
}

impl<R> BufReader<R> {
    /// Takes blocks from `pool` from now on.
    ///
    /// ```
    /// # let socket = tokio::io::empty();
    /// let clients = pooled_bytes::Pool::builder().memory_limit(64 << 20).build()?;
    /// let reader = pooled_bytes::io::BufReader::new(socket).with_pool(clients.clone());
    /// # Ok::<(), pooled_bytes::ConfigError>(())
    /// ```
    #[must_use]
    pub fn with_pool(mut self, pool: Pool) -> Self {
        self.state.inbox.set_pool(pool);
        self
    }

    /// The inner reader.
    pub fn get_ref(&self) -> &R {
        &self.inner
    }

    /// The inner reader. What is read from it comes after the buffered bytes.
    pub fn get_mut(&mut self) -> &mut R {
        &mut self.inner
    }

    /// Like [`get_mut`](Self::get_mut), pinned.
    pub fn get_pin_mut(self: Pin<&mut Self>) -> Pin<&mut R> {
        self.project().inner
    }

    /// Returns the inner reader, and discards the buffered bytes.
    pub fn into_inner(self) -> R {
        self.inner
    }

    /// The bytes that have been taken from the inner reader and not consumed. This does not read.
    pub fn buffer(&self) -> &[u8] {
        self.state.inbox.unread()
    }

    /// The same buffer around `inner`, and the reader that it replaces.
    pub(super) fn replace_inner<T>(self, inner: T) -> (BufReader<T>, R) {
        let state = self.state;
        (BufReader { inner, state }, self.inner)
    }
}

impl<R: AsyncRead> AsyncRead for BufReader<R> {
    #[inline]
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let this = self.project();
        if buf.remaining() >= this.state.large_read && this.state.inbox.unread().is_empty() {
            return this.inner.poll_read(cx, buf);
        }
        let unread = ready!(this.state.poll_fill(cx, this.inner))?;
        let count = unread.len().min(buf.remaining());
        buf.put_slice(&unread[..count]);
        this.state.consume(count);
        Poll::Ready(Ok(()))
    }
}

impl<R: AsyncRead> AsyncBufRead for BufReader<R> {
    #[inline]
    fn poll_fill_buf(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<&[u8]>> {
        let this = self.project();
        this.state.poll_fill(cx, this.inner)
    }

    #[inline]
    fn consume(self: Pin<&mut Self>, amt: usize) {
        self.project().state.consume(amt);
    }
}

/// [`SeekFrom::Current`] counts from the next byte that this reader would give. A seek that
/// succeeds discards the buffer, so the inner reader is then at the position returned.
impl<R: AsyncRead + AsyncSeek> AsyncSeek for BufReader<R> {
    fn start_seek(self: Pin<&mut Self>, position: SeekFrom) -> io::Result<()> {
        self.project().state.seek = Seek::Requested(position);
        Ok(())
    }

    fn poll_complete(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<u64>> {
        let this = self.project();
        let (state, mut inner) = (this.state, this.inner);
        loop {
            // An error leaves no seek behind.
            match mem::replace(&mut state.seek, Seek::Idle) {
                Seek::Idle => return inner.poll_complete(cx),
                Seek::Requested(position) => {
                    // No buffer is longer than `isize::MAX`.
                    let unread = state.inbox.unread().len() as i64;
                    let (position, next) = match position {
                        SeekFrom::Current(offset) => match offset.checked_sub(unread) {
                            Some(both) => (SeekFrom::Current(both), Seek::Running),
                            None => (SeekFrom::Current(-unread), Seek::Rewinding(offset)),
                        },
                        absolute => (absolute, Seek::Running),
                    };
                    inner.as_mut().start_seek(position)?;
                    state.seek = next;
                }
                started @ (Seek::Rewinding(_) | Seek::Running) => {
                    let Poll::Ready(position) = inner.as_mut().poll_complete(cx)? else {
                        state.seek = started;
                        return Poll::Pending;
                    };
                    state.discard();
                    let Seek::Rewinding(offset) = started else {
                        return Poll::Ready(Ok(position));
                    };
                    state.seek = Seek::Requested(SeekFrom::Current(offset));
                }
            }
        }
    }
}

impl<R: AsyncRead + AsyncWrite> AsyncWrite for BufReader<R> {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.project().inner.poll_write(cx, buf)
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.project().inner.poll_write_vectored(cx, bufs)
    }

    fn is_write_vectored(&self) -> bool {
        self.inner.is_write_vectored()
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.project().inner.poll_flush(cx)
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.project().inner.poll_shutdown(cx)
    }
}

impl<R: fmt::Debug> fmt::Debug for BufReader<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("BufReader")
            .field("reader", &self.inner)
            .field("buffered", &self.buffer().len())
            .finish_non_exhaustive()
    }
}
