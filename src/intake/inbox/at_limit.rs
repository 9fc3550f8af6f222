//! What an inbox does only in a pool with a limit.

use std::io;
use std::task::{ready, Context, Poll};

use bytes::BufMut;

use super::{FillError, Inbox};
use crate::intake::room::Room;
use crate::intake::shrink::Shrink;
use crate::intake::wait::outside_any_limit;
use crate::limit::{Holding, WaiterKind};
use crate::{AllocError, Pool, PooledByteBuf};

impl Inbox {
    #[cold]
    pub(super) fn poll_fill_at_limit(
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
            let Poll::Ready(probed) = self.wait.poll_probe(most, |room| read(cx, room)) else {
                self.park(cx);
                return Poll::Pending;
            };
            probed.map_err(FillError::Transport)?;
            self.step_aside();
            self.cut_back();
        } else if !self.buf.is_unique() {
            self.cut_back();
        }
        let (len, new) = (self.buf.len(), self.wait.aside().len());
        if new > 0 || (len > 0 && !self.wait.claim.owns(&self.buf)) {
            let ample = Room::capacity_at_limit(len, new, awaited, self.wait.has_more_to_read());
            ready!(self.poll_move(cx, len + new, ample))?;
        }
        let received = self.wait.finish();
        Poll::Ready(Ok(self.count(received, awaited)))
    }

    /// A holder may pass the queue to finish its frame. A busy stream always has the start of one,
    /// so it must hold nothing if it is to wait for its turn.
    fn step_aside(&mut self) {
        let (len, claim) = (self.buf.len(), &self.wait.claim);
        if len > 0 && Shrink::may_leave_pool(len, 0, 0) && claim.pool_has_waiters() {
            self.move_into(outside_any_limit(len));
        }
    }

    #[cold]
    pub(super) fn poll_move(
        &mut self,
        cx: &mut Context<'_>,
        least: usize,
        ample: usize,
    ) -> Poll<Result<(), FillError>> {
        let kind = match self.buf.len() {
            0 => WaiterKind::Stream,
            _ => WaiterKind::FallibleStream,
        };
        if self.wait.claim.queued_size().is_some() {
            self.half_read.restart();
        }
        let holding = self.deposit_frame();
        let answer = ready!(self.wait.poll_block_as(cx, least, ample, kind, holding));
        self.half_read.withdraw(&mut self.buf);
        Poll::Ready(match answer {
            Ok(block) => {
                self.move_all_into(block);
                Ok(())
            }
            Err(error) => Err(self.give_up(error)),
        })
    }

    #[cold]
    pub(super) fn give_up(&mut self, error: AllocError) -> FillError {
        self.fail(error.clone());
        FillError::Memory(error)
    }

    /// Puts `buf` within the pool's reach, if it counts toward a limit.
    pub(super) fn deposit_frame(&mut self) -> Option<Holding> {
        let claim = &self.wait.claim;
        // One that is holding already is about to fail.
        let counts =
            claim.pool().memory_limit().is_some() && claim.owns(&self.buf) && !claim.is_holding();
        (counts && !self.buf.is_empty() && self.buf.is_unique())
            .then(|| self.half_read.deposit(&mut self.buf))
    }

    pub(super) fn alloc_past_soft_limit(pool: &Pool, capacity: usize) -> Option<PooledByteBuf> {
        let mut block = pool.alloc(0);
        block.reserve_or_refuse(capacity).ok().map(|()| block)
    }

    /// Ends any holding. If the pool wants this stream to fail, it keeps its bytes until its next
    /// fill.
    #[inline]
    pub(super) fn take_back_frame(&mut self) {
        if self.wait.claim.is_holding() {
            let _reported_by_the_next_fill = self.end_holding();
        }
    }

    #[cold]
    pub(super) fn end_holding(&mut self) -> Result<(), AllocError> {
        self.half_read.withdraw(&mut self.buf);
        self.wait.claim.end_holding()
    }

    pub(super) fn move_all_into(&mut self, mut block: PooledByteBuf) {
        block.extend_from_slice(&self.buf);
        block.extend_from_slice(&self.wait.take_aside());
        self.buf = block;
    }
}
