//! Allocations that wait for a pool to have room.

#![forbid(unsafe_code)]

use std::future::Future;
use std::panic::Location;
use std::pin::Pin;
use std::task::{Context, Poll};

use super::window::Window;
use super::PooledByteBuf;
use crate::allocator::Ticket;
use crate::block::CallSite;
use crate::error::AllocError;
use crate::pool::Pool;

/// A caller's standing with a pool: its place in the queue, and the half-read frame it holds.
#[derive(Debug)]
pub(crate) struct Claim {
    pool: Pool,
    ticket: Ticket,
    site: CallSite,
}

#[cfg_attr(not(feature = "codec"), allow(dead_code))]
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

    /// Waits its turn for a buffer. Asking for another size starts the wait afresh.
    #[inline]
    pub(crate) fn poll_alloc(
        &mut self,
        cx: &mut Context<'_>,
        size: usize,
    ) -> Poll<Result<PooledByteBuf, AllocError>> {
        // The caches are closed while anyone waits, so this cannot jump the queue.
        if let Some(window) = Window::cached(self.pool.key(), size) {
            return Poll::Ready(Ok(PooledByteBuf { window }));
        }
        let block = self
            .ticket
            .poll(self.pool.allocator(), size, cx.waker(), self.site);
        block.map_ok(|block| PooledByteBuf {
            window: Window::new(block, size),
        })
    }

    /// Leaves the queue.
    #[inline]
    pub(crate) fn cancel(&mut self) {
        self.ticket.cancel(self.pool.allocator());
    }

    /// Declares the size of a block that this caller alone holds, and cannot free before its
    /// frame is complete. When such blocks are all that is in use, a waiter is refused.
    #[inline]
    pub(crate) fn set_half_read(&mut self, block_bytes: usize) {
        self.ticket
            .set_half_read(self.pool.allocator(), block_bytes);
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.ticket.leave(self.pool.allocator());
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
        self.claim.poll_alloc(cx, capacity)
    }
}

impl Pool {
    /// Like [`try_alloc`](Self::try_alloc), but waits while the pool is at its limit.
    ///
    /// It works on any runtime. Waiters are served in the order of their first polls, and dropping
    /// the future gives up its turn and loses nothing. Calls that do not wait can still take room
    /// that is too small for the first waiter.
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
    /// system refuses, or [waiting cannot help](crate::AllocErrorKind::Stalled).
    #[track_caller]
    pub fn alloc_async(&self, capacity: usize) -> AllocFuture {
        AllocFuture {
            claim: Claim::new(self.clone()),
            capacity,
        }
    }
}
