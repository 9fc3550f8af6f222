//! `ReaderStream`.

use std::pin::Pin;
use std::task::{ready, Context, Poll};
use std::{fmt, io};

use bytes::Bytes;
use futures_core::Stream;
use pin_project_lite::pin_project;
use tokio::io::AsyncRead;

use super::LARGE_SIZE;
use crate::intake::{ByteInbox, ReadSize};
use crate::Pool;

/// As in tokio-util.
const FIRST_READ: usize = 4096;

pin_project! {
    /// The bytes of a reader as a stream of chunks, like [`tokio_util::io::ReaderStream`].
    ///
    /// The stream itself holds no block. Each chunk has one of about its own size, which goes
    /// back to the pool when the chunk is dropped. After the reader's end or its first error, the
    /// reader is dropped and the stream yields only `None`. Cancelling a read loses nothing.
    ///
    /// ```
    /// use futures_util::StreamExt;
    ///
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> std::io::Result<()> {
    /// # let file = &b"hello"[..];
    /// let mut chunks = pooled_bytes::io::ReaderStream::new(file);
    /// assert_eq!(chunks.next().await.transpose()?.unwrap(), "hello");
    /// assert!(chunks.next().await.is_none());
    /// # Ok(()) }
    /// ```
    pub struct ReaderStream<R> {
        // `None` once the stream has ended.
        #[pin]
        reader: Option<R>,
        inbox: ByteInbox,
    }
}

impl<R: AsyncRead> ReaderStream<R> {
    /// A stream whose chunks have up to 4 KiB at first, and up to 64 KiB while `reader` gives as
    /// much.
    pub fn new(reader: R) -> Self {
        Self::with_read_size(reader, ReadSize::adaptive(FIRST_READ, LARGE_SIZE))
    }

    /// A stream whose chunks have up to `capacity` bytes. With 0 it is [`new`](Self::new).
    pub fn with_capacity(reader: R, capacity: usize) -> Self {
        match capacity {
            0 => Self::new(reader),
            _ => Self::with_read_size(reader, ReadSize::fixed(capacity)),
        }
    }

    fn with_read_size(reader: R, read_size: ReadSize) -> Self {
        Self {
            reader: Some(reader),
            inbox: ByteInbox::new(read_size),
        }
    }
}

impl<R> ReaderStream<R> {
    /// Takes blocks from `pool` from now on. At its limit the stream waits until memory is freed,
    /// or at most until its own chunks have been dropped if other streams hold that memory.
    #[must_use]
    pub fn with_pool(mut self, pool: Pool) -> Self {
        self.inbox.set_pool(pool);
        self
    }
}

impl<R: AsyncRead> Stream for ReaderStream<R> {
    type Item = io::Result<Bytes>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let mut this = self.project();
        let Some(reader) = this.reader.as_mut().as_pin_mut() else {
            return Poll::Ready(None);
        };
        let last = match ready!(this.inbox.poll_unread(cx, reader)) {
            Ok([]) => None,
            Ok(_) => return Poll::Ready(Some(Ok(this.inbox.take_chunk()))),
            Err(error) => Some(Err(error)),
        };
        this.reader.set(None);
        Poll::Ready(last)
    }
}

impl<R: fmt::Debug> fmt::Debug for ReaderStream<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ReaderStream")
            .field("reader", &self.reader)
            .finish_non_exhaustive()
    }
}
