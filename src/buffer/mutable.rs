//! `PooledByteBuf`: its methods, `Buf` and `BufMut`.

use std::mem::MaybeUninit;
use std::ops::RangeBounds;
use std::panic::Location;

use bytes::buf::UninitSlice;
use bytes::{Buf, BufMut, Bytes};

use super::bounds::{check_advance, check_split, resolve};
use super::obtain::{Caller, Origin};
use super::window::Window;
use super::{growth, Allocation, PooledBytes};
use crate::error::AllocError;
use crate::hint::unlikely;

/// What [`BufMut::chunk_mut`] reserves in a full buffer.
const CHUNK_RESERVE: usize = 64;

/// A growable buffer of bytes in pooled memory, with the methods and traits of
/// [`bytes::BytesMut`].
///
/// ```
/// use bytes::{Buf, BufMut};
/// use pooled_bytes::PooledByteBuf;
///
/// let mut buf = PooledByteBuf::with_capacity(1024);
/// buf.put_u16(5);
/// buf.put_slice(b"hello, and more");
///
/// let len = usize::from(buf.get_u16());
/// let frame = buf.split_to(len);
/// assert_eq!(frame, "hello");
/// assert_eq!(buf, ", and more");
/// ```
///
/// # Layout
///
/// A buffer is four words: an address, a length, a capacity, and a counted reference to a
/// *block* from a [`Pool`](crate::Pool). The constructors here use the global pool, and [`Pool::alloc`](crate::Pool::alloc) uses
/// another. A buffer stays with its pool as it grows.
///
/// # Sharing
///
/// The `split` methods cut a buffer into pieces that each own a part of the same block. The
/// block goes back to its pool when the last piece is dropped, on whatever thread. Until then
/// all of it counts as in use, so call [`shrink_to_fit`](Self::shrink_to_fit) on a small piece
/// that will live long.
///
/// # Panics
///
/// A method that grows the buffer panics where [`reserve`](Self::reserve) does.
pub struct PooledByteBuf {
    pub(super) window: Window,
}

impl PooledByteBuf {
    /// An empty buffer that holds no block.
    #[inline]
    #[must_use]
    pub const fn new() -> Self {
        Self {
            window: Window::EMPTY,
        }
    }

    /// How many bytes the buffer holds.
    #[inline]
    pub fn len(&self) -> usize {
        self.window.len()
    }

    /// Whether the buffer holds no bytes.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// How many bytes the buffer can hold before it has to grow.
    #[inline]
    pub fn capacity(&self) -> usize {
        self.window.capacity()
    }

    /// The bound set by [`Pool::alloc_bounded`](crate::Pool::alloc_bounded), if any.
    #[inline]
    pub fn max_capacity(&self) -> Option<usize> {
        self.window.block().header()?.bound()
    }

    /// Where the buffer's block lies. `None` if it has no memory, or is larger than a chunk.
    pub fn allocation(&self) -> Option<Allocation> {
        Allocation::of(self.window.block())
    }

    /// Turns the buffer into a [`Bytes`] without copying, at the cost of one small heap
    /// allocation. [`share`](Self::share) avoids that.
    ///
    /// The result is one-way: its `is_unique` is false and its `try_into_mut` fails.
    ///
    /// ```
    /// let frozen: bytes::Bytes = pooled_bytes::PooledByteBuf::from("body").freeze();
    /// assert_eq!(frozen, "body");
    /// ```
    #[inline]
    pub fn freeze(self) -> Bytes {
        self.share().into()
    }

    /// Turns the buffer into an immutable view that is cheap to clone. It neither copies nor
    /// allocates.
    #[inline]
    pub fn share(self) -> PooledBytes {
        PooledBytes {
            view: self.window.into_view(),
        }
    }

    /// Returns everything from `at` on, spare capacity too, and keeps what comes before. O(1).
    ///
    /// # Panics
    ///
    /// If `at` is more than the capacity.
    #[inline]
    #[must_use = "use `truncate` to discard the back"]
    #[track_caller]
    pub fn split_off(&mut self, at: usize) -> Self {
        check_split("split_off", at, self.capacity());
        Self {
            window: self.window.split_off(at),
        }
    }

    /// Returns all the contents, and keeps the spare capacity. O(1).
    #[inline]
    #[must_use = "use `clear` to discard the contents"]
    pub fn split(&mut self) -> Self {
        self.split_to(self.len())
    }

