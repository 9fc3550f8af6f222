//! The read buffer's memory: taken for a read, grown as bytes come, and cut back before a wait.

use std::pin::Pin;
use std::task::{ready, Context, Poll};
use std::{io, mem};

use bytes::BufMut;
use tokio::io::{AsyncRead, ReadBuf};
use tokio_util::io::poll_read_buf;

use super::read_size::{self, ReadSize};
use super::{empty_in, rehome};
use crate::buffer::Claim;
use crate::{AllocError, AllocErrorKind, Pool, PooledByteBuf};

/// Room after a frame of known length, so that the next header comes with the same read.
const LOOKAHEAD: usize = 64;
/// What a stream reads without a buffer, to learn whether it needs to wait for one.
const PROBE: usize = 2048;
/// A block above this size is given up as soon as most of it has been consumed.
const LARGE_BLOCK: usize = 2 * read_size::MAX;
/// From this length on, a copy costs more than passing the thread cache by.
const GROW_IN_PLACE_FROM: usize = read_size::MAX;
/// How many times larger a buffer gets at each step while a long frame pours in.
const LEAP: usize = 16;
/// Each byte received pays for this many of room ahead, and of copying to give that room back.
const CREDIT_PER_BYTE: usize = 4;
/// The copying that a frame may cause before it has paid for any.
const INITIAL_COPY_CREDIT: usize = 1 << 20;

pub(super) enum FillError {
    Transport(io::Error),
    /// Waiting cannot help. What had been received is gone.
    Memory(AllocError),
}

/// The bytes that have been received and not yet decoded: `buf`, then `spilled`.
#[derive(Debug)]
pub(super) struct Inbox {
    pub(super) buf: PooledByteBuf,
    /// Bytes kept on the heap while the pool is at its limit. Otherwise empty.
    spilled: Vec<u8>,
    /// The result of a read into `spilled` that the decoder has not been told about.
    probed: Option<usize>,
    claim: Claim,
    /// The size that `claim` is waiting for, or 0. Asking for another would give up its turn, and
    /// any answer that has come.
    queued_for: usize,
    /// Whether the user may have changed `buf` since the last read.
    pub(super) exposed: bool,
    read_size: ReadSize,
    /// Bytes received since the last wait.
    burst: usize,
    /// Bounds the copying in `park`. A decoder that reserves its whole frame at every call undoes
    /// that work each time, and would otherwise make a slow peer's frame cost quadratic time.
    copy_credit: usize,
    /// `trim` has work to do when no more than this is left in `buf`.
    trim_at: usize,
    /// How full the last large block got: a guess at the next long frame of unknown length.
    last_large_len: usize,
}

impl Inbox {
    pub(super) fn new(pool: Pool, buf: PooledByteBuf, first_read: usize) -> Self {
        let mut read_size = ReadSize::new(first_read);
        read_size.fit_to(pool.memory_limit());
        Self {
            buf: if buf.is_empty() {
                PooledByteBuf::new()
            } else {
                buf
            },
            spilled: Vec::new(),
            probed: None,
            claim: Claim::new(pool),
            queued_for: 0,
            exposed: false,
            read_size,
            burst: 0,
            copy_credit: INITIAL_COPY_CREDIT,
            trim_at: 0,
            last_large_len: 0,
        }
    }

    pub(super) fn buffered(&self) -> &PooledByteBuf {
        &self.buf
    }

    pub(super) fn pool(&self) -> &Pool {
        self.claim.pool()
    }

    pub(super) fn set_pool(&mut self, pool: Pool) {
        rehome(&mut self.buf, &pool);
        self.read_size.fit_to(pool.memory_limit());
        self.claim = Claim::new(pool);
        self.queued_for = 0;
    }

    /// All that has been received, for a caller who may do anything to it.
    pub(super) fn expose(&mut self) -> &mut PooledByteBuf {
        self.exposed = true;
        self.claim.set_half_read(0);
        if !self.spilled.is_empty() {
            self.claim.cancel();
            self.queued_for = 0;
            if !self.move_past_soft_limit() {
                // A hard limit, and a caller who can neither wait nor fail.
                self.move_into(Pool::new().alloc(self.len()));
            }
        } else if self.buf.capacity() == 0 {
            self.buf = empty_in(self.pool());
        }
        &mut self.buf
    }

