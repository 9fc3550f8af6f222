//! A read buffer's memory: taken for a read, grown as bytes come, and cut back before a wait.

mod at_limit;

use std::io;
use std::task::{ready, Context, Poll};

use bytes::BufMut;

use super::half_read::HalfRead;
use super::read_size::{ReadSize, FRAMED_MAX};
use super::room::Room;
use super::shrink::Shrink;
use super::wait::{outside_any_limit, Wait};
use crate::{AllocError, Pool, PooledByteBuf};

/// From this length on, a copy costs more than passing the thread cache by.
const GROW_IN_PLACE_FROM: usize = FRAMED_MAX;

/// A buffer with no memory that grows in `pool`. For the global pool that costs nothing.
#[inline]
pub(crate) fn empty_in(pool: &Pool) -> PooledByteBuf {
    if pool.key() == crate::cache::PoolKey::GLOBAL {
        PooledByteBuf::new()
    } else {
        pool.alloc(0)
    }
}

/// One read from a tokio reader, in the form that [`Inbox::poll_fill`] takes.
#[cfg(any(feature = "codec", feature = "io"))]
#[inline]
pub(super) fn read_once<R: tokio::io::AsyncRead + ?Sized>(
    io: std::pin::Pin<&mut R>,
) -> impl FnOnce(&mut Context<'_>, &mut dyn BufMut) -> Poll<io::Result<()>> + '_ {
    |cx, mut room| tokio_util::io::poll_read_buf(io, cx, &mut room).map_ok(drop)
}

pub(crate) enum FillError {
    Transport(io::Error),
    /// Waiting cannot help. What had been received is gone.
    Memory(AllocError),
}

impl From<FillError> for io::Error {
    fn from(error: FillError) -> Self {
        match error {
            FillError::Transport(error) => error,
            FillError::Memory(error) => error.into(),
        }
    }
}

/// The bytes that have been received and not yet consumed: `buf`, then any that `wait` has aside.
#[derive(Debug)]
pub(crate) struct Inbox {
    /// Valid after a fill that was ready. While the stream waits, `half_read` may have it.
    pub(crate) buf: PooledByteBuf,
    /// Whether the user may have changed `buf` since this was last cleared.
    pub(crate) exposed: bool,
    room: Room,
    shrink: Shrink,
    half_read: HalfRead,
    /// After `buf`, so that a holder that is to fail frees its block before it leaves the queue.
    wait: Wait,
}

impl Drop for Inbox {
    fn drop(&mut self) {
        // First, or the pool would count the block as pinned after it had come back.
        self.take_back_frame();
    }
}

impl Inbox {
    pub(crate) fn new(pool: Pool, mut read_size: ReadSize) -> Self {
        read_size.fit_to(pool.memory_limit());
        Self {
            buf: PooledByteBuf::new(),
            exposed: false,
            room: Room::new(read_size),
            shrink: Shrink::new(),
            half_read: HalfRead::default(),
            wait: Wait::new(pool),
        }
    }

    pub(crate) fn buffered(&self) -> &PooledByteBuf {
        self.half_read.peek().unwrap_or(&self.buf)
    }

    #[inline]
    pub(crate) fn pool(&self) -> &Pool {
        self.wait.claim.pool()
    }

    pub(crate) fn set_pool(&mut self, pool: Pool) {
        self.take_back_frame();
        self.room.read_size.fit_to(pool.memory_limit());
        if self.buf.is_empty() {
            self.release();
        } else {
            // Left in the old pool, the block would be pinned without that pool knowing why.
            let len = self.buf.len();
            self.move_into(
                Self::alloc_past_soft_limit(&pool, len).unwrap_or_else(|| outside_any_limit(len)),
            );
        }
        self.wait.set_pool(pool);
    }

    /// Why bytes have been lost, if any have.
    pub(crate) fn failure(&self) -> Option<AllocError> {
        self.wait.failure()
    }

    /// Gives up what has been received. Every later fill gives this error.
    pub(crate) fn fail(&mut self, error: AllocError) {
        self.release();
        self.wait.fail(error);
    }

    /// The bytes that reads have reported, for a caller who may do anything to them.
    pub(super) fn reported_mut(&mut self) -> &mut PooledByteBuf {
        self.take_back_frame();
        self.exposed = true;
        if self.buf.capacity() == 0 {
            self.buf = empty_in(self.pool());
        }
        &mut self.buf
    }

    /// All that has been received, for a caller who may do anything to it.
    pub(crate) fn expose(&mut self) -> &mut PooledByteBuf {
        self.take_back_frame();
        if !self.wait.aside().is_empty() {
            let len = self.buf.len() + self.wait.aside().len();
            if let Some(block) = Self::alloc_past_soft_limit(self.pool(), len) {
                self.move_all_into(block);
                self.wait.claim.cancel();
            } else {
                // A hard limit, and a caller who can neither wait nor fail.
                self.move_all_into(outside_any_limit(len));
            }
        }
        self.reported_mut()
    }

    /// Like [`poll_fill`](Self::poll_fill), from a tokio reader.
    #[cfg(feature = "codec")]
    #[inline]
    pub(crate) fn poll_fill_from<R: tokio::io::AsyncRead + ?Sized>(
        &mut self,
        cx: &mut Context<'_>,
        io: std::pin::Pin<&mut R>,
        awaited: usize,
    ) -> Poll<Result<usize, FillError>> {
        self.poll_fill(cx, awaited, read_once(io))
    }

    /// Reads once for a consumer of frames, and returns how many bytes came. `awaited` is the
    /// length that the buffer must reach for the next frame, or 0.
    #[inline]
    pub(super) fn poll_fill(
        &mut self,
        cx: &mut Context<'_>,
        awaited: usize,
        read: impl FnOnce(&mut Context<'_>, &mut dyn BufMut) -> Poll<io::Result<()>>,
    ) -> Poll<Result<usize, FillError>> {
        if self.wait.claim.is_holding() {
            self.end_holding().map_err(|error| self.give_up(error))?;
        }
        if awaited > self.pool().memory_limit().unwrap_or(usize::MAX) {
            // The pool refuses this at once, and words the error.
            ready!(self.poll_move(cx, awaited, awaited))?;
        }
        if !self.wait.is_reading() || !self.try_make_room(awaited) {
            return self.poll_fill_at_limit(cx, awaited, read);
        }
        let offered = self.room.offer(self.buf.len(), awaited);
        let Poll::Ready(outcome) = self.poll_read(cx, offered, read) else {
            self.park(cx);
            return Poll::Pending;
        };
        let received = outcome.map_err(FillError::Transport)?;
        Poll::Ready(Ok(self.count(received, awaited)))
    }

    /// Reads up to `most` bytes into the room that `buf` has.
    #[inline]
    fn poll_read(
        &mut self,
        cx: &mut Context<'_>,
        most: usize,
        read: impl FnOnce(&mut Context<'_>, &mut dyn BufMut) -> Poll<io::Result<()>>,
    ) -> Poll<io::Result<usize>> {
        let len = self.buf.len();
        let offered = most.min(self.buf.capacity() - len);
        ready!(read(cx, &mut (&mut self.buf).limit(offered)))?;
        let received = self.buf.len() - len;
        self.room.read_size.record(received, offered);
        Poll::Ready(Ok(received))
    }

    /// After a fill: frames that the program keeps must not each pin a block that was sized for a
    /// full read.
    #[inline]
    pub(crate) fn fit_short_read(&mut self, received: usize) {
        let (len, block) = (self.buf.len(), self.buf.block_size());
        if Shrink::after_read(len, block, received) && self.buf.is_unique() {
            self.leave_block();
        }
    }

    /// Returns whether `buf` now has room, in the pool.
    #[inline]
    fn try_make_room(&mut self, awaited: usize) -> bool {
        if !self.buf.is_empty() || awaited > 0 {
            return self.try_make_room_mid_frame(awaited);
        }
        let block = self.pool().try_alloc(self.room.first_capacity());
        block.map(|block| self.buf = block).is_ok()
    }

    fn try_make_room_mid_frame(&mut self, awaited: usize) -> bool {
        let len = self.buf.len();
        let limit = self.pool().memory_limit();
        let target = Room::within(limit, self.room.capacity(len, awaited), awaited);
        let (claim, capacity) = (&self.wait.claim, self.buf.capacity());
        // At a limit, bytes in a shared block may have to leave the pool, so they are kept few.
        let may_stay = claim.owns(&self.buf) && (self.buf.is_unique() || limit.is_none());
        // A busy stream that used one block over and over would keep it from a waiter for ever.
        let may_reclaim =
            may_stay && (len > self.room.read_size.get() || !claim.pool_has_waiters());
        if may_stay && len > 0 {
            if (capacity > len && capacity > target / 2)
                || (may_reclaim && self.buf.try_reclaim(target - len))
            {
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
        (may_stay && capacity > len) || (may_reclaim && self.buf.try_reclaim(1))
    }

    #[inline]
    fn count(&mut self, received: usize, awaited: usize) -> usize {
        let block = self.buf.block_size();
        self.room.record(received, self.buf.len(), awaited);
        self.half_read.record(received);
        self.shrink.set_block(block);
        if Shrink::is_large(block) {
            self.room.record_large(self.buf.len());
        }
        received
    }

    /// After a frame: lets go of a block that is used up, or far too large for what is left in it.
    #[inline]
    pub(crate) fn trim(&mut self) {
        if self.shrink.after_frame(self.buf.len()) {
            self.leave_block();
        }
    }

    #[inline]
    fn leave_block(&mut self) {
        self.shrink.set_block(0);
        if self.buf.is_empty() {
            self.buf = empty_in(self.pool());
        } else {
            self.try_move_to_exact_block();
        }
    }

    /// Before a wait for the peer: keeps about what has been received, and tells the pool what that
    /// pins. `cx` is woken if the pool wants it back.
    #[inline]
    pub(crate) fn park(&mut self, cx: &mut Context<'_>) {
        self.cut_back();
        if !self.buf.is_empty() {
            if let Some(holding) = self.deposit_frame() {
                self.wait.claim.hold(cx, holding);
            }
        }
    }

    #[inline]
    fn cut_back(&mut self) {
        let burst = self.room.end_burst();
        if self.buf.is_empty() {
            self.shrink.reset();
            self.half_read.restart();
            self.release();
        } else {
            self.cut_back_mid_frame(burst);
        }
    }

    fn cut_back_mid_frame(&mut self, burst: usize) {
        let (len, block) = (self.buf.len(), self.buf.block_size());
        // Nothing would wake this stream when the frames that share its block are dropped, and it
        // would pin that block without the pool knowing why.
        let is_shared = !self.buf.is_unique();
        let should_move = self.shrink.at_pause(len, block, burst) || is_shared;
        if !should_move || self.try_move_to_exact_block() {
            return;
        }
        // Unless another is owed it, the room that the old block leaves lets the bytes come back.
        let claim = &self.wait.claim;
        let most_outside = match claim.pool_has_waiters() || claim.pool_is_over_limit() {
            true => self.room.read_size.get(),
            false => FRAMED_MAX,
        };
        if is_shared || Shrink::may_leave_pool(len, block, most_outside) {
            self.move_into(outside_any_limit(len));
            self.try_move_to_exact_block();
        } else if self.wait.claim.pool_is_over_limit() {
            // A decoder's reservation may be what keeps the pool over its limit, and so every
            // other stream from reading.
            if let Some(block) = Self::alloc_past_soft_limit(self.pool(), len) {
                self.move_into(block);
            }
        }
    }

    fn try_move_to_exact_block(&mut self) -> bool {
        let block = self.wait.claim.try_alloc_smaller(self.buf.len());
        block.map(|block| self.move_into(block)).is_some()
    }

    #[inline(always)]
    fn move_into(&mut self, mut block: PooledByteBuf) {
        block.extend_from_slice(&self.buf);
        self.buf = block;
    }

    /// For when nobody sees the buffer before the next read, and so nobody can grow it.
    #[inline]
    fn release(&mut self) {
        self.buf = PooledByteBuf::new();
    }
}
