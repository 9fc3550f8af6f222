//! Adding bytes to a composite, and changing those that it has.

use std::panic::Location;
use std::{io, mem};

use bytes::buf::UninitSlice;
use bytes::BufMut;

use super::payload::Target;
use super::piece::Piece;
use super::{CompositeByteBuf, Payload};
use crate::buffer::bounds::check_split;
use crate::buffer::PooledByteBuf;
use crate::error::AllocError;

/// A shorter payload is quicker to copy than to link, as `benches/gather.rs` measures.
const LINK_FROM: usize = 1024;

const MIN_BLOCK: usize = 256;
/// Bounds the room that is unused at the end, and the bytes that are consumed but not yet freed.
const MAX_BLOCK: usize = 64 << 10;

impl CompositeByteBuf {
    /// Appends a [`Bytes`](bytes::Bytes), a [`PooledBytes`](crate::PooledBytes), a
    /// [`PooledByteBuf`] or another composite, without copying.
    ///
    /// Only a payload of under 1 KiB is copied, which is quicker. If the pool is at its limit
    /// that one is linked too, so this never passes the limit and never fails for it.
    ///
    /// O(1). For a composite it is O(pieces) of whichever of the two has fewer.
    #[doc(alias = "append")]
    #[inline]
    #[track_caller]
    pub fn push(&mut self, payload: impl Payload) {
        let len = payload.remaining();
        if len < LINK_FROM && self.try_reserve(len).is_ok() {
            payload.copy_into(&mut self.tail);
        } else {
            self.link(payload);
        }
    }

    /// Appends `payload` without copying, however short it is.
    #[inline]
    pub(crate) fn link(&mut self, payload: impl Payload) {
        if !self.tail.is_empty() {
            self.pieces.push_back(Piece::Mutable(self.tail.split()));
        }
        payload.link_to(Target(self));
    }

    /// Puts a copy of `header` in front of the contents. O(`header.len()`).
    #[track_caller]
    pub fn prepend(&mut self, header: &[u8]) {
        if !header.is_empty() {
            let piece = self.copy_of(header);
            self.pieces.insert(0, piece);
        }
    }

    /// Replaces the bytes from `offset` on with `bytes`, to fill in a length or a checksum.
    /// O(`bytes.len()` + pieces between them and the nearer end).
    ///
    /// A shared payload is not changed for its other owners: a new piece takes the place of the
    /// part that is overwritten.
    ///
    /// ```
    /// use bytes::{Buf, BufMut};
    ///
    /// let mut message = pooled_bytes::CompositeByteBuf::new();
    /// message.put_u16(0);
    /// message.put_bytes(b'x', 1000);
    /// message.overwrite(0, &(message.len() as u16 - 2).to_be_bytes());
    /// assert_eq!(message.get_u16(), 1000);
    /// ```
    ///
    /// # Panics
    ///
    /// If `bytes` would reach past the length.
    #[track_caller]
    pub fn overwrite(&mut self, offset: usize, bytes: &[u8]) {
        check_split("overwrite", offset.saturating_add(bytes.len()), self.len());
        let in_pieces = self.pieces.bytes().saturating_sub(offset).min(bytes.len());
        let (mut bytes, for_tail) = bytes.split_at(in_pieces);
        let at = offset.saturating_sub(self.pieces.bytes());
        self.tail[at..][..for_tail.len()].copy_from_slice(for_tail);
        if bytes.is_empty() {
            return;
        }
        // From the last piece to the first, since a piece that is replaced moves those after it.
        let (mut index, mut start) = self.pieces.locate(offset + bytes.len() - 1);
        while start > offset {
            let part;
            (bytes, part) = bytes.split_at(start - offset);
            self.overwrite_piece(index, 0, part);
            index -= 1;
            start -= self.pieces.len_of(index);
        }
        self.overwrite_piece(index, offset - start, bytes);
    }

    /// Makes room, so that writing `additional` more bytes needs no new block. It never passes the
    /// pool's limit. O(1).
    ///
    /// Write before you consume any bytes, which gives back a block that is still empty.
    ///
    /// ```
    /// use pooled_bytes::{AllocErrorKind, CompositeByteBuf, Pool};
    ///
    /// let mut body = CompositeByteBuf::new_in(Pool::builder().memory_limit(1 << 20).build()?);
    /// assert!(body.try_reserve(1000).is_ok());
    /// assert_eq!(body.try_reserve(2 << 20).unwrap_err().kind(), AllocErrorKind::NeverFits);
    /// # Ok::<(), pooled_bytes::ConfigError>(())
    /// ```
    ///
    /// # Errors
    ///
    /// As for [`Pool::try_alloc`](crate::Pool::try_alloc). The composite is then unchanged.
    #[inline]
    #[track_caller]
    pub fn try_reserve(&mut self, additional: usize) -> Result<(), AllocError> {
        if additional <= self.spare() {
            return Ok(());
        }
        self.try_add_block(additional, additional)
    }