    /// Reads once and returns how many bytes came. `awaited` is the length that the decoder needs
    /// the buffer to reach, or 0.
    pub(super) fn poll_fill<T: AsyncRead>(
        &mut self,
        cx: &mut Context<'_>,
        io: Pin<&mut T>,
        awaited: usize,
    ) -> Poll<Result<usize, FillError>> {
        if awaited > self.pool().memory_limit().unwrap_or(usize::MAX) {
            // The pool refuses this at once, and words the error.
            ready!(self.poll_move(cx, awaited, awaited))?;
        }
        if self.probed.is_some() || !self.try_make_room(awaited) {
            return self.poll_fill_at_limit(cx, io, awaited);
        }
        let len = self.buf.len();
        let wanted = awaited.saturating_add(LOOKAHEAD).saturating_sub(len);
        let offered = (self.buf.capacity() - len).min(wanted.max(self.read_size.get()));
        let Poll::Ready(read) = poll_read_buf(io, cx, &mut (&mut self.buf).limit(offered)) else {
            self.park();
            return Poll::Pending;
        };
        let received = read.map_err(FillError::Transport)?;
        self.read_size.record(received, offered);
        Poll::Ready(Ok(self.count(received)))
    }

    /// Reads to the stack first, so that a stream with nothing to read never joins the pool's
    /// queue.
    #[cold]
    fn poll_fill_at_limit<T: AsyncRead>(
        &mut self,
        cx: &mut Context<'_>,
        io: Pin<&mut T>,
        awaited: usize,
    ) -> Poll<Result<usize, FillError>> {
        if self.probed.is_none() {
            let mut stack = [0; PROBE];
            let mut probe = ReadBuf::new(&mut stack);
            let read = io.poll_read(cx, &mut probe).map_err(FillError::Transport)?;
            self.spilled.extend_from_slice(probe.filled());
            self.park();
            ready!(read);
            self.probed = Some(probe.filled().len());
        }
        if !self.spilled.is_empty() {
            let len = self.len();
            let mut ample = len + self.buf.len() / 2;
            if awaited > 0 {
                ample = ample.min(awaited).max(len);
            }
            ready!(self.poll_move(cx, len, ample))?;
        }
        let received = self.probed.take().unwrap_or(0);
        Poll::Ready(Ok(self.count(received)))
    }

    /// Waits for a block of `ample` bytes, or of as few as `least` if that many can never fit.
    #[cold]
    fn poll_move(
        &mut self,
        cx: &mut Context<'_>,
        least: usize,
        mut ample: usize,
    ) -> Poll<Result<(), FillError>> {
        self.declare_half_read();
        if self.queued_for >= least {
            ample = self.queued_for;
        }
        loop {
            self.queued_for = ample;
            let answer = ready!(self.claim.poll_alloc(cx, ample));
            self.queued_for = 0;
            match answer {
                Ok(block) => {
                    self.move_into(block);
                    return Poll::Ready(Ok(()));
                }
                Err(error) if error.kind() == AllocErrorKind::NeverFits && ample > least => {
                    ample = least + (ample - least) / 2;
                }
                Err(error) => {
                    self.release();
                    self.spilled = Vec::new();
                    return Poll::Ready(Err(FillError::Memory(error)));
                }
            }
        }
    }

    /// Returns whether `buf` now holds all that was received and has room for more.
    #[inline]
    fn try_make_room(&mut self, awaited: usize) -> bool {
        if self.len() > 0 || awaited > 0 {
            return self.try_make_room_mid_frame(awaited);
        }
        let block = self.pool().try_alloc(self.read_size.get());
        block.map(|block| self.replace(block)).is_ok()
    }

    fn try_make_room_mid_frame(&mut self, awaited: usize) -> bool {
        self.claim.set_half_read(0);
        let len = self.len();
        let target = self.target_capacity(len, awaited);
        let in_one_piece = self.spilled.is_empty();
        if in_one_piece && len > 0 {
            let capacity = self.buf.capacity();
            if (capacity > len && capacity > target / 2) || self.buf.try_reclaim(target - len) {
                return true;
            }
            // `try_reserve` can lengthen a block where it lies, and doubles it as asked.
            if len >= GROW_IN_PLACE_FROM && target / 2 == len {
                return self.buf.try_reserve(target - len).is_ok() || self.buf.try_reclaim(1);
            }
        }
        if let Ok(block) = self.pool().try_alloc(target) {
            self.move_into(block);
            return true;
        }
        in_one_piece && self.buf.try_reclaim(1)
    }

