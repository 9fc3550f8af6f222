//! Each thread's `BytesMut`, for functions that can write to nothing else.

#![forbid(unsafe_code)]

use std::cell::RefCell;
use std::panic::Location;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::BytesMut;

use super::obtain::Caller;
use super::{growth, PooledByteBuf};
use crate::error::AllocError;

const INITIAL_SIZE: usize = 1024;
/// Any thread may keep this much.
const SMALL: usize = 16 << 10;
/// What all threads together may keep in larger buffers. Nothing takes one from a parked thread.
const LARGE_BUDGET: usize = 4 << 20;
/// A large buffer is kept while it is needed once in this many calls.
const MAX_SMALL_CALLS: u32 = 256;

thread_local! {
    static SCRATCH: RefCell<Scratch> = RefCell::new(Scratch::new());
}

impl PooledByteBuf {
    /// Appends what `write` puts in a [`BytesMut`], and returns its result. This is the way to call
    /// a function whose signature names that type.
    ///
    /// ```
    /// use bytes::BufMut;
    ///
    /// fn encode_port(port: u16, out: &mut bytes::BytesMut) {
    ///     out.put_u16(port);
    /// }
    ///
    /// let mut buf = pooled_bytes::PooledByteBuf::from("port ");
    /// buf.extend_with(|out| encode_port(0x3830, out));
    /// assert_eq!(buf, "port 80");
    /// ```
    ///
    /// The `BytesMut` starts empty: `write` does not see this buffer's contents. Its bytes are copied
    /// once, whatever `write` returns. If `write` panics, nothing is appended.
    ///
    /// # Memory
    ///
    /// The `BytesMut` is on the heap, outside the pool's limit, and is not wiped. Each thread keeps
    /// one of up to 16 KiB for its next call, which then allocates nothing. Threads that often write
    /// more keep larger ones, up to 4 MiB in the whole process.
    ///
    /// # Panics
    ///
    /// Where [`reserve`](Self::reserve) does.
    #[inline]
    #[track_caller]
    pub fn extend_with<R>(&mut self, write: impl FnOnce(&mut BytesMut) -> R) -> R {
        let site = Location::caller();
        with_scratch(write, |result, written| {
            let bytes = written.bytes();
            (self.window).append(bytes, |it| growth::grow(it, bytes.len(), site));
            result
        })
    }

    /// Like [`extend_with`](Self::extend_with), but never passes the pool's limit.
    ///
    /// ```
    /// let mut buf = pooled_bytes::Pool::global().alloc_bounded(0, 4);
    /// assert!(buf.try_extend_with(|out| out.extend_from_slice(b"too long")).is_err());
    /// assert!(buf.is_empty());
    /// ```
    ///
    /// # Errors
    ///
    /// Where [`try_reserve`](Self::try_reserve) fails. `write` has then run, and the buffer is
    /// unchanged.
    #[inline]
    #[track_caller]
    pub fn try_extend_with<R>(
        &mut self,
        write: impl FnOnce(&mut BytesMut) -> R,
    ) -> Result<R, AllocError> {
        let site = Location::caller();
        with_scratch(write, |result, written| {
            let bytes = written.bytes();
            if bytes.len() > self.window.spare() {
                growth::try_grow(&mut self.window, bytes.len(), Caller::Fallible, site)?;
            }
            self.extend_from_slice(bytes);
            Ok(result)
        })
    }
}

/// Lets `write` fill an empty `BytesMut`, and passes its result and those bytes to `read`.
#[inline(always)]
pub(crate) fn with_scratch<R, T>(
    write: impl FnOnce(&mut BytesMut) -> R,
    read: impl FnOnce(R, &mut Written<'_>) -> T,
) -> T {
    let mut closures = Some((write, read));
    let mut run = |scratch: &mut Scratch| {
        let (write, read) = closures.take().expect("only one attempt gets this far");
        let mut written = Written::start(scratch);
        let result = write(&mut written.scratch.bytes);
        written.capacity = written.scratch.bytes.capacity();
        read(result, &mut written)
    };
    match SCRATCH.try_with(|it| it.try_borrow_mut().map(|mut scratch| run(&mut scratch))) {
        Ok(Ok(result)) => result,
        _ => with_new_scratch(run),
    }
}

/// For a nested call, or a thread that is exiting.
#[cold]
fn with_new_scratch<T>(run: impl FnOnce(&mut Scratch) -> T) -> T {
    run(&mut Scratch::new())
}

/// What a function has written. A drop leaves the scratch ready for the next, also on a panic.
pub(crate) struct Written<'a> {
    scratch: &'a mut Scratch,
    /// The capacity that the function left.
    capacity: usize,
}