    #[inline]
    fn spare(&self) -> usize {
        self.tail.capacity() - self.tail.len()
    }

    #[track_caller]
    fn copy_of(&self, bytes: &[u8]) -> Piece {
        let mut copy = self.pool().alloc(bytes.len());
        copy.extend_from_slice(bytes);
        Piece::Mutable(copy)
    }

    #[track_caller]
    fn overwrite_piece(&mut self, index: usize, at: usize, bytes: &[u8]) {
        let end = at + bytes.len();
        let in_place = self.pieces.edit(index, |piece| {
            let Piece::Mutable(own) = piece else {
                return false;
            };
            own[at..end].copy_from_slice(bytes);
            true
        });
        if in_place {
            return;
        }
        let copy = self.copy_of(bytes);
        let mut old = self.pieces.edit(index, |piece| mem::replace(piece, copy));
        let before = old.split_to(at);
        old.advance(bytes.len());
        self.pieces.insert(index + 1, old);
        self.pieces.insert(index, before);
    }

    /// The size of the block for a write of `wanted` bytes.
    fn next_block_size(&self, wanted: usize) -> usize {
        let doubled = self.tail.block_size().saturating_mul(2);
        doubled.max(wanted).clamp(MIN_BLOCK, MAX_BLOCK)
    }

    /// Starts a block that suits a write of `wanted` bytes. Near the limit it settles for a
    /// smaller one, down to `needed`.
    #[track_caller]
    fn try_add_block(&mut self, needed: usize, wanted: usize) -> Result<(), AllocError> {
        let mut size = self.next_block_size(wanted).max(needed);
        let block = loop {
            match self.pool().try_alloc(size) {
                Ok(block) => break block,
                Err(_) if size > needed => size = needed.max(size / 4),
                Err(error) => return Err(error),
            }
        };
        self.replace_tail(block);
        Ok(())
    }

    /// Goes over a soft limit with a block of the usual size, and uses all the room under a hard one.
    #[track_caller]
    fn add_block(&mut self, wanted: usize) {
        let size = self.next_block_size(wanted);
        let mut block = (self.pool().try_alloc(size)).unwrap_or_else(|_| self.pool().alloc(0));
        if block.reserve_or_refuse(size).is_ok() {
            self.replace_tail(block);
        } else if let Err(error) = self.try_add_block(1, wanted) {
            error.raise(Location::caller());
        }
    }

    fn replace_tail(&mut self, block: PooledByteBuf) {
        let filled = mem::replace(&mut self.tail, block);
        self.pieces.push_back(Piece::Mutable(filled));
    }

    /// Writes as much as the tail has room for, and says how much that was.
    #[inline]
    fn fill_tail(&mut self, bytes: &[u8]) -> usize {
        let count = bytes.len().min(self.spare());
        self.tail.extend_from_slice(&bytes[..count]);
        count
    }

    #[track_caller]
    fn put_across_blocks(&mut self, mut bytes: &[u8]) {
        loop {
            bytes = &bytes[self.fill_tail(bytes)..];
            if bytes.is_empty() {
                return;
            }
            self.add_block(bytes.len());
        }
    }
}

// SAFETY: `chunk_mut` and `advance_mut` are those of the tail, which is given spare capacity first,
// and whose contents are the end of the composite's.
unsafe impl BufMut for CompositeByteBuf {
    #[inline]
    fn remaining_mut(&self) -> usize {
        usize::MAX - self.len()
    }

    #[inline]
    #[track_caller]
    unsafe fn advance_mut(&mut self, cnt: usize) {
        // SAFETY: the caller has written `cnt` bytes of what `chunk_mut` returned.
        unsafe { self.tail.advance_mut(cnt) };
    }

    #[inline]
    #[track_caller]
    fn chunk_mut(&mut self) -> &mut UninitSlice {
        if self.spare() == 0 {
            self.add_block(1);
        }
        self.tail.spare_capacity_mut().into()
    }

    #[inline]
    #[track_caller]
    fn put_slice(&mut self, src: &[u8]) {
        if src.len() <= self.spare() {
            self.tail.extend_from_slice(src);
        } else {
            self.put_across_blocks(src);
        }
    }
}

/// Appends to the composite. At the pool's limit it writes what fits, and then fails with
/// [`OutOfMemory`](io::ErrorKind::OutOfMemory) around an [`AllocError`].
impl io::Write for CompositeByteBuf {
    #[inline]
    #[track_caller]
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        let mut written = self.fill_tail(data);
        while written < data.len() {
            match self.try_add_block(1, data.len() - written) {
                Ok(()) => written += self.fill_tail(&data[written..]),
                Err(error) if written == 0 => return Err(error.into()),
                Err(_) => break,
            }
        }
        Ok(written)
    }

    #[inline]
    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
