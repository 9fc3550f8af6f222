//! Getting a buffer from a pool.

#![forbid(unsafe_code)]

use std::panic::Location;

use super::counted::Counted;
use super::window::Window;
use super::PooledByteBuf;
use crate::arena::{Refusal, Request};
use crate::cache::{self, CallSite, Header, Store};
use crate::error::{AllocError, Cause};
use crate::memory::Admission;
use crate::pool::Pool;
use crate::sync::Arc;

/// Whether the caller can report failure.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Caller {
    Fallible,
    Infallible,
}

/// The pool and the bound that a buffer's next block must come with.
#[derive(Clone, Copy)]
pub(super) struct Origin<'pool> {
    pub(super) store: &'pool Arc<Store>,
    pub(super) max_capacity: usize,
}

impl<'pool> Origin<'pool> {
    #[inline]
    pub(super) fn of(block: &'pool Counted) -> Self {
        match block.header() {
            Some(header) => Self {
                store: header.store(),
                max_capacity: header.max_capacity(),
            },
            None => Pool::global().origin(Header::UNBOUNDED),
        }
    }

    pub(super) fn admission(self, caller: Caller) -> Admission {
        match caller {
            Caller::Fallible => Admission::WithinLimit,
            Caller::Infallible => self.store.policy.infallible,
        }
    }

    #[inline]
    pub(super) fn check(self, capacity: usize) -> Result<(), AllocError> {
        let cause = if capacity > isize::MAX as usize {
            Cause::TooLarge
        } else if capacity > self.max_capacity {
            Cause::MaxCapacity(self.max_capacity)
        } else {
            return Ok(());
        };
        Err(AllocError::new(capacity, cause))
    }

    /// A window of the requested capacity, which has passed [`check`](Self::check).
    #[inline(always)]
    pub(super) fn request(self, request: Request, site: CallSite) -> Result<Window, Refusal> {
        let mut block = cache::allocate(self.store, request, site)?;
        block.set_max_capacity(self.max_capacity);
        Ok(Window::new(block, request.size))
    }

    #[inline(always)]
    fn try_alloc(
        self,
        capacity: usize,
        caller: Caller,
        site: CallSite,
    ) -> Result<Window, AllocError> {
        self.check(capacity)?;
        let request = Request {
            admission: self.admission(caller),
            ..Request::within_limit(capacity)
        };
        (self.request(request, site)).map_err(|refusal| self.store.refuse(capacity, 0, refusal))
    }

    #[cold]
    #[inline(never)]
    pub(super) fn alloc(self, capacity: usize, site: CallSite) -> Window {
        (self.try_alloc(capacity, Caller::Infallible, site)).unwrap_or_else(|it| it.raise(site))
    }

    /// A copy of `bytes` in the smallest block that holds them, if that is smaller than `current`
    /// and the pool has room.
    #[track_caller]
    pub(super) fn compact(current: &Counted, bytes: &[u8]) -> Option<Window> {
        let header = current.header()?;
        let origin = Origin::of(current);
        let size = origin.store.arenas.supply.block_size(bytes.len())?;
        if size >= header.span().len() {
            return None;
        }
        let request = Request::within_limit(bytes.len());
        let mut window = origin.request(request, Location::caller()).ok()?;
        window.append(bytes, |_| {});
        Some(window)
    }
}

impl Pool {
    /// An empty buffer with a capacity of exactly `capacity`. It grows within this pool.
    ///
    /// At the pool's limit this follows [`OverLimit`](crate::OverLimit).
    ///
    /// # Panics
    ///
    /// If `capacity` is more than `isize::MAX`, or the system refuses the memory.
    #[inline]
    #[must_use]
    #[track_caller]
    pub fn alloc(&self, capacity: usize) -> PooledByteBuf {
        let site = Location::caller();
        let slow = || self.origin(Header::UNBOUNDED).alloc(capacity, site);
        PooledByteBuf {
            window: Window::cached_or(self.key(), capacity, slow),
        }
    }

    /// Like [`alloc`](Self::alloc), but never passes the pool's limit.
    ///
    /// # Errors
    ///
    /// If the pool has no room, `capacity` is more than `isize::MAX`, or the system refuses.
    #[inline]
    #[track_caller]
    pub fn try_alloc(&self, capacity: usize) -> Result<PooledByteBuf, AllocError> {
        match Window::cached(self.key(), capacity) {
            Some(window) => Ok(PooledByteBuf { window }),
            None => self.try_alloc_bounded(capacity, Header::UNBOUNDED),
        }
    }

    /// A buffer that never grows past `max_capacity`, like Netty's `ioBuffer(initial, max)`.
    /// Its pieces and clones each have the same bound.
    ///
    /// ```
    /// use pooled_bytes::{AllocErrorKind, Pool};
    ///
    /// let mut buf = Pool::global().alloc_bounded(16, 100);
    /// buf.resize(100, 0);
    /// assert_eq!(buf.try_reserve(1).unwrap_err().kind(), AllocErrorKind::MaxCapacity);
    /// ```
    ///
    /// # Panics
    ///
    /// As for [`alloc`](Self::alloc), and if `capacity` is more than `max_capacity`.
    #[must_use]
    #[track_caller]
    pub fn alloc_bounded(&self, capacity: usize, max_capacity: usize) -> PooledByteBuf {
        PooledByteBuf {
            window: self
                .origin(max_capacity)
                .alloc(capacity, Location::caller()),
        }
    }

    /// Like [`alloc_bounded`](Self::alloc_bounded), but never passes the pool's limit.
    ///
    /// # Errors
    ///
    /// As for [`try_alloc`](Self::try_alloc), and if `capacity` is more than `max_capacity`.
    #[track_caller]
    pub fn try_alloc_bounded(
        &self,
        capacity: usize,
        max_capacity: usize,
    ) -> Result<PooledByteBuf, AllocError> {
        let origin = self.origin(max_capacity);
        let window = origin.try_alloc(capacity, Caller::Fallible, Location::caller())?;
        Ok(PooledByteBuf { window })
    }

    #[inline]
    pub(super) fn origin(&self, max_capacity: usize) -> Origin<'_> {
        Origin {
            store: self.store(),
            max_capacity,
        }
    }
}