impl<'a> Written<'a> {
    #[inline(always)]
    fn start(scratch: &'a mut Scratch) -> Self {
        if scratch.bytes.capacity() < scratch.size {
            scratch.restore();
        }
        Self {
            scratch,
            capacity: 0,
        }
    }

    #[inline(always)]
    pub(crate) fn bytes(&self) -> &[u8] {
        &self.scratch.bytes
    }

    /// Takes the bytes without copying, unless they would pin an allocation of over twice their
    /// length. The thread uses that allocation again if they have been dropped by its next call.
    #[cfg(feature = "codec")]
    pub(crate) fn try_take(&mut self) -> Option<bytes::Bytes> {
        let Scratch { bytes, size, .. } = &mut *self.scratch;
        (bytes.len() >= self.capacity.max(*size) / 2).then(|| bytes.split().freeze())
    }
}

impl Drop for Written<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        if self.scratch.was_large_lately() || !self.scratch.has_its_allocation() {
            self.scratch.review(self.capacity);
        }
        self.scratch.bytes.clear();
    }
}

/// A `BytesMut` does not tell how much memory it holds, and a function may put any in its place. So
/// only an allocation that was made here is kept.
struct Scratch {
    bytes: BytesMut,
    /// The size of the allocation, or of the one that the next call makes.
    size: usize,
    /// The address at which the allocation ends.
    end: usize,
    /// Calls since the last that needed more than `SMALL`.
    small_calls: u32,
    charge: Option<Charge>,
}

impl Scratch {
    fn new() -> Self {
        Self {
            bytes: BytesMut::new(),
            size: INITIAL_SIZE,
            end: 0,
            small_calls: MAX_SMALL_CALLS,
            charge: None,
        }
    }

    #[inline(always)]
    fn was_large_lately(&self) -> bool {
        self.small_calls < MAX_SMALL_CALLS
    }

    #[inline(always)]
    fn has_its_allocation(&self) -> bool {
        capacity_end(&self.bytes) == self.end
    }

    /// Gets back the room that was split off, or else allocates.
    #[cold]
    fn restore(&mut self) {
        if !self.bytes.try_reclaim(self.size) {
            self.bytes = BytesMut::with_capacity(self.size);
            self.end = capacity_end(&self.bytes);
        }
    }

    /// Decides what to keep after a call that left this `capacity`.
    #[cold]
    fn review(&mut self, capacity: usize) {
        let needed = if self.has_its_allocation() {
            // The contents may have been split off.
            self.bytes.len() + self.size.saturating_sub(self.bytes.capacity())
        } else {
            self.free(self.size.max(capacity));
            capacity
        };
        if needed <= SMALL {
            self.small_calls = MAX_SMALL_CALLS.min(self.small_calls + 1);
        } else {
            if self.was_large_lately() && self.charge.is_none() {
                self.charge = Charge::new(self.size);
            }
            self.small_calls = 0;
        }
        if self.size > SMALL && (self.charge.is_none() || !self.was_large_lately()) {
            self.free(needed.max(SMALL));
        }
    }

    fn free(&mut self, next_size: usize) {
        self.bytes = BytesMut::new();
        self.size = next_size;
        self.charge = None;
    }
}

/// The address at which the capacity of `bytes` ends. Splitting off its front does not change that.
#[inline(always)]
pub(crate) fn capacity_end(bytes: &BytesMut) -> usize {
    bytes.as_ptr().addr() + bytes.capacity()
}

/// A share of `LARGE_BUDGET`.
struct Charge(usize);

/// The sum of all charges. It guards no data, so it needs no ordering.
static CHARGED: AtomicUsize = AtomicUsize::new(0);

impl Charge {
    fn new(size: usize) -> Option<Self> {
        let add = |sum: usize| sum.checked_add(size).filter(|&sum| sum <= LARGE_BUDGET);
        let added = CHARGED.fetch_update(Relaxed, Relaxed, add);
        added.ok().map(|_| Self(size))
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        CHARGED.fetch_sub(self.0, Relaxed);
    }
}
