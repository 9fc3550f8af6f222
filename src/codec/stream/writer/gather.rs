//! Writing a queue that has linked payloads.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{ready, Context, Poll};

use bytes::Buf;
use tokio::io::AsyncWrite;

use crate::codec::WriteQueue;

/// The slices in one write. `IOV_MAX` is 1,024 on Linux, macOS and the BSDs; where it is lower than
/// this, the standard library's sockets take only that many.
const MAX_SLICES: usize = 256;
/// Most writes have no more, and need not set up a long array.
const FEW_SLICES: usize = 8;

/// A transport that takes one slice at a time is offered at least this much, if there is as much.
/// It is a full TLS record, and OpenSSL fails if the retry of a record is shorter.
const MIN_WRITE: usize = 16 << 10;
/// Whole pieces are joined up to this length, at which the copy costs about one system call.
const MAX_JOINED: usize = 64 << 10;

/// Writes until `queue` has nothing linked. Some of its buffer may be left.
pub(super) fn poll_write_linked<T: AsyncWrite>(
    queue: &mut WriteQueue,
    cx: &mut Context<'_>,
    mut io: Pin<&mut T>,
) -> Poll<io::Result<()>> {
    while let Some(linked) = &queue.linked {
        let io = io.as_mut();
        ready!(if !io.is_write_vectored() {
            poll_write_joined(queue, cx, io)
        } else if linked.chunks().nth(FEW_SLICES - 1).is_none() {
            poll_write_slices::<_, FEW_SLICES>(queue, cx, io)
        } else {
            poll_write_slices::<_, MAX_SLICES>(queue, cx, io)
        })?;
    }
    Poll::Ready(Ok(()))
}

fn poll_write_slices<T: AsyncWrite, const SLICES: usize>(
    queue: &mut WriteQueue,
    cx: &mut Context<'_>,
    io: Pin<&mut T>,
) -> Poll<io::Result<()>> {
    let mut slices = [IoSlice::new(&[]); SLICES];
    let mut count = 0;
    for (slot, chunk) in slices.iter_mut().zip(queue.chunks()) {
        *slot = IoSlice::new(chunk);
        count += 1;
    }
    let written = progress(ready!(io.poll_write_vectored(cx, &slices[..count])))?;
    queue.advance(written);
    Poll::Ready(Ok(()))
}

/// Writes a long piece from where it is, and short ones from a copy that joins them.
///
/// The copy does not outlive the call, so that a slow peer holds only links.
fn poll_write_joined<T: AsyncWrite>(
    queue: &mut WriteQueue,
    cx: &mut Context<'_>,
    mut io: Pin<&mut T>,
) -> Poll<io::Result<()>> {
    let first = queue.chunks().next().unwrap_or_default();
    if first.len() < MIN_WRITE.min(queue.len()) {
        let (mut joined, len) = (queue.empty_buffer(), joined_len(queue));
        // At a hard limit the pieces go one by one, which frees memory.
        if joined.reserve_or_refuse(len).is_ok() {
            for chunk in queue.chunks() {
                joined.extend_from_slice(&chunk[..chunk.len().min(len - joined.len())]);
                if joined.len() == len {
                    break;
                }
            }
            while !joined.is_empty() {
                let written = progress(ready!(io.as_mut().poll_write(cx, &joined)))?;
                joined.advance(written);
                queue.advance(written);
            }
            return Poll::Ready(Ok(()));
        }
    }
    let written = progress(ready!(io.poll_write(cx, first)))?;
    queue.advance(written);
    Poll::Ready(Ok(()))
}

fn joined_len(queue: &WriteQueue) -> usize {
    let ends = queue.chunks().scan(0, |end, chunk| {
        *end += chunk.len();
        Some(*end)
    });
    let whole_pieces = ends.take_while(|&end| end <= MAX_JOINED).last();
    whole_pieces.unwrap_or(0).max(MIN_WRITE).min(queue.len())
}

/// The bytes that a write took. Taking none is an error.
#[inline]
pub(super) fn progress(outcome: io::Result<usize>) -> io::Result<usize> {
    match outcome {
        Ok(0) => Err(write_zero()),
        outcome => outcome,
    }
}

#[cold]
fn write_zero() -> io::Error {
    io::Error::new(
        io::ErrorKind::WriteZero,
        "failed to write frame to transport",
    )
}
