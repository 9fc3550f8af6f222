//! Copying into a block, around a slow case of `memcpy` that page-aligned blocks often meet.
//!
//! glibc copies more than about 2 KiB with `rep movsb`. On AMD's Zen 3, that is up to 30 times
//! slower when the target is 1 to 31 bytes further into its page than the source. One pooled
//! buffer written into another behind a short header is just that case.

use std::ptr;

use crate::hint::unlikely;

/// Too short for `rep movsb`.
const PIECE: usize = 2048;
/// Beyond the second-level cache, glibc has other ways.
const LONGEST_AFFECTED: usize = 1 << 20;
const PAGE: usize = 4096;

/// # Safety
///
/// `target` is valid for writes of `source.len()` bytes, none of which is in `source`.
#[inline(always)]
pub(super) unsafe fn copy(source: &[u8], target: *mut u8) {
    if cfg!(target_arch = "x86_64") && source.len() > PIECE {
        // A taken branch costs little beside a long copy.
        unlikely();
        // SAFETY: the contracts are the same.
        return unsafe { copy_long(source, target) };
    }
    // SAFETY: the caller vouches for the target.
    unsafe { ptr::copy_nonoverlapping(source.as_ptr(), target, source.len()) };
}

/// # Safety
///
/// As for [`copy`].
#[inline(never)]
unsafe fn copy_long(source: &[u8], mut target: *mut u8) {
    let distance = target.addr().wrapping_sub(source.as_ptr().addr()) % PAGE;
    let is_slow = (1..32).contains(&distance) && source.len() <= LONGEST_AFFECTED;
    for piece in source.chunks(if is_slow { PIECE } else { usize::MAX }) {
        // SAFETY: the pieces add up to the source, for which the target has room.
        unsafe {
            ptr::copy_nonoverlapping(piece.as_ptr(), target, piece.len());
            target = target.add(piece.len());
        }
    }
}
