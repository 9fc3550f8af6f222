//! Checks on the offsets that users pass, with their panics kept out of line.

#![forbid(unsafe_code)]

use std::ops::{Bound, Range, RangeBounds};

#[inline(always)]
#[track_caller]
pub(super) fn check_split(method: &str, at: usize, most: usize) {
    if at > most {
        out_of_bounds(method, " out of bounds", at, most);
    }
}

#[inline(always)]
#[track_caller]
pub(super) fn check_advance(count: usize, len: usize) {
    if count > len {
        out_of_bounds("cannot advance", " past `remaining`", count, len);
    }
}

/// `range` as indices into `len` bytes.
#[inline]
#[track_caller]
pub(super) fn resolve(range: &impl RangeBounds<usize>, len: usize) -> Range<usize> {
    // A saturated bound is past any length, and fails below.
    let start = match range.start_bound() {
        Bound::Included(&at) => at,
        Bound::Excluded(&at) => at.saturating_add(1),
        Bound::Unbounded => 0,
    };
    let end = match range.end_bound() {
        Bound::Included(&at) => at.saturating_add(1),
        Bound::Excluded(&at) => at,
        Bound::Unbounded => len,
    };
    if start > end {
        out_of_bounds("range start", " must not be greater than end", start, end);
    }
    check_split("range end", end, len);
    start..end
}

/// The wording is that of `bytes`, for tests that expect its panics.
#[cold]
#[track_caller]
fn out_of_bounds(subject: &str, problem: &str, value: usize, most: usize) -> ! {
    panic!("{subject}{problem}: {value} <= {most}")
}

#[cold]
#[track_caller]
pub(super) fn advanced_too_far(count: usize, spare: usize) -> ! {
    panic!("advance out of bounds: the len is {spare} but advancing by {count}")
}
