//! A read buffer's memory: taken for a read, grown as bytes come, and cut back before a wait.

use std::io;
use std::task::{ready, Context, Poll};

use bytes::BufMut;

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
    pub(crate) buf: PooledByteBuf,
    /// Whether the user may have changed `buf` since this was last cleared.
    pub(crate) exposed: bool,
    /// Whether `buf` lies outside the pool.
    pub(super) outside: bool,
    pub(super) room: Room,
    shrink: Shrink,
    pub(super) wait: Wait,
}

impl Inbox {
    pub(crate) fn new(pool: Pool, mut read_size: ReadSize) -> Self {
        read_size.fit_to(pool.memory_limit());
        Self {
            buf: PooledByteBuf::new(),
            exposed: false,
            outside: false,
            room: Room::new(read_size),
            shrink: Shrink::new(),
            wait: Wait::new(pool),
        }
    }

    pub(crate) fn buffered(&self) -> &PooledByteBuf {
        &self.buf
    }

    #[inline]
    pub(crate) fn pool(&self) -> &Pool {
        self.wait.claim.pool()
    }

    pub(crate) fn set_pool(&mut self, pool: Pool) {
        self.room.read_size.fit_to(pool.memory_limit());
        self.wait.set_pool(pool);
        if self.buf.is_empty() {
            self.release();
        } else if !self.try_move_to_exact_block() {
            self.move_outside();
        }
    }

    /// The bytes that reads have reported, for a caller who may do anything to them.
    pub(super) fn reported_mut(&mut self) -> &mut PooledByteBuf {
        self.exposed = true;
        self.wait.claim.set_half_read(0);
        if self.buf.capacity() == 0 {
            self.replace(empty_in(self.pool()));
        }
        &mut self.buf
    }

