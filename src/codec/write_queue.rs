//! The bytes that a sink has yet to write: a buffer, and the payloads linked in front of it.

use bytes::Buf;

use crate::intake::empty_in;
use crate::{CompositeByteBuf, Payload, Pool, PooledByteBuf};

/// The size that a write buffer starts with when nothing suggests more.
pub(super) const MIN_START: usize = 256;

/// Where [`Encoder::encode_vectored`](super::Encoder::encode_vectored) puts an item: the bytes that
/// a sink has yet to write.
///
/// Write headers and small fields to [`buffer_mut`](Self::buffer_mut), and [`push`](Self::push)
/// payloads. They are sent in the order of the calls.
#[derive(Debug)]
pub struct WriteQueue {
    /// What comes before `buffer`, and is never empty. The box keeps an idle connection small.
    pub(super) linked: Option<Box<CompositeByteBuf>>,
    pub(super) buffer: PooledByteBuf,
    pub(super) pool: Pool,
}

impl WriteQueue {
    /// A shorter payload is quicker to copy than to link and gather, as `benches/gather.rs`
    /// measures.
    pub(super) const LINK_FROM: usize = 16 << 10;

    /// The bytes after the last linked payload, to append to. They may include earlier frames.
    #[inline]
    pub fn buffer_mut(&mut self) -> &mut PooledByteBuf {
        if self.buffer.capacity() == 0 {
            self.restart_buffer();
        }
        &mut self.buffer
    }

    #[cold]
    #[inline(never)]
    fn restart_buffer(&mut self) {
        self.buffer = self.empty_buffer();
    }

    /// Appends `payload`, and holds it until it has been written.
    ///
    /// Only a payload of under 16 KiB is copied, which is quicker. If the pool is at its limit that
    /// one is linked too, so this never fails.
    ///
    /// Offsets into [`buffer_mut`](Self::buffer_mut), and room reserved in it, do not outlast this
    /// call. To fill in a length after a payload, build the frame in a [`CompositeByteBuf`] and
    /// push that.
    #[inline]
    pub fn push(&mut self, payload: impl Payload) {
        let len = payload.remaining();
        if len < Self::LINK_FROM && self.buffer_mut().try_reserve(len).is_ok() {
            payload.copy_into(&mut self.buffer);
        } else {
            self.link(payload);
        }
    }

    fn link(&mut self, payload: impl Payload) {
        self.leave_oversized_block();
        let linked = self.linked.get_or_insert_with(Box::default);
        if !self.buffer.is_empty() {
            linked.link(self.buffer.split());
        }
        linked.link(payload);
    }

    /// A block that was sized for a batch of small frames must not wait on a slow peer for the sake
    /// of one header.
    fn leave_oversized_block(&mut self) {
        let enough = self.buffer.len() + MIN_START;
        if self.buffer.capacity() / 4 >= enough {
            if let Ok(mut smaller) = self.pool.try_alloc(enough) {
                smaller.extend_from_slice(&self.buffer);
                self.buffer = smaller;
            }
        }
    }

    /// A buffer with no memory that grows in the sink's pool.
    #[inline]
    pub(super) fn empty_buffer(&self) -> PooledByteBuf {
        empty_in(&self.pool)
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.linked.as_ref().map_or(0, |linked| linked.len()) + self.buffer.len()
    }

    /// The unwritten bytes in order. No slice is empty.
    #[inline]
    pub(super) fn chunks(&self) -> impl Iterator<Item = &[u8]> {
        let buffered = (!self.buffer.is_empty()).then_some(&self.buffer[..]);
        (self.linked.iter().flat_map(|linked| linked.chunks())).chain(buffered)
    }

    /// Drops the first `count` bytes, which have been written.
    pub(super) fn advance(&mut self, count: usize) {
        match &mut self.linked {
            Some(linked) if count < linked.len() => linked.advance(count),
            linked => {
                let in_links = linked.take().map_or(0, |linked| linked.len());
                self.buffer.advance(count - in_links);
            }
        }
    }

    /// Copies the linked payloads into the buffer, which then has all the unwritten bytes.
    pub(super) fn unlink(&mut self) {
        if self.linked.is_none() {
            return;
        }
        let mut joined = self.empty_buffer();
        if joined.reserve_or_refuse(self.len()).is_err() {
            // The callers can neither fail nor lose bytes, so the copy goes outside a hard limit.
            joined = crate::intake::outside_any_limit(self.len());
        }
        (self.chunks()).for_each(|chunk| joined.extend_from_slice(chunk));
        (self.linked, self.buffer) = (None, joined);
    }
}