    /// Growth is geometric, and runs ahead of the bytes received only as far as `park` can undo.
    fn target_capacity(&self, len: usize, awaited: usize) -> usize {
        let useful = if awaited > len {
            awaited.saturating_add(LOOKAHEAD)
        } else if len > read_size::MAX / 2 && self.last_large_len / 2 > len {
            self.last_large_len + read_size::MAX
        } else {
            len.saturating_mul(2)
        };
        let earned = if self.burst > 0 && self.burst >= len {
            // This frame has never stalled, so `park` will undo a leap once at most. Counting down
            // from the frame's length makes the last and dearest move a short one.
            let mut step = useful;
            while step / (2 * LEAP) > self.burst {
                step = step.div_ceil(LEAP);
            }
            step
        } else {
            (len + len / 2).max(self.burst.saturating_mul(CREDIT_PER_BYTE))
        };
        useful.min(earned).max(self.read_size.get())
    }

    #[inline]
    fn count(&mut self, received: usize) -> usize {
        self.burst = self.burst.saturating_add(received);
        self.trim_at = 0;
        let block = self.buf.block_size();
        if block > LARGE_BLOCK {
            self.trim_at = (block / 4).min(read_size::MAX);
            self.last_large_len = self.buf.len();
        }
        received
    }

    /// After a frame: lets go of a block that is used up, or far too large for what is left in it.
    #[inline]
    pub(super) fn trim(&mut self) {
        if self.buf.len() <= self.trim_at {
            self.shrink();
        }
    }

    fn shrink(&mut self) {
        self.trim_at = 0;
        if self.buf.is_empty() {
            self.replace(empty_in(self.pool()));
        } else {
            self.try_move_to_exact_block();
        }
    }

    /// Before a wait: keeps about what has been received, and tells the pool what that pins.
    #[inline]
    pub(super) fn park(&mut self) {
        let burst = mem::take(&mut self.burst);
        if self.buf.is_empty() {
            self.copy_credit = INITIAL_COPY_CREDIT;
            self.release();
        } else {
            self.park_mid_frame(burst);
        }
    }

    fn park_mid_frame(&mut self, burst: usize) {
        let (len, earned) = (self.buf.len(), burst.saturating_mul(CREDIT_PER_BYTE));
        self.copy_credit = self.copy_credit.saturating_add(earned);
        let wasteful = self.buf.block_size() / 2 > len.max(LOOKAHEAD);
        let affordable = len <= PROBE || len <= self.copy_credit;
        // Nothing would wake this stream when the frames that share its block are dropped, and it
        // would pin that block without the pool knowing why.
        if !self.buf.is_unique() || (wasteful && affordable) {
            self.copy_credit = self.copy_credit.saturating_sub(len);
            self.compact();
        }
        self.declare_half_read();
    }

    fn declare_half_read(&mut self) {
        let pinned = self.buf.is_unique().then(|| self.buf.block_size());
        self.claim.set_half_read(pinned.unwrap_or(0));
    }

    /// Moves what is left to a block that fits or, at the limit and if it is little, to the heap.
    fn compact(&mut self) {
        if self.try_move_to_exact_block() {
            return;
        }
        let spill_max = match self.buf.block_size() {
            _ if !self.buf.is_unique() => usize::MAX,
            block if block > LARGE_BLOCK => read_size::MAX,
            _ => PROBE,
        };
        if self.buf.len() <= spill_max {
            self.spilled.splice(..0, self.buf.iter().copied());
            self.release();
            self.try_move_to_exact_block();
        } else if self.claim.pool_is_over_limit() {
            // A decoder's reservation may be what keeps the pool over its limit, and so every
            // other stream from reading.
            self.move_past_soft_limit();
        }
    }

    fn move_past_soft_limit(&mut self) -> bool {
        let mut block = self.pool().alloc(0);
        let reserved = block.reserve_or_refuse(self.len());
        reserved.map(|()| self.move_into(block)).is_ok()
    }

    fn try_move_to_exact_block(&mut self) -> bool {
        let block = self.pool().try_alloc(self.len());
        block.map(|block| self.move_into(block)).is_ok()
    }

    fn move_into(&mut self, mut block: PooledByteBuf) {
        block.extend_from_slice(&self.buf);
        if !self.spilled.is_empty() {
            block.extend_from_slice(&mem::take(&mut self.spilled));
        }
        self.replace(block);
    }

    /// For when the decoder is not called before the next read, and so cannot grow the buffer.
    #[inline]
    fn release(&mut self) {
        self.replace(PooledByteBuf::new());
    }

    #[inline]
    fn replace(&mut self, buf: PooledByteBuf) {
        // First, or the pool would count the old block as pinned after it had come back.
        self.claim.set_half_read(0);
        self.buf = buf;
    }

    #[inline]
    fn len(&self) -> usize {
        self.buf.len() + self.spilled.len()
    }
}
