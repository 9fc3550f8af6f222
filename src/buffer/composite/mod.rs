//! `CompositeByteBuf`: pieces that read as one buffer.

mod list;
mod payload;
mod piece;
mod read;
mod write;

use std::fmt;

use list::PieceList;
pub use payload::Payload;

use super::PooledByteBuf;
use crate::pool::Pool;

/// A sequence of pieces that reads as one buffer, like Netty's class of the same name.
///
/// It links large payloads where another buffer would copy them, and grows without moving what it
/// holds. Read it as a [`Buf`](bytes::Buf), and write to it as a [`BufMut`](bytes::BufMut) or an
/// [`io::Write`](std::io::Write).
///
/// ```
/// use bytes::{Buf, BufMut, Bytes};
/// use pooled_bytes::CompositeByteBuf;
///
/// let image = Bytes::from(vec![7; 100_000]);
///
/// let mut message = CompositeByteBuf::new();
/// message.put_slice(b"image:");
/// message.push(image.clone());
/// message.prepend(&(message.len() as u32).to_be_bytes());
///
/// assert_eq!(message.get_u32(), 100_006);
/// assert_eq!(message.copy_to_bytes(6), "image:");
/// assert_eq!(message.chunk().as_ptr(), image.as_ptr());
/// ```
///
/// # Layout
///
/// Writes fill pooled blocks that double in size from 256 bytes to 64 KiB. Each full block, each
/// linked payload and each run of writes between two payloads is a piece. Four pieces, and the
/// bytes written after them, need no heap allocation. A piece is dropped as soon as it has been
/// consumed, and a composite that has been read to its end holds nothing.
///
/// # Costs
///
/// Each method states its cost. Adding a piece is O(1) amortised. Of `Buf` and `BufMut`:
///
/// | Method | Cost |
/// | --- | --- |
/// | `remaining`, `chunk`, `chunk_mut` | O(1) |
/// | `chunks_vectored` | O(slices filled) |
/// | `advance` | O(pieces consumed) |
/// | `copy_to_bytes` | O(1) within a piece. Across pieces it copies into one pooled block |
/// | `put_slice` and the other writes | O(bytes written) |
///
/// # Panics
///
/// A method that needs a block and returns no error panics where [`Pool::alloc`] does. A write may
/// then have been made in part; call [`try_reserve`](Self::try_reserve) first to rule that out.
/// Linking panics if the length would pass `isize::MAX`.
pub struct CompositeByteBuf {
    pieces: PieceList,
    /// The bytes after the last piece, and the room for more. It is never grown, only replaced.
    tail: PooledByteBuf,
    /// `None` for the global pool, whose handle is then not counted.
    pool: Option<Pool>,
}

impl CompositeByteBuf {
    /// An empty composite that writes into the global pool. It holds no block yet.
    #[inline]
    #[must_use]
    pub const fn new() -> Self {
        Self::empty(None)
    }

    /// An empty composite that writes into `pool`. A linked payload stays where it is, and counts
    /// only toward the limit of the pool that it came from.
    #[must_use]
    pub fn new_in(pool: Pool) -> Self {
        Self::empty(Some(pool))
    }

    /// How many bytes the composite holds. O(1).
    #[inline]
    pub fn len(&self) -> usize {
        self.pieces.bytes() + self.tail.len()
    }

    /// Whether the composite holds no bytes. O(1).
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    const fn empty(pool: Option<Pool>) -> Self {
        Self {
            pieces: PieceList::new(),
            tail: PooledByteBuf::new(),
            pool,
        }
    }

    #[inline]
    fn pool(&self) -> &Pool {
        self.pool.as_ref().unwrap_or_else(|| Pool::global())
    }
}

impl Default for CompositeByteBuf {
    #[inline]
    fn default() -> Self {
        Self::new()
    }
}

/// Shows the length of each piece.
impl fmt::Debug for CompositeByteBuf {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let lengths: Vec<_> = self.chunks().map(<[u8]>::len).collect();
        f.debug_struct("CompositeByteBuf")
            .field("len", &self.len())
            .field("pieces", &lengths)
            .finish()
    }
}
