//! Getting a buffer from a pool.

#![forbid(unsafe_code)]

use std::panic::Location;

use super::counted::Counted;
use super::window::Window;
use super::{growth, PooledByteBuf};
use crate::allocator::{self, Allocator};
use crate::arena::{Refusal, Request};
use crate::block::{CallSite, UNBOUNDED};
use crate::cache::PoolKey;
use crate::error::{AllocError, Cause};
use crate::limit::LimitedMemory;
use crate::memory::Admission;
use crate::pool::Pool;
use crate::sync::Arc;

pub(super) use crate::arena::Caller;

/// The pool and the bound that a buffer's next block must come with.
#[derive(Clone, Copy)]
pub(super) struct Origin<'pool> {
    pub(super) allocator: &'pool Arc<Allocator>,
    pub(super) max_capacity: usize,
}

impl<'pool> Origin<'pool> {
    #[inline]
    pub(super) fn of(block: &'pool Counted) -> Self {
        match block.header() {
            Some(header) => Self {
                allocator: header.pool(),
                max_capacity: header.max_capacity(),
            },
            None => Pool::global().origin(UNBOUNDED),
        }
    }

    #[inline]
    pub(super) fn request_by(self, caller: Caller, size: usize) -> Request {
        let admission = match caller {
            Caller::Fallible => Admission::WithinLimit,
            Caller::Infallible => self.allocator.policy.infallible,
        };
        Request {
            admission,
            caller,
            ..Request::within_limit(size)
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
        let mut block = allocator::allocate(self.allocator, request, site)?;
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
        let request = self.request_by(caller, capacity);
        (self.request(request, site)).map_err(|refusal| self.allocator.refuse(capacity, 0, refusal))
    }

    #[cold]
    #[inline(never)]
    pub(super) fn alloc(self, capacity: usize, site: CallSite) -> Window {
        (self.try_alloc(capacity, Caller::Infallible, site)).unwrap_or_else(|it| it.raise(site))
    }

    #[inline(never)]
    fn zeroed(self, len: usize, site: CallSite) -> Window {
        let zeroed = self.check(len).and_then(|()| {
            let request = self.request_by(Caller::Infallible, len);
            Window::zeroed(self.allocator, request, site)
                .map_err(|refusal| self.allocator.refuse(len, 0, refusal))
        });
        zeroed.unwrap_or_else(|it| it.raise(site))
    }

    /// A copy of `bytes` in the smallest block that holds them, if that is smaller than `current`
    /// and the pool has room.
    #[track_caller]
    pub(super) fn compact(current: &Counted, bytes: &[u8]) -> Option<Window> {
        let header = current.header()?;
        let origin = Origin::of(current);
        let size = origin.allocator.arenas.common.block_size(bytes.len())?;
        if size >= header.span().len() {
            return None;
        }
        // This frees more than it takes, so it is not refused for a waiter's sake.
        let request = Request {
            caller: Caller::Infallible,
            ..Request::within_limit(bytes.len())
        };
        let mut window = origin.request(request, Location::caller()).ok()?;
        window.append(bytes, |_| {});
        Some(window)
    }
}

impl PooledByteBuf {
    /// An empty buffer from the global pool, with a capacity of exactly `capacity`.
    ///
    /// # Panics
    ///
    /// As for [`Pool::alloc`].
    #[inline]
    #[must_use]
    #[track_caller]
    pub fn with_capacity(capacity: usize) -> Self {
        let site = Location::caller();
        let slow = || Self::with_capacity_slowly(capacity, site);
        Self {
            window: Window::cached_or(PoolKey::GLOBAL, capacity, slow),
        }
    }

    #[cold]
    #[inline(never)]
    fn with_capacity_slowly(capacity: usize, site: CallSite) -> Window {
        match capacity {
            0 => Window::EMPTY,
            _ => Pool::global().origin(UNBOUNDED).alloc(capacity, site),
        }
    }

    /// A buffer of `len` zeroes from the global pool.
    ///
    /// Pages that are fresh from the system are not written, so a large buffer becomes resident
    /// only as it is used.
    ///
    /// # Panics
    ///
    /// As for [`Pool::alloc`].
    #[inline]
    #[must_use]
    #[track_caller]
    pub fn zeroed(len: usize) -> Self {
        let window = match Window::cached(PoolKey::GLOBAL, len) {
            Some(mut window) => {
                window.repeat(0, len, |_| {});
                window
            }
            None if len == 0 => Window::EMPTY,
            None => Pool::global()
                .origin(UNBOUNDED)
                .zeroed(len, Location::caller()),
        };
        Self { window }
    }

    /// Like `reserve`, over the limit included, but with an error where that would panic.
    #[inline]
    #[track_caller]
    pub(crate) fn reserve_or_refuse(&mut self, additional: usize) -> Result<(), AllocError> {
        self.reserve_as(Caller::Infallible, additional)
    }

    /// The size of the whole block.
    #[inline]
    pub(crate) fn block_size(&self) -> usize {
        self.window.block_size()
    }

    /// Whether the buffer has a block that no other piece shares.
    #[inline]
    pub(crate) fn is_unique(&self) -> bool {
        self.window.block().is_sole_owner()
    }

    #[inline]
    #[track_caller]
    pub(super) fn reserve_as(
        &mut self,
        caller: Caller,
        additional: usize,
    ) -> Result<(), AllocError> {
        if additional <= self.window.spare() {
            return Ok(());
        }
        growth::try_grow(&mut self.window, additional, caller, Location::caller())
    }

    /// Taking over `other`'s block must not get a buffer out of its pool's limit or its bound.
    /// One from `new` has neither.
    #[inline]
    pub(super) fn can_become(&self, other: &Self) -> bool {
        let Some(ours) = self.window.block().header() else {
            return other.max_capacity().is_none();
        };
        other.window.block().header().is_some_and(|theirs| {
            Arc::ptr_eq(ours.pool(), theirs.pool()) && ours.max_capacity() == theirs.max_capacity()
        })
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
        let slow = || self.origin(UNBOUNDED).alloc(capacity, site);
        PooledByteBuf {
            window: Window::cached_or(self.key(), capacity, slow),
        }
    }

    /// Like [`alloc`](Self::alloc), but never passes the pool's limit.
    ///
    /// # Errors
    ///
    /// If the pool has no room, `capacity` is more than `isize::MAX`, or the system refuses.
    #[inline(always)]
    #[track_caller]
    pub fn try_alloc(&self, capacity: usize) -> Result<PooledByteBuf, AllocError> {
        match self.alloc_cached(capacity) {
            Some(buffer) => Ok(buffer),
            None => self.try_alloc_bounded(capacity, UNBOUNDED),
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
    #[inline(never)]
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

    /// A buffer from this thread's cache, if it has one. Unlike a `Result`, this stays in registers.
    #[inline(always)]
    pub(crate) fn alloc_cached(&self, capacity: usize) -> Option<PooledByteBuf> {
        Window::cached(self.key(), capacity).map(|window| PooledByteBuf { window })
    }

    #[inline]
    pub(super) fn origin(&self, max_capacity: usize) -> Origin<'_> {
        Origin {
            allocator: self.allocator(),
            max_capacity,
        }
    }
}
