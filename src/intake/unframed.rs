//! The read buffer for a consumer of plain bytes, which reads again when it has taken them all.
//!
//! Such a consumer never holds a half-read frame, so the pool never fails it for what others hold.

use std::panic::{RefUnwindSafe, UnwindSafe};
use std::pin::Pin;
use std::task::{ready, Context, Poll};
use std::{io, mem};

use bytes::{Buf, BufMut, Bytes};
use tokio::io::AsyncRead;
use tokio_util::io::poll_read_buf;

use super::inbox::read_once;
use super::read_size::{is_sparse, ReadSize};
use super::stream_blocks::{KeptChunk, KeptChunks, StreamBlock, StreamBlocks, Watch};
use super::wait::{outside_any_limit, Wait};
use crate::{Pool, PooledByteBuf};

/// Up to this length, reading ahead takes all its room at once.
const SHORT_BACKLOG: usize = 64 << 10;

/// Leaves a block that is a third empty while its bytes wait for their receiver. Each move is to
/// a smaller block, so together they copy a small multiple of what the first one held.
pub(crate) fn shrink_unsent(buf: &mut PooledByteBuf) {
    /// What the smallest size classes can add to a length.
    const ROUNDING: usize = 128;
    if buf.block_size() > buf.len() + buf.len() / 2 + ROUNDING {
        buf.shrink_to_fit();
    }
}

/// The bytes that have been read and not consumed: in `buf`, or else aside in `waiting`.
#[derive(Debug)]
pub(crate) struct ByteInbox {
    /// It has a block only if it has bytes.
    buf: PooledByteBuf,
    /// Present while `buf` takes memory from a pool with a limit.
    counted: Option<StreamBlock>,
    /// Present once a chunk has been taken under a limit.
    chunks: Option<KeptChunks>,
    pool: Pool,
    blocks: StreamBlocks,
    read_size: ReadSize,
    /// Boxed, because every idle connection has this struct and few ever wait.
    waiting: Option<Box<Waiting>>,
}

/// A read at the limit, whose bytes have no block yet.
#[derive(Debug)]
struct Waiting {
    wait: Wait,
    watch: Option<Watch>,
}

// Like tokio's buffers. No reader is called while this is half changed.
impl UnwindSafe for ByteInbox {}
impl RefUnwindSafe for ByteInbox {}

impl ByteInbox {
    /// An empty one on the global pool.
    pub(crate) fn new(mut read_size: ReadSize) -> Self {
        let pool = Pool::global().clone();
        read_size.fit_to(pool.memory_limit());
        Self {
            buf: PooledByteBuf::new(),
            counted: None,
            chunks: None,
            blocks: StreamBlocks::of(&pool),
            pool,
            read_size,
            waiting: None,
        }
    }

    /// If `pool` has no room, the bytes stay where they are until they are consumed.
    pub(crate) fn set_pool(&mut self, pool: Pool) {
        self.read_size.fit_to(pool.memory_limit());
        self.blocks = StreamBlocks::of(&pool);
        self.pool = pool;
        if let Some(waiting) = &mut self.waiting {
            waiting.watch = None;
            waiting.wait.set_pool(self.pool.clone());
        } else if !self.buf.is_empty() {
            if let Some(copy) = self.try_copy(self.buf.len()) {
                self.hold(copy);
            }
        }
    }

    /// The bytes that are ready to be handed out.
    #[inline]
    pub(crate) fn buffered(&self) -> &PooledByteBuf {
        &self.buf
    }

    /// All that has been taken from the reader and not consumed, also during a wait for memory.
    #[inline]
    pub(crate) fn unread(&self) -> &[u8] {
        match &self.waiting {
            Some(waiting) => waiting.wait.aside(),
            None => &self.buf,
        }
    }

    /// Makes the next read no larger than `most`, as far as its minimum allows.
    #[inline]
    pub(crate) fn lower_read_size(&mut self, most: usize) {
        self.read_size.lower_to(most);
    }

    /// The unread bytes, after one read if there are none. Empty at the end of the stream.
    #[inline]
    pub(crate) fn poll_unread<R: AsyncRead + ?Sized>(
        &mut self,
        cx: &mut Context<'_>,
        io: Pin<&mut R>,
    ) -> Poll<io::Result<&[u8]>> {
        if self.buf.is_empty() {
            ready!(self.poll_refill(cx, io))?;
        }
        Poll::Ready(Ok(&self.buf))
    }

    #[inline]
    fn poll_refill<R: AsyncRead + ?Sized>(
        &mut self,
        cx: &mut Context<'_>,
        io: Pin<&mut R>,
    ) -> Poll<io::Result<()>> {
        if self.waiting.is_none() {
            let size = self.read_size.get();
            if let Ok(mut block) = self.pool.try_alloc(size) {
                let received = ready!(poll_read_buf(io, cx, &mut block))?;
                if received > 0 {
                    self.read_size.record(received, size);
                    self.hold(block);
                }
                return Poll::Ready(Ok(()));
            }
        }
        self.poll_refill_at_limit(cx, io)
    }