    /// Returns the first `at` bytes, and keeps the rest. O(1).
    ///
    /// # Panics
    ///
    /// If `at` is more than the length.
    #[inline]
    #[must_use = "use `advance` to discard the front"]
    #[track_caller]
    pub fn split_to(&mut self, at: usize) -> Self {
        check_split("split_to", at, self.len());
        Self {
            window: self.window.split_to(at),
        }
    }

    /// Appends `other`. That is O(1) where [`try_unsplit`](Self::try_unsplit) would succeed, or
    /// this buffer is empty and both have the same pool and bound. Otherwise it copies.
    #[inline]
    #[track_caller]
    pub fn unsplit(&mut self, other: Self) {
        if self.is_empty() && self.can_become(&other) {
            *self = other;
        } else if let Err(other) = self.try_unsplit(other) {
            self.extend_from_slice(&other);
        }
    }

    /// Joins `other` on in O(1), if it starts where these contents end, in the same block.
    ///
    /// # Errors
    ///
    /// Otherwise returns `other`, with both buffers unchanged.
    #[inline]
    pub fn try_unsplit(&mut self, other: Self) -> Result<(), Self> {
        if other.capacity() == 0 {
            return Ok(());
        }
        (self.window.merge(other.window)).map_err(|window| Self { window })
    }

    /// Shortens the contents to `len` bytes, if they are longer. The capacity stays.
    #[inline]
    pub fn truncate(&mut self, len: usize) {
        self.window.truncate(len);
    }

    /// Discards the contents. The capacity stays.
    #[inline]
    pub fn clear(&mut self) {
        self.truncate(0);
    }

    /// Sets the length to `new_len`, filling any new bytes with `value`.
    #[inline]
    #[track_caller]
    pub fn resize(&mut self, new_len: usize, value: u8) {
        match new_len.checked_sub(self.len()) {
            Some(added) => self.put_bytes(value, added),
            None => self.truncate(new_len),
        }
    }

    /// Sets the length without touching the bytes.
    ///
    /// # Safety
    ///
    /// `len` is at most the capacity, and the first `len` bytes have been written.
    #[inline]
    pub unsafe fn set_len(&mut self, len: usize) {
        // SAFETY: the contracts are the same.
        unsafe { self.window.set_len(len) };
    }

    /// Makes room for at least `additional` more bytes.
    ///
    /// A buffer that is alone in its block first uses the rest of that block, and then the space
    /// before its contents. Failing that, it doubles. At the pool's limit this follows
    /// [`OverLimit`](crate::OverLimit).
    ///
    /// # Panics
    ///
    /// If the capacity would pass `isize::MAX` or the buffer's [bound](Self::max_capacity), or
    /// the system refuses the memory. The buffer is then unchanged.
    #[inline]
    #[track_caller]
    pub fn reserve(&mut self, additional: usize) {
        let site = Location::caller();
        (self.window).ensure_spare(additional, |it| growth::grow(it, additional, site));
    }

    /// Like [`reserve`](Self::reserve), but never passes the pool's limit.
    ///
    /// # Errors
    ///
    /// Where `reserve` would panic or pass the limit. The buffer is then unchanged.
    #[inline]
    #[track_caller]
    pub fn try_reserve(&mut self, additional: usize) -> Result<(), AllocError> {
        self.reserve_as(Caller::Fallible, additional)
    }

    /// Makes room for `additional` more bytes if that is cheap and needs no new block, and says
    /// whether there now is room.
    #[inline]
    #[must_use = "use `reserve` if the room is needed either way"]
    pub fn try_reclaim(&mut self, additional: usize) -> bool {
        additional <= self.window.spare() || growth::reclaim(&mut self.window, additional)
    }

    /// Gives up the spare capacity, and moves the contents to a smaller block if one holds them.
    /// They stay where they are if the pool has no room for that block.
    ///
    /// ```
    /// let pool = pooled_bytes::Pool::new();
    /// let mut large = pool.alloc(2 << 20);
    /// large.resize(2 << 20, 7);
    /// let mut key = large.split_to(32);
    /// drop(large);
    /// assert_eq!(pool.metrics().in_use_bytes(), 2 << 20);
    ///
    /// key.shrink_to_fit();
    /// assert_eq!(pool.metrics().in_use_bytes(), 32);
    /// ```
    #[track_caller]
    pub fn shrink_to_fit(&mut self) {
        match Origin::compact(self.window.block(), self) {
            Some(window) => self.window = window,
            None => self.window.close(),
        }
    }