    /// All that has been received, for a caller who may do anything to it.
    pub(crate) fn expose(&mut self) -> &mut PooledByteBuf {
        if !self.wait.aside().is_empty() {
            let len = self.len();
            match self.alloc_past_soft_limit(len) {
                Some(block) => {
                    self.move_all_into(block);
                    self.wait.claim.cancel();
                }
                // A hard limit, and a caller who can neither wait nor fail.
                None => {
                    self.move_all_into(outside_any_limit(len));
                    self.outside = true;
                }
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
        if awaited > self.pool().memory_limit().unwrap_or(usize::MAX) {
            // The pool refuses this at once, and words the error.
            ready!(self.poll_move(cx, awaited, awaited))?;
        }
        if !self.wait.is_reading() || !self.try_make_room(awaited) {
            return self.poll_fill_at_limit(cx, awaited, read);
        }
        let offered = self.room.offer(self.buf.len(), awaited);
        let Poll::Ready(outcome) = self.poll_read(cx, offered, read) else {
            self.park();
            return Poll::Pending;
        };
        let received = outcome.map_err(FillError::Transport)?;
        if received > 0 && self.buf.len() >= awaited {
            self.fit_short_read(received);
        }
        Poll::Ready(Ok(self.count(received)))
    }

    /// Reads up to `most` bytes into the room that `buf` has.
    #[inline]
    pub(super) fn poll_read(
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

    /// Frames that the program keeps must not each pin a block that was sized for a full read.
    #[inline]
    pub(super) fn fit_short_read(&mut self, received: usize) {
        let (len, block) = (self.buf.len(), self.buf.block_size());
        if Shrink::after_read(len, block, received) && self.buf.is_unique() {
            self.try_move_to_exact_block();
        }
    }

    #[cold]
    fn poll_fill_at_limit(
        &mut self,
        cx: &mut Context<'_>,
        awaited: usize,
        read: impl FnOnce(&mut Context<'_>, &mut dyn BufMut) -> Poll<io::Result<()>>,
    ) -> Poll<Result<usize, FillError>> {
        if let Some(error) = self.wait.failure() {
            return Poll::Ready(Err(FillError::Memory(error)));
        }
        if self.wait.is_reading() {
            let most = self.room.read_size.max();
            let probed = self.wait.poll_probe(most, |room| read(cx, room));
            self.park();
            ready!(probed).map_err(FillError::Transport)?;
        }
        let (len, new) = (self.buf.len(), self.wait.aside().len());
        if new > 0 || (self.outside && len > 0) {
            let ample = Room::capacity_at_limit(len, new, awaited);
            ready!(self.poll_move(cx, len + new, ample))?;
        }
        let received = self.wait.finish();
        Poll::Ready(Ok(self.count(received)))
    }

    #[cold]
    fn poll_move(
        &mut self,
        cx: &mut Context<'_>,
        least: usize,
        ample: usize,
    ) -> Poll<Result<(), FillError>> {
        self.declare_half_read();
        match ready!(self.wait.poll_block(cx, least, ample)) {
            Ok(block) => self.move_all_into(block),
            Err(error) => {
                self.release();
                self.wait.fail(error.clone());
                return Poll::Ready(Err(FillError::Memory(error)));
            }
        }
        Poll::Ready(Ok(()))
    }

    /// Returns whether `buf` now has room, in the pool.
    #[inline]
    pub(super) fn try_make_room(&mut self, awaited: usize) -> bool {
        if !self.buf.is_empty() || awaited > 0 {
            return self.try_make_room_mid_frame(awaited);
        }
        let block = self.pool().try_alloc(self.room.read_size.get());
        block.map(|block| self.replace(block)).is_ok()
    }

    fn try_make_room_mid_frame(&mut self, awaited: usize) -> bool {
        self.wait.claim.set_half_read(0);
        let len = self.buf.len();
        let target = self.room.capacity(len, awaited);
        if !self.outside && len > 0 {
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
        !self.outside && self.buf.try_reclaim(1)
    }

    #[inline]
    fn count(&mut self, received: usize) -> usize {
        let block = self.buf.block_size();
        self.room.record(received);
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

    fn leave_block(&mut self) {
        self.shrink.set_block(0);
        if self.buf.is_empty() {
            self.replace(empty_in(self.pool()));
        } else {
            self.try_move_to_exact_block();
        }
    }

    /// Before a wait: keeps about what has been received, and tells the pool what that pins.
    #[inline]
    pub(crate) fn park(&mut self) {
        let burst = self.room.end_burst();
        if self.buf.is_empty() {
            self.shrink.reset();
            self.release();
        } else {
            self.park_mid_frame(burst);
        }
    }

    fn park_mid_frame(&mut self, burst: usize) {
        let (len, block) = (self.buf.len(), self.buf.block_size());
        // Nothing would wake this stream when the frames that share its block are dropped, and it
        // would pin that block without the pool knowing why.
        let is_shared = !self.buf.is_unique();
        if (self.shrink.at_pause(len, block, burst) || is_shared) && !self.try_move_to_exact_block()
        {
            if is_shared || Shrink::may_leave_pool(len, block) {
                self.move_outside();
                self.try_move_to_exact_block();
            } else if self.wait.claim.pool_is_over_limit() {
                // A decoder's reservation may be what keeps the pool over its limit, and so every
                // other stream from reading.
                if let Some(block) = self.alloc_past_soft_limit(len) {
                    self.move_into(block);
                }
            }
        }
        self.declare_half_read();
    }

    fn declare_half_read(&mut self) {
        let pinned = (!self.outside && self.buf.is_unique()).then(|| self.buf.block_size());
        self.wait.claim.set_half_read(pinned.unwrap_or(0));
    }

    fn alloc_past_soft_limit(&self, capacity: usize) -> Option<PooledByteBuf> {
        let mut block = self.pool().alloc(0);
        block.reserve_or_refuse(capacity).ok().map(|()| block)
    }

    pub(super) fn try_move_to_exact_block(&mut self) -> bool {
        let block = self.pool().try_alloc(self.buf.len());
        block.map(|block| self.move_into(block)).is_ok()
    }

    fn move_outside(&mut self) {
        self.move_into(outside_any_limit(self.buf.len()));
        self.outside = true;
    }

    #[inline]
    fn move_into(&mut self, mut block: PooledByteBuf) {
        block.extend_from_slice(&self.buf);
        self.replace(block);
    }

    pub(super) fn move_all_into(&mut self, block: PooledByteBuf) {
        self.move_into(block);
        self.buf.extend_from_slice(&self.wait.take_aside());
    }

    /// For when nobody sees the buffer before the next read, and so nobody can grow it.
    #[inline]
    pub(super) fn release(&mut self) {
        self.replace(PooledByteBuf::new());
    }

    #[inline]
    fn replace(&mut self, buf: PooledByteBuf) {
        // First, or the pool would count the old block as pinned after it had come back.
        self.wait.claim.set_half_read(0);
        self.buf = buf;
        self.outside = false;
    }

    fn len(&self) -> usize {
        self.buf.len() + self.wait.aside().len()
    }
}
