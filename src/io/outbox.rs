//! A writer's buffer: taken for the first byte, grown with the batch, and given back once sent.

use std::io::{self, ErrorKind};
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Buf;
use tokio::io::AsyncWrite;

use super::{BASE_SIZE, LARGE_SIZE};
use crate::intake::{shrink_unsent, StreamBlock, StreamBlocks};
use crate::{Pool, PooledByteBuf};

/// The smallest block that a batch starts in.
const MIN_BLOCK: usize = 512;

/// Passes on a writer's answer to `offered` bytes, if it is progress and possible.
#[inline]
pub(super) fn check_write(taken: usize, offered: usize) -> io::Result<usize> {
    #[cold]
    fn refusal(taken: usize, offered: usize) -> io::Error {
        let kind = match taken {
            0 => ErrorKind::WriteZero,
            _ => ErrorKind::InvalidData,
        };
        io::Error::new(kind, format!("the writer took {taken} of {offered} bytes"))
    }
    if taken == 0 || taken > offered {
        return Err(refusal(taken, offered));
    }
    Ok(taken)
}

/// Why a batch is being sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Cause {
    /// The next write does not fit.
    Overflow,
    Flush,
}

/// The bytes that have been accepted and not yet written to the transport.
#[derive(Debug)]
pub(super) struct Outbox {
    /// It has a block only if it has bytes.
    buf: PooledByteBuf,
    /// Present while `buf` takes memory from a pool with a limit.
    counted: Option<StreamBlock>,
    blocks: StreamBlocks,
    pool: Pool,
    /// How much may be held. It moves from `base_size` to `max_size`, which may be the same.
    batch_size: usize,
    base_size: usize,
    max_size: usize,
    /// The block that the next batch starts in: a guess from the last one.
    first_block: usize,
    /// How much of this batch the transport has taken. That makes no room until it has taken the
    /// rest, or a slow receiver would cause a move for each write.
    sent: usize,
    /// Whether the transport has returned `Pending` and taken nothing since.
    stalled: bool,
}

// Like tokio's buffers. No writer is called while this is half changed.
impl UnwindSafe for Outbox {}
impl RefUnwindSafe for Outbox {}

impl Outbox {
    pub(super) fn adaptive() -> Self {
        Self::between(BASE_SIZE, LARGE_SIZE)
    }

    pub(super) fn with_capacity(capacity: usize) -> Self {
        Self::between(capacity, capacity)
    }

    fn between(base_size: usize, max_size: usize) -> Self {
        Self {
            buf: PooledByteBuf::new(),
            counted: None,
            blocks: StreamBlocks::of(Pool::global()),
            pool: Pool::global().clone(),
            batch_size: base_size,
            base_size,
            max_size,
            first_block: MIN_BLOCK,
            sent: 0,
            stalled: false,
        }
    }

    /// If `pool` has no room, the bytes stay where they are until they are sent.
    pub(super) fn set_pool(&mut self, pool: Pool) {
        self.blocks = StreamBlocks::of(&pool);
        self.pool = pool;
        if !self.buf.is_empty() {
            self.try_move_to(self.buf.len());
        }
    }

    #[inline]
    pub(super) fn unsent(&self) -> &[u8] {
        &self.buf
    }

    /// Whether a write of `len` bytes may join what is held.
    #[inline]
    pub(super) fn fits(&self, len: usize) -> bool {
        len <= self.batch_size.saturating_sub(self.sent + self.buf.len())
    }

    /// Whether a write of `len` bytes is better passed to the transport than copied.
    #[inline]
    pub(super) fn is_large(&self, len: usize) -> bool {
        len >= self.base_size
    }

    /// The fast path of a write: whether the present block has room for `len` bytes, and more.
    #[inline]
    pub(super) fn has_room(&self, len: usize) -> bool {
        len < self.buf.capacity() - self.buf.len()
    }

    /// Finds room for `len` bytes that [fit](Self::fits), unless the pool is full.
    #[inline(always)]
    pub(super) fn try_make_room(&mut self, len: usize) -> bool {
        let held = self.buf.len();
        if len <= self.buf.capacity() - held {
            return true;
        }
        let needed = held + len;
        let ample = needed.max(2 * held).max(self.first_block);
        self.try_move_to(ample.min(self.batch_size))
    }

    /// Appends bytes for which there is room.
    #[inline]
    pub(super) fn push(&mut self, bytes: &[u8]) {
        self.buf.extend_from_slice(bytes);
    }

    #[inline(always)]
    fn try_move_to(&mut self, capacity: usize) -> bool {
        let Ok(mut block) = self.pool.try_alloc(capacity) else {
            // The pool may still have room for less.
            self.first_block = MIN_BLOCK;
            return false;
        };
        if !self.buf.is_empty() {
            block.extend_from_slice(&self.buf);
        }
        self.buf = block;
        self.counted = self.blocks.count_one();
        true
    }

    /// Writes all that is held. What the transport does not take stays, also after an error.
    #[inline]
    pub(super) fn poll_send<W: AsyncWrite>(
        &mut self,
        cx: &mut Context<'_>,
        mut io: Pin<&mut W>,
        cause: Cause,
    ) -> Poll<io::Result<()>> {
        if self.buf.is_empty() {
            return Poll::Ready(Ok(()));
        }
        let (batch, was_stalled) = (self.sent + self.buf.len(), self.stalled);
        loop {
            let Poll::Ready(written) = io.as_mut().poll_write(cx, &self.buf) else {
                self.stall();
                return Poll::Pending;
            };
            match written.and_then(|taken| check_write(taken, self.buf.len())) {
                Ok(taken) if taken == self.buf.len() => break,
                Ok(taken) => {
                    self.buf.advance(taken);
                    self.sent += taken;
                    self.stalled = false;
                }
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => {
                    self.sent = 0;
                    return Poll::Ready(Err(error));
                }
            }
        }
        self.buf = PooledByteBuf::new();
        self.counted = None;
        self.sent = 0;
        self.stalled = false;
        self.size_next_batch(batch, cause, was_stalled);
        Poll::Ready(Ok(()))
    }

    #[inline]
    fn size_next_batch(&mut self, batch: usize, cause: Cause, was_stalled: bool) {
        if cause == Cause::Flush {
            // Room for a longer message. A tiny one must not pin more than it would in tokio's.
            self.first_block = (batch + batch / 2).clamp(MIN_BLOCK, BASE_SIZE);
        } else if !was_stalled && batch > self.batch_size / 2 {
            self.batch_size = self.batch_size.saturating_mul(2).min(self.largest_batch());
            self.first_block = self.batch_size;
        }
    }

    /// Keeps one writer from taking much of a small pool.
    fn largest_batch(&self) -> usize {
        let share = self.pool.memory_limit().map_or(usize::MAX, |it| it / 16);
        share.clamp(self.base_size, self.max_size)
    }

    /// The receiver may take its time: keeps little more than the unsent bytes, and collects fewer.
    #[cold]
    fn stall(&mut self) {
        // Only once, or a caller who writes between attempts would move the bytes back and forth.
        if !std::mem::replace(&mut self.stalled, true) {
            self.batch_size = (self.batch_size / 2).max(self.base_size);
            shrink_unsent(&mut self.buf);
        }
    }
}
