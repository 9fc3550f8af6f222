//! Looking at a composite's bytes, and taking them from its front.

#![forbid(unsafe_code)]

use std::io::IoSlice;

use bytes::{Buf, Bytes};

use super::piece::Piece;
use super::CompositeByteBuf;
use crate::buffer::bounds::{check_advance, check_split};
use crate::buffer::PooledByteBuf;

impl CompositeByteBuf {
    /// The pieces in order, none of them empty. O(1) for each.
    ///
    /// ```
    /// # use bytes::BufMut;
    /// let mut input = pooled_bytes::CompositeByteBuf::new();
    /// input.put_slice(b"line\nrest");
    /// assert_eq!(input.chunks().flatten().position(|&byte| byte == b'\n'), Some(4));
    /// ```
    #[inline]
    pub fn chunks(&self) -> impl Iterator<Item = &[u8]> + Clone {
        let pieces = (0..).map_while(|index| self.pieces.get(index));
        let tail = (!self.tail.is_empty()).then_some(&self.tail[..]);
        pieces.map(Piece::bytes).chain(tail)
    }

    /// A copy of the first `N` bytes, or `None` if there are fewer. It consumes nothing. O(`N`).
    ///
    /// ```
    /// # use bytes::BufMut;
    /// let mut input = pooled_bytes::CompositeByteBuf::new();
    /// input.put_u16(300);
    /// assert_eq!(input.peek().map(u16::from_be_bytes), Some(300));
    /// assert_eq!(input.peek::<3>(), None);
    /// ```
    #[inline]
    pub fn peek<const N: usize>(&self) -> Option<[u8; N]> {
        if let Some(&head) = self.chunk().first_chunk() {
            return Some(head);
        }
        let mut bytes = self.chunks().flatten();
        let mut head = [0; N];
        for byte in &mut head {
            *byte = *bytes.next()?;
        }
        Some(head)
    }

    /// Returns the first `at` bytes, with the same pool, and keeps the rest. It copies nothing.
    /// O(pieces returned).
    ///
    /// ```
    /// # use bytes::{Buf, BufMut};
    /// let mut input = pooled_bytes::CompositeByteBuf::new();
    /// input.put_slice(b"frame, and more");
    /// assert_eq!(input.split_to(5).chunk(), b"frame");
    /// assert_eq!(input.chunk(), b", and more");
    /// ```
    ///
    /// # Panics
    ///
    /// If `at` is more than the length.
    #[must_use = "use `advance` to discard the front"]
    #[track_caller]
    pub fn split_to(&mut self, at: usize) -> Self {
        check_split("split_to", at, self.len());
        let mut front = Self::empty(self.pool.clone());
        while front.len() < at {
            front.pieces.push_back(self.take_piece(at - front.len()));
        }
        front
    }

    /// Removes the first piece, or its first `most` bytes. There must be a byte to take.
    fn take_piece(&mut self, most: usize) -> Piece {
        let piece = match self.pieces.get(0) {
            Some(first) if most < first.len() => self.pieces.edit(0, |it| it.split_to(most)),
            _ => (self.pieces.pop_front())
                .unwrap_or_else(|| Piece::Mutable(self.tail.split_to(most))),
        };
        self.release_empty_tail();
        piece
    }

    /// The room in an empty tail would keep a block whose bytes may all have been consumed.
    #[inline]
    fn release_empty_tail(&mut self) {
        if self.tail.is_empty() {
            self.tail = PooledByteBuf::new();
        }
    }
}

impl Buf for CompositeByteBuf {
    #[inline]
    fn remaining(&self) -> usize {
        self.len()
    }

    #[inline]
    fn chunk(&self) -> &[u8] {
        self.pieces.get(0).map_or(&self.tail, Piece::bytes)
    }

    #[inline]
    fn chunks_vectored<'a>(&'a self, dst: &mut [IoSlice<'a>]) -> usize {
        let mut filled = 0;
        for (slot, chunk) in dst.iter_mut().zip(self.chunks()) {
            *slot = IoSlice::new(chunk);
            filled += 1;
        }
        filled
    }

    #[inline]
    #[track_caller]
    fn advance(&mut self, mut cnt: usize) {
        check_advance(cnt, self.len());
        while let Some(first) = self.pieces.get(0).map(Piece::len) {
            if cnt < first {
                self.pieces.edit(0, |it| it.advance(cnt));
                cnt = 0;
                break;
            }
            cnt -= first;
            self.pieces.pop_front();
        }
        self.tail.advance(cnt);
        self.release_empty_tail();
    }

    #[track_caller]
    fn copy_to_bytes(&mut self, len: usize) -> Bytes {
        check_advance(len, self.len());
        if len == 0 {
            return Bytes::new();
        }
        if len <= self.chunk().len() {
            return self.take_piece(len).into_bytes();
        }
        let mut joined = self.pool().alloc(len);
        while joined.len() < len {
            let count = self.chunk().len().min(len - joined.len());
            joined.extend_from_slice(&self.chunk()[..count]);
            self.advance(count);
        }
        joined.freeze()
    }
}
