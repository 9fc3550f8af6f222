//! An inbox for a consumer of plain bytes, which reads again only when it has taken them all.
//!
//! Such a consumer never holds a half-read frame, so the pool never fails it for what others hold.

#![allow(dead_code)]

use std::pin::Pin;
use std::task::{ready, Context, Poll};
use std::{io, mem};

use bytes::Buf;
use tokio::io::AsyncRead;

use super::inbox::{read_once, Inbox};
use super::shrink::Shrink;
use super::wait::outside_any_limit;
use crate::PooledByteBuf;

/// What a reader does with the few bytes that it has read aside when the pool is full.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum AtLimit {
    /// Waits for a block.
    Wait,
    /// Hands them out from outside the pool, because memory may not come back until they are gone.
    Bypass,
}

impl Inbox {
    /// The size of the next read.
    #[inline]
    pub(crate) fn read_size(&self) -> usize {
        self.room.read_size.get()
    }

    /// Whether unread bytes take up memory of the pool.
    #[inline]
    pub(crate) fn holds_block(&self) -> bool {
        !self.buf.is_empty() && !self.outside
    }

    /// All that has been taken from the reader and not consumed.
    #[inline]
    pub(crate) fn unread(&self) -> &[u8] {
        if self.buf.is_empty() {
            self.wait.aside()
        } else {
            &self.buf
        }
    }

    /// The unread bytes, after one read if there are none. Empty at the end of the stream.
    #[inline]
    pub(crate) fn poll_unread<R: AsyncRead + ?Sized>(
        &mut self,
        cx: &mut Context<'_>,
        io: Pin<&mut R>,
        at_limit: AtLimit,
    ) -> Poll<io::Result<&[u8]>> {
        if self.buf.is_empty() {
            ready!(self.poll_refill(cx, io, at_limit))?;
        }
        Poll::Ready(Ok(&self.buf))
    }

    fn poll_refill<R: AsyncRead + ?Sized>(
        &mut self,
        cx: &mut Context<'_>,
        io: Pin<&mut R>,
        at_limit: AtLimit,
    ) -> Poll<io::Result<()>> {
        if self.wait.is_reading() {
            if self.try_make_room(0) {
                let outcome = self.poll_read(cx, usize::MAX, read_once(io));
                if self.buf.is_empty() {
                    self.release();
                }
                return outcome.map_ok(drop);
            }
            let most = self.room.read_size.max();
            ready!(self.wait.poll_probe(most, |room| read_once(io)(cx, room)))?;
        }
        self.poll_place_aside(cx, at_limit)
    }

    #[cold]
    fn poll_place_aside(
        &mut self,
        cx: &mut Context<'_>,
        at_limit: AtLimit,
    ) -> Poll<io::Result<()>> {
        match (self.wait.aside().len(), at_limit) {
            (0, _) => {}
            (len, AtLimit::Wait) => {
                let block = ready!(self.wait.poll_block(cx, len, len))?;
                self.move_all_into(block);
            }
            (_, AtLimit::Bypass) => self.bypass(),
        }
        self.wait.finish();
        Poll::Ready(Ok(()))
    }

    #[cold]
    fn bypass(&mut self) {
        self.move_all_into(outside_any_limit(self.wait.aside().len()));
        self.outside = true;
        self.wait.finish();
    }

    /// Drops `count` unread bytes, or all if there are fewer.
    #[inline]
    pub(crate) fn consume(&mut self, count: usize) {
        if count < self.buf.len() {
            self.buf.advance(count);
        } else {
            self.consume_block(count);
        }
    }

    fn consume_block(&mut self, count: usize) {
        if count > 0 && !self.wait.is_reading() {
            self.bypass();
            return self.consume(count);
        }
        self.release();
    }

    /// The receiver has paused: keeps little more than what it has not taken.
    pub(crate) fn shrink_to_unread(&mut self) {
        if !self.buf.is_empty() && Shrink::is_wasteful(self.buf.len(), self.buf.block_size()) {
            self.try_move_to_exact_block();
        }
    }

    /// What [`poll_unread`](Self::poll_unread) has shown, in a block that it mostly fills.
    #[inline]
    pub(crate) fn take_unread(&mut self) -> PooledByteBuf {
        self.fit_short_read(self.buf.len());
        mem::take(&mut self.buf)
    }
}
