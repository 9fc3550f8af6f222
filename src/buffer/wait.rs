//! Allocations that wait for a pool to have room.

#![forbid(unsafe_code)]

use std::future::Future;
use std::panic::Location;
use std::pin::Pin;
use std::task::{Context, Poll};

use super::window::Window;
use super::PooledByteBuf;
use crate::allocator::{allocate, poll_allocate};
use crate::arena::{Caller, Request};
use crate::block::CallSite;
use crate::error::AllocError;
use crate::limit::{Holding, Ticket, WaiterKind};
use crate::pool::Pool;
use crate::sync::Arc;

/// A caller's standing with a pool: its place in the queue, and the half-read frame it holds.
#[derive(Debug)]
pub(crate) struct Claim {
    pool: Pool,
    ticket: Ticket,
    site: CallSite,
}

impl Claim {
    #[track_caller]
    pub(crate) fn new(pool: Pool) -> Self {
        Self {
            pool,
            ticket: Ticket::default(),
            site: Location::caller(),
        }
    }

    #[inline]
    pub(crate) fn pool(&self) -> &Pool {
        &self.pool
    }

    pub(crate) fn pool_is_over_limit(&self) -> bool {
        self.pool.allocator().arenas.common.budget.is_exceeded()
    }

    #[inline]
    pub(crate) fn pool_has_waiters(&self) -> bool {
        self.pool.allocator().has_waiters()
    }

    /// Whether `buf`'s block is from this pool.
    #[inline]
    pub(crate) fn owns(&self, buf: &PooledByteBuf) -> bool {
        let header = buf.window.block().header();
        header.is_some_and(|it| Arc::ptr_eq(it.pool(), self.pool.allocator()))
    }

    /// A block for bytes that are to leave a larger one. That helps the waiters, so it may pass them.
    #[inline]
    pub(crate) fn try_alloc_smaller(&self, size: usize) -> Option<PooledByteBuf> {
        let window = Window::cached(self.pool.key(), size).or_else(|| {
            let request = Request {
                caller: Caller::Infallible,
                ..Request::within_limit(size)
            };
            let block = allocate(self.pool.allocator(), request, self.site).ok()?;
            Some(Window::new(block, size))
        })?;
        Some(PooledByteBuf { window })
    }

    /// Waits its turn for a buffer, as a stream that can bear an error. Asking for another size starts
    /// the wait afresh.
    #[inline]
    #[cfg_attr(not(feature = "net"), allow(dead_code))]
    pub(crate) fn poll_alloc(
        &mut self,
        cx: &mut Context<'_>,
        size: usize,
    ) -> Poll<Result<PooledByteBuf, AllocError>> {
        self.poll_alloc_as(cx, size, WaiterKind::FallibleStream, None)
    }

    /// The `holding` lasts while this is `Pending`. It needs [`end_holding`](Self::end_holding)
    /// before the next poll.
    #[inline]
    pub(crate) fn poll_alloc_as(
        &mut self,
        cx: &mut Context<'_>,
        size: usize,
        kind: WaiterKind,
        holding: Option<Holding>,
    ) -> Poll<Result<PooledByteBuf, AllocError>> {
        // The caches are closed while anyone waits, so this cannot jump the queue.
        if self.ticket.queued_size().is_none() {
            if let Some(window) = Window::cached(self.pool.key(), size) {
                return Poll::Ready(Ok(PooledByteBuf { window }));
            }
        }
        let (allocator, wanted) = (self.pool.allocator(), (size, kind, holding));
        let block = poll_allocate(allocator, &mut self.ticket, wanted, cx.waker(), self.site);
        block.map_ok(|block| PooledByteBuf {
            window: Window::new(block, size),
        })
    }

    /// The size that it has a turn for.
    pub(crate) fn queued_size(&self) -> Option<usize> {
        self.ticket.queued_size()
    }

    /// Gives up its turn.
    #[inline]
    pub(crate) fn cancel(&mut self) {
        let allocator = self.pool.allocator();
        self.ticket.cancel(&allocator.waiters, allocator);
    }

    /// Declares a half-read frame that waits for its peer. `cx` is woken if it is to fail.
    pub(crate) fn hold(&mut self, cx: &mut Context<'_>, holding: Holding) {
        let allocator = self.pool.allocator();
        (self.ticket).hold(&allocator.waiters, allocator, holding, cx.waker());
    }

    #[inline]
    pub(crate) fn is_holding(&self) -> bool {
        self.ticket.is_holding()
    }

    /// After an error, the caller frees the frame and then calls [`leave`](Self::leave).
    pub(crate) fn end_holding(&mut self) -> Result<(), AllocError> {
        self.ticket.end_holding(&self.pool.allocator().waiters)
    }

    /// Gives up its turn and its holding.
    #[inline]
    pub(crate) fn leave(&mut self) {
        let allocator = self.pool.allocator();
        self.ticket.leave(&allocator.waiters, allocator);
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.leave();
    }
}

/// The future of [`Pool::alloc_async`].
#[derive(Debug)]
#[must_use = "a future does nothing until it is polled"]
pub struct AllocFuture {
    claim: Claim,
    capacity: usize,
}

impl Future for AllocFuture {
    type Output = Result<PooledByteBuf, AllocError>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let capacity = self.capacity;
        (self.claim).poll_alloc_as(cx, capacity, WaiterKind::Future, None)
    }
}

impl Pool {
    /// Like [`try_alloc`](Self::try_alloc), but waits while the pool is at its limit.
    ///
    /// It works on any runtime. Waiters are served in the order of their first polls, and dropping
    /// the future gives up its turn and loses nothing. `docs/limit.md` has the rules.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// let pool = pooled_bytes::Pool::builder().memory_limit(1 << 20).build()?;
    /// let all = pool.alloc(1 << 20);
    /// std::thread::spawn(move || drop(all));
    ///
    /// let buf = pool.alloc_async(4096).await?;
    /// assert_eq!(buf.capacity(), 4096);
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// At once if `capacity` [can never fit](crate::AllocErrorKind::NeverFits). Later if the
    /// system refuses, or a great deal of later traffic [never leaves room](crate::AllocErrorKind::Limit).
    #[track_caller]
    pub fn alloc_async(&self, capacity: usize) -> AllocFuture {
        AllocFuture {
            claim: Claim::new(self.clone()),
            capacity,
        }
    }
}
