//! `copy` and `copy_bidirectional`.

use std::future::Future;
use std::pin::Pin;
use std::task::{ready, Context, Poll};
use std::{fmt, io};

use tokio::io::{AsyncRead, AsyncWrite};

use super::transfer::Transfer;
use crate::Pool;

/// Copies all that `reader` gives to `writer`, and returns how many bytes that was, like
/// [`tokio::io::copy`].
///
/// The writer is flushed whenever the reader pauses, and at the end. It is not shut down. Reads
/// grow from 8 to 256 KiB while both ends keep up, and no block is held while the reader pauses.
///
/// ```
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> std::io::Result<()> {
/// let (mut reader, mut writer) = (&b"hello"[..], Vec::new());
/// assert_eq!(pooled_bytes::io::copy(&mut reader, &mut writer).await?, 5);
/// assert_eq!(writer, b"hello");
/// # Ok(()) }
/// ```
///
/// # Errors
///
/// The first error of either end, except that an interrupted read or write is tried again.
/// [`WriteZero`](io::ErrorKind::WriteZero) if the writer takes nothing, and
/// [`OutOfMemory`](io::ErrorKind::OutOfMemory) if no block can ever be had.
///
/// # Cancel safety
///
/// Dropping the future, like an error, loses what it has read and not yet written.
pub fn copy<'a, R, W>(reader: &'a mut R, writer: &'a mut W) -> CopyFuture<'a, R, W>
where
    R: AsyncRead + Unpin + ?Sized,
    W: AsyncWrite + Unpin + ?Sized,
{
    CopyFuture {
        reader,
        writer,
        transfer: Transfer::adaptive(),
    }
}

/// Copies from `a` to `b` and from `b` to `a` at once, and returns the two counts in that order,
/// like [`tokio::io::copy_bidirectional`].
///
/// Each direction is a [`copy`]. When one end has no more to send, the other is shut down for
/// writing and the opposite direction goes on. The future is done when both have ended.
///
/// ```
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> std::io::Result<()> {
/// let mut client = tokio::io::join(&b"ping"[..], Vec::new());
/// let mut server = tokio::io::join(&b"pong!"[..], Vec::new());
/// let counts = pooled_bytes::io::copy_bidirectional(&mut client, &mut server).await?;
/// assert_eq!(counts, (4, 5));
/// assert_eq!(client.writer(), b"pong!");
/// # Ok(()) }
/// ```
///
/// # Errors
///
/// As for [`copy`], or that of a shutdown. An error in one direction ends both.
///
/// # Cancel safety
///
/// Dropping the future, like an error, loses what it has read and not yet written.
pub fn copy_bidirectional<'a, A, B>(a: &'a mut A, b: &'a mut B) -> CopyBidirectionalFuture<'a, A, B>
where
    A: AsyncRead + AsyncWrite + Unpin + ?Sized,
    B: AsyncRead + AsyncWrite + Unpin + ?Sized,
{
    CopyBidirectionalFuture::new(a, b, Transfer::adaptive(), Transfer::adaptive())
}

/// Like [`copy_bidirectional`], with reads of a fixed size in each direction. It too holds no
/// block while it is idle.
///
/// # Errors
///
/// As for [`copy_bidirectional`].
///
/// # Panics
///
/// If either size is 0.
#[track_caller]
pub fn copy_bidirectional_with_sizes<'a, A, B>(
    a: &'a mut A,
    b: &'a mut B,
    a_to_b_buf_size: usize,
    b_to_a_buf_size: usize,
) -> CopyBidirectionalFuture<'a, A, B>
where
    A: AsyncRead + AsyncWrite + Unpin + ?Sized,
    B: AsyncRead + AsyncWrite + Unpin + ?Sized,
{
    let sizes = [a_to_b_buf_size, b_to_a_buf_size];
    assert!(
        !sizes.contains(&0),
        "both buffer sizes must be greater than 0, got {sizes:?}"
    );
    let [a_to_b, b_to_a] = sizes.map(Transfer::with_capacity);
    CopyBidirectionalFuture::new(a, b, a_to_b, b_to_a)
}

/// The future of [`copy`].
#[must_use = "a future does nothing until it is polled"]
pub struct CopyFuture<'a, R: ?Sized, W: ?Sized> {
    reader: &'a mut R,
    writer: &'a mut W,
    transfer: Transfer,
}

