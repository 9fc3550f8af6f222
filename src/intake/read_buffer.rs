//! The read buffer for a loop of the user's own.

use std::task::{Context, Poll};
use std::{fmt, io, mem};

use bytes::BufMut;

use super::inbox::Inbox;
use super::read_size::ReadSize;
use crate::{AllocError, Pool, PooledByteBuf};

/// A buffer to read into that holds no memory while it is empty and waiting, and that waits at its
/// pool's limit. It is what a framed stream reads into, for code that has its own read loop.
///
/// Parse from [`buffer_mut`](Self::buffer_mut), and fill when that is not enough. There is no need
/// to `reserve`: the room follows the traffic.
///
/// ```
/// # #[cfg(any(feature = "codec", feature = "io"))]
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> std::io::Result<()> {
/// # let mut socket = &b"one\ntwo\n"[..];
/// let mut input = pooled_bytes::ReadBuffer::new();
/// let mut lines = Vec::new();
/// while input.fill(&mut socket).await? > 0 {
///     let buf = input.buffer_mut();
///     while let Some(end) = buf.iter().position(|&byte| byte == b'\n') {
///         lines.push(buf.split_to(end + 1));
///     }
/// }
/// assert_eq!(lines, ["one\n", "two\n"]);
/// # Ok(()) }
/// # #[cfg(not(any(feature = "codec", feature = "io")))]
/// # fn main() {}
/// ```
pub struct ReadBuffer {
    inbox: Inbox,
}

impl ReadBuffer {
    /// An empty buffer on the global pool. It takes no memory yet.
    pub fn new() -> Self {
        Self {
            inbox: Inbox::new(Pool::global().clone(), ReadSize::default()),
        }
    }

    /// Takes memory from `pool` from now on.
    #[must_use]
    pub fn with_pool(mut self, pool: Pool) -> Self {
        self.inbox.set_pool(pool);
        self
    }

    /// The bytes that have been filled in and not consumed.
    pub fn buffer(&self) -> &PooledByteBuf {
        self.inbox.buffered()
    }

    /// The same bytes, to consume or change. A fill may move them, and spare capacity does not last.
    ///
    /// Call this before a fill, not after one that is pending: only a fill tells the pool that the
    /// bytes wait for a peer.
    pub fn buffer_mut(&mut self) -> &mut PooledByteBuf {
        self.inbox.reported_mut();
        self.inbox.trim();
        &mut self.inbox.buf
    }

    /// All that was taken from the reader and not consumed, also by a fill that is still waiting.
    ///
    /// # Errors
    ///
    /// If a fill has given those bytes up at the pool's limit.
    pub fn into_inner(mut self) -> Result<PooledByteBuf, AllocError> {
        let buf = mem::take(self.inbox.expose());
        self.inbox.failure().map_or(Ok(buf), Err)
    }

    /// Appends what one read brings, and returns how many bytes that was: 0 at the end of the
    /// stream. Dropping the future loses nothing.
    ///
    /// # Errors
    ///
    /// As for [`poll_fill_with`](Self::poll_fill_with).
    #[cfg(any(feature = "codec", feature = "io"))]
    pub async fn fill<R>(&mut self, reader: &mut R) -> io::Result<usize>
    where
        R: tokio::io::AsyncRead + Unpin + ?Sized,
    {
        std::future::poll_fn(|cx| self.poll_fill(cx, std::pin::Pin::new(reader))).await
    }

    /// [`fill`](Self::fill), for a `poll` function.
    ///
    /// # Errors
    ///
    /// As for [`poll_fill_with`](Self::poll_fill_with).
    #[cfg(any(feature = "codec", feature = "io"))]
    pub fn poll_fill<R: tokio::io::AsyncRead + ?Sized>(
        &mut self,
        cx: &mut Context<'_>,
        reader: std::pin::Pin<&mut R>,
    ) -> Poll<io::Result<usize>> {
        self.poll_fill_with(cx, super::inbox::read_once(reader))
    }

    /// Fills from any kind of reader, on any runtime, and returns how many bytes came.
    ///
    /// `read` is called at most once, with room that is one chunk and never empty. It puts bytes
    /// there only if it returns `Ready(Ok(()))`, and puts none at the end of the stream.
    ///
    /// ```
    /// use std::task::{Context, Poll};
    ///
    /// # let mut cx = Context::from_waker(futures_util::task::noop_waker_ref());
    /// let mut input = pooled_bytes::ReadBuffer::new();
    /// let filled = input.poll_fill_with(&mut cx, |_cx, room| {
    ///     room.put_u8(b'!');
    ///     Poll::Ready(Ok(()))
    /// });
    /// assert!(matches!(filled, Poll::Ready(Ok(1))));
    /// assert_eq!(input.buffer(), "!");
    /// ```
    ///
    /// # Errors
    ///
    /// The reader's error, which loses nothing. Or [`OutOfMemory`](io::ErrorKind::OutOfMemory)
    /// around an [`AllocError`], if the unconsumed bytes are given up at the pool's limit.
    /// Every later fill then fails too.
    pub fn poll_fill_with<F>(&mut self, cx: &mut Context<'_>, read: F) -> Poll<io::Result<usize>>
    where
        F: FnOnce(&mut Context<'_>, &mut dyn BufMut) -> Poll<io::Result<()>>,
    {
        if !self.inbox.buf.is_empty() {
            self.inbox.trim();
        }
        let filled = self.inbox.poll_fill(cx, 0, read);
        match filled {
            Poll::Ready(Ok(0) | Err(_)) => self.inbox.park(cx),
            Poll::Ready(Ok(received)) => self.inbox.fit_short_read(received),
            Poll::Pending => {}
        }
        filled.map_err(Into::into)
    }
}

impl Default for ReadBuffer {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for ReadBuffer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ReadBuffer")
            .field("pool", self.inbox.pool())
            .finish_non_exhaustive()
    }
}
