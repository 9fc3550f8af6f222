//! What is asked of the arenas, and why they may refuse.

#![forbid(unsafe_code)]

use std::io;

use crate::memory::Admission;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Purpose {
    Plain,
    /// For a buffer that is likely to grow again: a run with free pages after it.
    Growth,
    /// The requested bytes must read as zero.
    Zeroes,
}

/// Whether the caller can report failure, or do without.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Caller {
    Fallible,
    Infallible,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Request {
    pub(crate) size: usize,
    pub(crate) admission: Admission,
    pub(crate) caller: Caller,
    pub(crate) purpose: Purpose,
}

impl Request {
    pub(crate) fn within_limit(size: usize) -> Self {
        Self {
            size,
            admission: Admission::WithinLimit,
            caller: Caller::Fallible,
            purpose: Purpose::Plain,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Refusal {
    TooLarge,
    Limit,
    System { os_error: Option<i32> },
}

impl From<io::Error> for Refusal {
    fn from(error: io::Error) -> Self {
        Self::System {
            os_error: error.raw_os_error(),
        }
    }
}