    /// Appends `extend`, growing if need be.
    #[inline]
    #[track_caller]
    pub fn extend_from_slice(&mut self, extend: &[u8]) {
        let site = Location::caller();
        (self.window).append(extend, |it| growth::grow(it, extend.len(), site));
    }

    /// Appends a copy of `range` of the contents, growing if need be.
    ///
    /// # Panics
    ///
    /// If the range is reversed or reaches past the length.
    #[inline]
    #[track_caller]
    pub fn extend_from_within(&mut self, range: impl RangeBounds<usize>) {
        let range = resolve(&range, self.len());
        self.reserve(range.len());
        self.window.append_own(range);
    }

    /// The capacity after the contents. Follow writes to it with [`set_len`](Self::set_len).
    #[inline]
    pub fn spare_capacity_mut(&mut self) -> &mut [MaybeUninit<u8>] {
        self.window.spare_mut()
    }
}

impl Buf for PooledByteBuf {
    #[inline]
    fn remaining(&self) -> usize {
        self.len()
    }

    #[inline]
    fn chunk(&self) -> &[u8] {
        self.window.bytes()
    }

    #[inline]
    #[track_caller]
    fn advance(&mut self, cnt: usize) {
        check_advance(cnt, self.len());
        self.window.advance(cnt);
    }

    #[inline]
    fn copy_to_bytes(&mut self, len: usize) -> Bytes {
        self.split_to(len).freeze()
    }
}

// SAFETY: `chunk_mut` returns the spare capacity, which is empty only when `remaining_mut` is 0,
// and `advance_mut` refuses to go past it.
unsafe impl BufMut for PooledByteBuf {
    #[inline]
    fn remaining_mut(&self) -> usize {
        let most = isize::MAX as usize;
        self.max_capacity().map_or(most, |max| max.min(most)) - self.len()
    }

    #[inline]
    #[track_caller]
    unsafe fn advance_mut(&mut self, cnt: usize) {
        if cnt > self.window.spare() {
            super::bounds::advanced_too_far(cnt, self.window.spare());
        }
        // SAFETY: the sum is within the capacity, and the caller has written the bytes.
        unsafe { self.window.set_len(self.len() + cnt) };
    }

    #[inline]
    #[track_caller]
    fn chunk_mut(&mut self) -> &mut UninitSlice {
        if self.window.spare() == 0 {
            unlikely();
            self.reserve(CHUNK_RESERVE.min(self.remaining_mut()));
        }
        self.spare_capacity_mut().into()
    }

    #[inline]
    #[track_caller]
    fn put<T: Buf>(&mut self, mut src: T)
    where
        Self: Sized,
    {
        if src.chunk().len() < src.remaining() {
            self.reserve(src.remaining());
        }
        while src.has_remaining() {
            let chunk = src.chunk();
            let len = chunk.len();
            assert!(len > 0, "a `Buf` with bytes remaining gave an empty chunk");
            self.extend_from_slice(chunk);
            src.advance(len);
        }
    }

    #[inline]
    #[track_caller]
    fn put_slice(&mut self, src: &[u8]) {
        self.extend_from_slice(src);
    }

    #[inline]
    #[track_caller]
    fn put_bytes(&mut self, val: u8, cnt: usize) {
        let site = Location::caller();
        (self.window).repeat(val, cnt, |it| growth::grow(it, cnt, site));
    }

    put_numbers! {
        put_u8(u8, to_be_bytes), put_i8(i8, to_be_bytes),
        put_u16(u16, to_be_bytes), put_u16_le(u16, to_le_bytes),
        put_u32(u32, to_be_bytes), put_u32_le(u32, to_le_bytes),
        put_u64(u64, to_be_bytes), put_u64_le(u64, to_le_bytes),
        put_i16(i16, to_be_bytes), put_i32(i32, to_be_bytes), put_i64(i64, to_be_bytes),
    }
}

/// The common writes, spelled out so that a sampled allocation names the user's line.
macro_rules! put_numbers {
    ($($method:ident($type:ty, $to_bytes:ident),)*) => {$(
        #[inline]
        #[track_caller]
        fn $method(&mut self, n: $type) {
            self.extend_from_slice(&n.$to_bytes());
        }
    )*};
}
use put_numbers;
