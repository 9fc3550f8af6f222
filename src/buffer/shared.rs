//! `PooledBytes`: its methods and `Buf`.

#![forbid(unsafe_code)]

use std::ops::RangeBounds;

use bytes::{Buf, Bytes};

use super::bounds::{check_advance, check_split, resolve};
use super::obtain::Origin;
use super::view::View;
use super::window::Window;
use super::{Allocation, PooledByteBuf};

/// An immutable view of pooled bytes that is cheap to clone and slice, like [`Bytes`].
///
/// [`PooledByteBuf::share`] makes one with no copy and no heap allocation.
///
/// ```
/// use pooled_bytes::PooledByteBuf;
///
/// let line = PooledByteBuf::from("GET /index").share();
/// let path = line.slice(4..);
/// assert_eq!(path, "/index");
///
/// drop(line);
/// let mut path = path.try_into_mut().expect("the only view left");
/// path.extend_from_slice(b".html");
/// assert_eq!(path, "/index.html");
/// ```
///
/// Any view keeps its whole block in use; see [`shrink_to_fit`](Self::shrink_to_fit).
#[derive(Clone)]
pub struct PooledBytes {
    pub(super) view: View,
}

impl PooledBytes {
    /// An empty view that holds no block.
    #[inline]
    #[must_use]
    pub const fn new() -> Self {
        Self::from_static(&[])
    }

    /// A view of static bytes, which holds no block.
    #[inline]
    #[must_use]
    pub const fn from_static(bytes: &'static [u8]) -> Self {
        Self {
            view: View::from_static(bytes),
        }
    }

    /// Copies `data` into the global pool.
    #[must_use]
    #[track_caller]
    pub fn copy_from_slice(data: &[u8]) -> Self {
        PooledByteBuf::from(data).share()
    }

    /// How many bytes the view covers.
    #[inline]
    pub const fn len(&self) -> usize {
        self.view.len()
    }

    /// Whether the view covers no bytes.
    #[inline]
    pub const fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Whether [`try_into_mut`](Self::try_into_mut) would succeed.
    pub fn is_unique(&self) -> bool {
        self.view.block().is_sole_owner() || self.holds_nothing()
    }

    /// Where the view's block lies. `None` if it has no pooled memory, or is larger than a chunk.
    pub fn allocation(&self) -> Option<Allocation> {
        Allocation::of(self.view.block())
    }

    /// A view of `range` of these bytes. O(1). An empty one holds no block.
    ///
    /// # Panics
    ///
    /// If the range is reversed or reaches past the length.
    #[inline]
    #[must_use]
    #[track_caller]
    pub fn slice(&self, range: impl RangeBounds<usize>) -> Self {
        let range = resolve(&range, self.len());
        if range.is_empty() {
            return Self::new();
        }
        let mut part = self.clone();
        part.view.narrow(range);
        part
    }

    /// A view of `subset`, a slice that a parser borrowed from these bytes. O(1).
    ///
    /// ```
    /// let header = pooled_bytes::PooledByteBuf::from("Host: localhost").share();
    /// let value = header.rsplit(|&byte| byte == b' ').next().unwrap();
    /// assert_eq!(header.slice_ref(value), "localhost");
    /// ```
    ///
    /// # Panics
    ///
    /// If `subset` is not empty and does not lie within this view.
    #[must_use]
    #[track_caller]
    pub fn slice_ref(&self, subset: &[u8]) -> Self {
        if subset.is_empty() {
            return Self::new();
        }
        let (ours, theirs) = (self.as_ptr_range(), subset.as_ptr_range());
        assert!(
            ours.start <= theirs.start && theirs.end <= ours.end,
            "subset is out of bounds: {theirs:?} is not within {ours:?}"
        );
        let start = theirs.start.addr() - ours.start.addr();
        self.slice(start..start + subset.len())
    }

    /// Returns the bytes from `at` on, and keeps those before. O(1).
    ///
    /// # Panics
    ///
    /// If `at` is more than the length.
    #[inline]
    #[must_use = "use `truncate` to discard the back"]
    #[track_caller]
    pub fn split_off(&mut self, at: usize) -> Self {
        check_split("split_off", at, self.len());
        let front = self.split_to(at);
        std::mem::replace(self, front)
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
        let mut view = self.view.fork();
        view.narrow(0..at);
        self.view.narrow(at..self.len());
        Self { view }
    }

    /// Shortens the view to `len` bytes, if it is longer.
    #[inline]
    pub fn truncate(&mut self, len: usize) {
        self.view.narrow(0..len.min(self.len()));
    }

    /// Makes the view empty.
    #[inline]
    pub fn clear(&mut self) {
        self.truncate(0);
    }

    /// Turns the view back into a mutable buffer, without copying.
    ///
    /// # Errors
    ///
    /// Returns the view if anything else refers to its block, or its bytes are static.
    pub fn try_into_mut(self) -> Result<PooledByteBuf, Self> {
        if self.holds_nothing() {
            return Ok(PooledByteBuf::new());
        }
        match Window::from_view(self.view) {
            Ok(window) => Ok(PooledByteBuf { window }),
            Err(view) => Err(Self { view }),
        }
    }

    /// Copies the bytes to a smaller block of the same pool, if one holds them and the pool has
    /// room. The old block is freed once its other views and pieces have gone.
    #[track_caller]
    pub fn shrink_to_fit(&mut self) {
        if let Some(window) = Origin::compact(self.view.block(), self) {
            self.view = window.into_view();
        }
    }

    fn holds_nothing(&self) -> bool {
        self.is_empty() && self.view.block().header().is_none()
    }
}

impl Buf for PooledBytes {
    #[inline]
    fn remaining(&self) -> usize {
        self.len()
    }

    #[inline]
    fn chunk(&self) -> &[u8] {
        self.view.bytes()
    }

    #[inline]
    #[track_caller]
    fn advance(&mut self, cnt: usize) {
        check_advance(cnt, self.len());
        self.view.narrow(cnt..self.len());
    }

    #[inline]
    fn copy_to_bytes(&mut self, len: usize) -> Bytes {
        self.split_to(len).into()
    }
}
