//! Why an allocation failed.

#![forbid(unsafe_code)]

use std::panic::Location;
use std::{error, fmt, io};

/// The cause of an [`AllocError`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum AllocErrorKind {
    /// The size overflows, or is more than a program can address.
    TooLarge,
    /// The buffer would pass its own [maximum capacity](crate::Pool::alloc_bounded).
    MaxCapacity,
    /// The pool is at its memory limit. The call can work once memory is freed. A waiter gets this
    /// only if a great deal of later traffic has never left it room.
    Limit,
    /// The request cannot fit within the pool's memory limit, whatever else is freed.
    NeverFits,
    /// Half-read frames hold the memory that others wait for, and this stream's was given up.
    Stalled,
    /// The operating system or the global allocator refused.
    System,
}

/// An allocation failed. The buffer involved, if any, is unchanged.
///
/// ```
/// use pooled_bytes::{AllocErrorKind, Pool};
///
/// let pool = Pool::builder().memory_limit(1 << 20).build()?;
/// let _all = pool.alloc(1 << 20);
/// let error = pool.try_alloc(100).unwrap_err();
/// assert_eq!(error.kind(), AllocErrorKind::Limit);
/// assert_eq!(error.in_use(), Some(1 << 20));
/// # Ok::<(), pooled_bytes::ConfigError>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AllocError {
    requested: usize,
    cause: Cause,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cause {
    TooLarge,
    MaxCapacity(usize),
    Limit(Occupancy),
    NeverFits(Occupancy),
    Overtaken(Occupancy),
    Stalled(Stall, Occupancy),
    System { os_error: Option<i32> },
}

/// Why it was this half-read frame that was given up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stall {
    Silent,
    Slow,
    Deadlock,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Occupancy {
    pub(crate) limit: usize,
    pub(crate) in_use: usize,
}

impl AllocError {
    pub(crate) fn new(requested: usize, cause: Cause) -> Self {
        Self { requested, cause }
    }

    /// The cause.
    pub fn kind(&self) -> AllocErrorKind {
        match self.cause {
            Cause::TooLarge => AllocErrorKind::TooLarge,
            Cause::MaxCapacity(_) => AllocErrorKind::MaxCapacity,
            Cause::Limit(_) | Cause::Overtaken(_) => AllocErrorKind::Limit,
            Cause::NeverFits(_) => AllocErrorKind::NeverFits,
            Cause::Stalled(..) => AllocErrorKind::Stalled,
            Cause::System { .. } => AllocErrorKind::System,
        }
    }

    /// The capacity that was needed, in bytes. A sum that overflowed is given as `usize::MAX`.
    pub fn requested(&self) -> usize {
        self.requested
    }

    /// The pool's memory limit, if that is the cause.
    pub fn limit(&self) -> Option<usize> {
        self.occupancy().map(|it| it.limit)
    }

    /// The bytes that were in use in the pool, if its memory limit is the cause.
    pub fn in_use(&self) -> Option<usize> {
        self.occupancy().map(|it| it.in_use)
    }

    fn occupancy(&self) -> Option<Occupancy> {
        match self.cause {
            Cause::Limit(it)
            | Cause::NeverFits(it)
            | Cause::Overtaken(it)
            | Cause::Stalled(_, it) => Some(it),
            _ => None,
        }
    }

    /// The end of a call that cannot report failure.
    #[cold]
    pub(crate) fn raise(self, site: &Location<'_>) -> ! {
        panic!("{self}, in the call at {site}")
    }
}

impl fmt::Display for AllocError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let verb = match self.cause {
            Cause::Stalled(Stall::Silent | Stall::Slow, _) => "keep",
            _ => "allocate",
        };
        write!(f, "cannot {verb} {} bytes: ", self.requested)?;
        match self.cause {
            Cause::TooLarge => f.write_str("capacity overflow"),
            Cause::MaxCapacity(max) => write!(f, "the buffer's maximum capacity is {max} bytes"),
            Cause::Limit(it) => write!(f, "the pool is at {it}"),
            Cause::NeverFits(it) => write!(f, "the blocks needed can never fit within {it}"),
            Cause::Overtaken(it) => write!(f, "later traffic has never left room under {it}"),
            Cause::Stalled(Stall::Deadlock, it) => {
                write!(f, "half-read frames hold all the memory under {it}")
            }
            Cause::Stalled(Stall::Silent, it) => write!(
                f,
                "the stream fell silent in mid-frame while others waited at {it}"
            ),
            Cause::Stalled(Stall::Slow, it) => write!(
                f,
                "a half-read frame took too long while others waited at {it}"
            ),
            Cause::System { os_error: None } => f.write_str("the system refused the memory"),
            Cause::System {
                os_error: Some(code),
            } => {
                let reason = io::Error::from_raw_os_error(code);
                write!(f, "the system refused the memory: {reason}")
            }
        }
    }
}

impl fmt::Display for Occupancy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { limit, in_use } = self;
        write!(f, "the memory limit of {limit} bytes ({in_use} in use)")
    }
}

impl error::Error for AllocError {}

/// The result has the kind [`io::ErrorKind::OutOfMemory`], and wraps the original.
impl From<AllocError> for io::Error {
    fn from(error: AllocError) -> Self {
        Self::new(io::ErrorKind::OutOfMemory, error)
    }
}
