//! The buffer traits of compio-buf 0.8, for completion-based I/O.
//!
//! An operation owns its buffer until the kernel has finished with it, also when it is cancelled.
//! A block's address does not change when its buffer is moved.

use std::mem::MaybeUninit;
use std::slice;

use compio_buf_0_8::{IoBuf, IoBufMut, IoVectoredBuf, ReserveError, ReserveExactError, SetLen};

use super::{CompositeByteBuf, PooledByteBuf, PooledBytes};

impl IoBuf for PooledBytes {
    #[inline]
    fn as_init(&self) -> &[u8] {
        self
    }
}

impl IoBuf for PooledByteBuf {
    #[inline]
    fn as_init(&self) -> &[u8] {
        self
    }
}

/// One slice for each piece. compio passes them all to one system call, and Linux refuses more
/// than 1,024, so send a composite with more pieces than that in parts.
impl IoVectoredBuf for CompositeByteBuf {
    #[inline]
    fn iter_slice(&self) -> impl Iterator<Item = &[u8]> {
        self.chunks()
    }

    #[inline]
    fn total_len(&self) -> usize {
        self.len()
    }
}

impl SetLen for PooledByteBuf {
    #[inline]
    unsafe fn set_len(&mut self, len: usize) {
        // SAFETY: the caller keeps `len` within `as_uninit`, which is the capacity, and has
        // written the bytes that it adds.
        unsafe { PooledByteBuf::set_len(self, len) };
    }
}

/// Reserving follows [`try_reserve`](PooledByteBuf::try_reserve), so at the pool's limit an
/// operation that grows its buffer fails with [`OutOfMemory`](std::io::ErrorKind::OutOfMemory).
impl IoBufMut for PooledByteBuf {
    #[inline]
    fn as_uninit(&mut self) -> &mut [MaybeUninit<u8>] {
        // A pointer taken from the contents would not be valid for the capacity after them. That
        // of an empty buffer's spare capacity is valid for both.
        let (len, capacity) = (self.len(), self.capacity());
        self.truncate(0);
        let start = self.spare_capacity_mut().as_mut_ptr();
        // SAFETY: these bytes were the contents, and nothing has touched them.
        unsafe { PooledByteBuf::set_len(self, len) };
        // SAFETY: the buffer has the `capacity` bytes at `start` to itself, and stays borrowed.
        // As for a `Vec`, the trait relies on its callers not to make the contents uninitialised.
        unsafe { slice::from_raw_parts_mut(start, capacity) }
    }

    #[inline]
    fn reserve(&mut self, len: usize) -> Result<(), ReserveError> {
        (self.try_reserve(len)).map_err(|error| ReserveError::ReserveFailed(error.into()))
    }

    fn reserve_exact(&mut self, len: usize) -> Result<(), ReserveExactError> {
        if len > self.capacity() - self.len() {
            IoBufMut::reserve(self, len)?;
            // A read fills the capacity, so a caller that asks for an exact one gets no more.
            drop(self.split_off(self.len() + len));
        }
        Ok(())
    }
}
