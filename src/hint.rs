//! Hints to the optimiser.

#![forbid(unsafe_code)]

/// Moves the calling branch out of the straight path.
#[cold]
#[inline]
pub(crate) fn unlikely() {}
