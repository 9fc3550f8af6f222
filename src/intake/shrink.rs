//! When to give room back, by moving the bytes to a block that fits them.

use super::read_size::{is_sparse, FRAMED_MAX};
use super::room::{CREDIT_PER_BYTE, LOOKAHEAD};

/// A block above this size is given up as soon as most of it has been consumed.
const LARGE_BLOCK: usize = 2 * FRAMED_MAX;
/// The copying that a frame may cause before it has paid for any.
const INITIAL_COPY_CREDIT: usize = 1 << 20;
/// So few bytes that a copy costs less than the read that brought them.
const FEW: usize = 2048;

/// Throughout, `len` is what the buffer holds and `block` is the size of its whole block.
#[derive(Debug)]
pub(super) struct Shrink {
    /// Bounds the copying at pauses. A decoder that reserves its whole frame at every call undoes
    /// that work each time, and would otherwise make a slow peer's frame cost quadratic time.
    copy_credit: usize,
    /// The block goes when a frame leaves no more than this in it.
    leftover: usize,
}

impl Shrink {
    pub(super) fn new() -> Self {
        Self {
            copy_credit: INITIAL_COPY_CREDIT,
            leftover: 0,
        }
    }

    #[inline]
    pub(super) fn is_large(block: usize) -> bool {
        block > LARGE_BLOCK
    }

    /// Whether the frames that a read has brought would pin too much if they were kept. The bytes
    /// just `received` pay for the copy.
    #[inline]
    pub(super) fn after_read(len: usize, block: usize, received: usize) -> bool {
        is_sparse(len, block) && len <= (2 * received).clamp(LOOKAHEAD * 4, FRAMED_MAX)
    }

    /// Whether a block is worth leaving while its bytes wait for someone. Each such move halves
    /// the block, so together they copy no more than it held.
    #[inline]
    pub(super) fn is_wasteful(len: usize, block: usize) -> bool {
        block / 2 > len.max(LOOKAHEAD)
    }

    /// Whether bytes that pin a block are few enough to be kept outside a full pool.
    pub(super) fn may_leave_pool(len: usize, block: usize, most: usize) -> bool {
        len <= FEW || (Self::is_large(block) && len <= most.min(FRAMED_MAX))
    }

    /// The bytes now lie in a block of this size.
    #[inline]
    pub(super) fn set_block(&mut self, block: usize) {
        self.leftover = if Self::is_large(block) {
            (block / 4).min(FRAMED_MAX)
        } else {
            0
        };
    }

    /// Whether the block is used up, or far too large for what a frame has left in it.
    #[inline]
    pub(super) fn after_frame(&self, len: usize) -> bool {
        len <= self.leftover
    }

    /// The peer has paused between frames.
    #[inline]
    pub(super) fn reset(&mut self) {
        self.copy_credit = INITIAL_COPY_CREDIT;
    }

    /// Whether to move now that the peer has paused in mid-frame, after `burst` bytes.
    pub(super) fn at_pause(&mut self, len: usize, block: usize, burst: usize) -> bool {
        let earned = burst.saturating_mul(CREDIT_PER_BYTE);
        self.copy_credit = self.copy_credit.saturating_add(earned);
        let moves = Self::is_wasteful(len, block) && len <= self.copy_credit.max(FEW);
        if moves {
            self.copy_credit = self.copy_credit.saturating_sub(len);
        }
        moves
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pause_leaves_a_block_only_if_it_is_more_than_half_empty() {
        let mut shrink = Shrink::new();
        assert!(shrink.at_pause(4000, 8192, 4000));
        assert!(!shrink.at_pause(4096, 8192, 96));
        assert!(!shrink.at_pause(1, 128, 1));
    }

    #[test]
    fn copying_is_linear_if_a_decoder_undoes_every_move() {
        const LEN: usize = 1 << 20;
        let mut shrink = Shrink::new();
        let moved = (1..LEN).filter(|&len| shrink.at_pause(len, 8 * LEN, 1));
        let copied: usize = moved.sum();
        assert!((LEN..8 * LEN).contains(&copied), "{copied}");
    }

    #[test]
    fn only_a_large_block_is_left_before_it_is_empty() {
        let mut shrink = Shrink::new();
        shrink.set_block(FRAMED_MAX);
        assert!(shrink.after_frame(0) && !shrink.after_frame(1));
        shrink.set_block(1 << 20);
        assert!(shrink.after_frame(FRAMED_MAX) && !shrink.after_frame(FRAMED_MAX + 1));
    }
}