impl<R: ?Sized, W: ?Sized> CopyFuture<'_, R, W> {
    /// Takes blocks from `pool` from now on.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let (mut upload, mut file) = (&b"hello"[..], Vec::new());
    /// let uploads = pooled_bytes::Pool::builder().memory_limit(64 << 20).build()?;
    /// pooled_bytes::io::copy(&mut upload, &mut file).with_pool(uploads.clone()).await?;
    /// # Ok(()) }
    /// ```
    pub fn with_pool(mut self, pool: Pool) -> Self {
        self.transfer.set_pool(pool);
        self
    }
}

impl<R, W> Future for CopyFuture<'_, R, W>
where
    R: AsyncRead + Unpin + ?Sized,
    W: AsyncWrite + Unpin + ?Sized,
{
    type Output = io::Result<u64>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.get_mut();
        let (reader, writer) = (Pin::new(&mut *this.reader), Pin::new(&mut *this.writer));
        let outcome = ready!(this.transfer.poll_copy(cx, reader, writer));
        Poll::Ready(outcome.inspect_err(|_| this.transfer.abandon()))
    }
}

impl<R: ?Sized, W: ?Sized> fmt::Debug for CopyFuture<'_, R, W> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CopyFuture").finish_non_exhaustive()
    }
}

/// The future of [`copy_bidirectional`] and [`copy_bidirectional_with_sizes`].
#[must_use = "a future does nothing until it is polled"]
pub struct CopyBidirectionalFuture<'a, A: ?Sized, B: ?Sized> {
    a: &'a mut A,
    b: &'a mut B,
    a_to_b: Transfer,
    b_to_a: Transfer,
    /// The directions take turns to go first, or a busy one would use up every budget.
    a_goes_first: bool,
}

impl<'a, A: ?Sized, B: ?Sized> CopyBidirectionalFuture<'a, A, B> {
    fn new(a: &'a mut A, b: &'a mut B, a_to_b: Transfer, b_to_a: Transfer) -> Self {
        Self {
            a,
            b,
            a_to_b,
            b_to_a,
            a_goes_first: true,
        }
    }

    /// Takes the blocks for both directions from `pool` from now on.
    pub fn with_pool(mut self, pool: Pool) -> Self {
        self.a_to_b.set_pool(pool.clone());
        self.b_to_a.set_pool(pool);
        self
    }
}

impl<A, B> CopyBidirectionalFuture<'_, A, B>
where
    A: AsyncRead + AsyncWrite + Unpin + ?Sized,
    B: AsyncRead + AsyncWrite + Unpin + ?Sized,
{
    fn poll_both(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<(u64, u64)>> {
        let (mut a_to_b, mut b_to_a) = (Poll::Pending, Poll::Pending);
        let order = [self.a_goes_first, !self.a_goes_first];
        self.a_goes_first = !self.a_goes_first;
        for from_a in order {
            let (a, b) = (Pin::new(&mut *self.a), Pin::new(&mut *self.b));
            if from_a {
                a_to_b = self.a_to_b.poll_copy_and_shut_down(cx, a, b)?;
            } else {
                b_to_a = self.b_to_a.poll_copy_and_shut_down(cx, b, a)?;
            }
        }
        Poll::Ready(Ok((ready!(a_to_b), ready!(b_to_a))))
    }
}

impl<A, B> Future for CopyBidirectionalFuture<'_, A, B>
where
    A: AsyncRead + AsyncWrite + Unpin + ?Sized,
    B: AsyncRead + AsyncWrite + Unpin + ?Sized,
{
    type Output = io::Result<(u64, u64)>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.get_mut();
        let outcome = ready!(this.poll_both(cx));
        if outcome.is_err() {
            this.a_to_b.abandon();
            this.b_to_a.abandon();
        }
        Poll::Ready(outcome)
    }
}

impl<A: ?Sized, B: ?Sized> fmt::Debug for CopyBidirectionalFuture<'_, A, B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CopyBidirectionalFuture")
            .finish_non_exhaustive()
    }
}