    #[cold]
    fn poll_refill_at_limit<R: AsyncRead + ?Sized>(
        &mut self,
        cx: &mut Context<'_>,
        io: Pin<&mut R>,
    ) -> Poll<io::Result<()>> {
        let waiting = match &mut self.waiting {
            Some(waiting) => waiting,
            None => {
                // There may be room for a smaller block next time.
                self.read_size.lower_to(self.read_size.get() / 2);
                let mut wait = Wait::new(self.pool.clone());
                ready!(wait.poll_probe(self.read_size.max(), |room| read_once(io)(cx, room)))?;
                if wait.aside().is_empty() {
                    return Poll::Ready(Ok(()));
                }
                self.waiting.insert(Box::new(Waiting { wait, watch: None }))
            }
        };
        let Waiting { wait, watch } = &mut **waiting;
        // Another stream's block may not come back until these bytes have gone, so they go out from
        // outside the pool. But a consumer that keeps chunks could then pile them up without end.
        let keeps_none = (self.chunks.as_ref()).is_none_or(|it| it.poll_none(cx).is_ready());
        if keeps_none && self.blocks.poll_any(cx, watch).is_ready() {
            self.bypass_limit();
        } else {
            let len = wait.aside().len();
            let mut block = ready!(wait.poll_block(cx, len, len))?;
            block.extend_from_slice(wait.aside());
            self.waiting = None;
            self.hold(block);
        }
        Poll::Ready(Ok(()))
    }

    #[cold]
    fn bypass_limit(&mut self) {
        let mut outside = outside_any_limit(self.unread().len());
        outside.extend_from_slice(self.unread());
        self.buf = outside;
        self.waiting = None;
    }

    /// The size of the next read, if the caller may make it into memory of its own and hand over
    /// only what it cannot get rid of. That takes a pool that will not refuse it.
    #[inline]
    pub(crate) fn own_read_size(&self) -> Option<usize> {
        let is_idle = self.buf.is_empty() && self.waiting.is_none();
        (is_idle && !self.blocks.has_limit()).then(|| self.read_size.get())
    }

    /// Takes what is left of such a read, which brought `read`, after the first `taken` bytes.
    #[inline]
    pub(crate) fn finish_own_read(&mut self, read: &[u8], taken: usize) -> io::Result<()> {
        self.read_size.record(read.len(), self.read_size.get());
        let rest = &read[taken..];
        if !rest.is_empty() {
            self.buf = self.pool.try_alloc(rest.len())?;
            self.buf.extend_from_slice(rest);
        }
        Ok(())
    }

    /// Reads once more behind the buffered bytes, up to `total` or the read size in all, and
    /// returns how many came. `None` if there is no room for more, in those or in the pool.
    pub(crate) fn poll_top_up<R: AsyncRead + ?Sized>(
        &mut self,
        cx: &mut Context<'_>,
        io: Pin<&mut R>,
        total: usize,
    ) -> Option<Poll<io::Result<usize>>> {
        let total = total.min(self.read_size.get());
        if !(1..total).contains(&self.buf.len()) {
            return None;
        }
        let len = self.buf.len();
        if len >= SHORT_BACKLOG {
            // Room that `shrink_unsent` leaves alone, so that a trickle is not copied each time.
            if self.buf.capacity() == len {
                let longer = self.try_copy(total.min(len + len / 8))?;
                self.hold(longer);
            }
            return Some(poll_read_buf(
                io,
                cx,
                &mut (&mut self.buf).limit(total - len),
            ));
        }
        let mut longer = self.try_copy(total.min(SHORT_BACKLOG))?;
        let outcome = poll_read_buf(io, cx, &mut longer);
        if longer.len() > self.buf.len() {
            self.hold(longer);
        }
        Some(outcome)
    }

    /// Drops `count` unread bytes, or all if there are fewer.
    #[inline]
    pub(crate) fn consume(&mut self, count: usize) {
        if count < self.buf.len() {
            self.buf.advance(count);
        } else {
            self.consume_last(count);
        }
    }

    #[inline(never)]
    fn consume_last(&mut self, count: usize) {
        if self.waiting.is_none() {
            self.buf = PooledByteBuf::new();
            self.counted = None;
        } else if count > 0 {
            self.bypass_limit();
            self.consume(count);
        }
    }

    /// The receiver has paused: keeps little more than what it has not taken.
    pub(crate) fn shrink_to_unread(&mut self) {
        shrink_unsent(&mut self.buf);
    }

    /// All the buffered bytes, in a block that they mostly fill.
    #[inline]
    pub(crate) fn take_chunk(&mut self) -> Bytes {
        struct Counted {
            chunk: PooledByteBuf,
            _block: Option<StreamBlock>,
            _kept: KeptChunk,
        }

        impl AsRef<[u8]> for Counted {
            fn as_ref(&self) -> &[u8] {
                &self.chunk
            }
        }

        let mut chunk = mem::take(&mut self.buf);
        if is_sparse(chunk.len(), chunk.block_size()) {
            chunk.shrink_to_fit();
        }
        if !self.blocks.has_limit() && self.counted.is_none() {
            return chunk.freeze();
        }
        let _kept = self.chunks.get_or_insert_default().count_one();
        Bytes::from_owner(Counted {
            chunk,
            _block: self.counted.take(),
            _kept,
        })
    }

    fn try_copy(&self, capacity: usize) -> Option<PooledByteBuf> {
        let mut copy = self.pool.try_alloc(capacity).ok()?;
        copy.extend_from_slice(&self.buf);
        Some(copy)
    }

    #[inline(always)]
    fn hold(&mut self, buf: PooledByteBuf) {
        self.buf = buf;
        self.counted = self.blocks.count_one();
    }
}
