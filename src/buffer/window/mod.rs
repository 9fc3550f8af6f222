//! The raw mutable buffer: an exclusive window onto part of a block.

mod block;
mod copy;

use std::mem::MaybeUninit;
use std::ops::Range;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::ptr::{self, NonNull};
use std::slice;

use super::counted::Counted;
use super::view::View;
use crate::hint::unlikely;
use crate::sync::shadow;

/// Gives a window with no block an address that suits the global pool's alignment.
#[repr(align(8192))]
struct PageAligned;

/// Invariants:
/// - `len <= capacity`, and the first `len` bytes at `start` are initialised.
/// - The `capacity` bytes at `start` lie within the block, and no other window or view overlaps
///   them. With no block, `capacity` is 0.
pub(super) struct Window {
    start: NonNull<u8>,
    len: usize,
    capacity: usize,
    block: Counted,
}

// SAFETY: a window has its bytes to itself, like a `Vec<u8>`.
unsafe impl Send for Window {}
// SAFETY: `&self` only reads.
unsafe impl Sync for Window {}
impl UnwindSafe for Window {}
impl RefUnwindSafe for Window {}

impl Window {
    pub(super) const EMPTY: Self = Self {
        start: NonNull::<PageAligned>::dangling().cast(),
        len: 0,
        capacity: 0,
        block: Counted::NONE,
    };

    #[inline(always)]
    pub(super) fn len(&self) -> usize {
        self.len
    }

    #[inline(always)]
    pub(super) fn capacity(&self) -> usize {
        self.capacity
    }

    #[inline(always)]
    pub(super) fn spare(&self) -> usize {
        self.capacity - self.len
    }

    #[inline]
    pub(super) fn block(&self) -> &Counted {
        &self.block
    }

    #[inline(always)]
    pub(super) fn bytes(&self) -> &[u8] {
        shadow::read(self.start.as_ptr(), self.len);
        // SAFETY: these bytes are initialised and ours.
        unsafe { slice::from_raw_parts(self.start.as_ptr(), self.len) }
    }

    #[inline(always)]
    pub(super) fn bytes_mut(&mut self) -> &mut [u8] {
        shadow::write(self.start.as_ptr(), self.len);
        // SAFETY: these bytes are initialised and ours.
        unsafe { slice::from_raw_parts_mut(self.start.as_ptr(), self.len) }
    }

    #[inline(always)]
    pub(super) fn spare_mut(&mut self) -> &mut [MaybeUninit<u8>] {
        let spare = self.spare();
        // SAFETY: the bytes from `len` to `capacity` are ours.
        unsafe { slice::from_raw_parts_mut(self.end(spare).cast(), spare) }
    }

    /// # Safety
    ///
    /// `len` is at most the capacity, and that many bytes are initialised.
    #[inline(always)]
    pub(super) unsafe fn set_len(&mut self, len: usize) {
        debug_assert!(len <= self.capacity, "set_len out of bounds");
        self.len = len;
    }

    #[inline]
    pub(super) fn truncate(&mut self, len: usize) {
        self.len = self.len.min(len);
    }

    /// Gives up the spare capacity.
    pub(super) fn close(&mut self) {
        self.capacity = self.len;
    }

    /// Appends `source`, after calling `make_room` if it does not fit.
    #[inline(always)]
    pub(super) fn append(&mut self, source: &[u8], make_room: impl FnOnce(&mut Self)) {
        self.ensure_spare(source.len(), make_room);
        let len = self.len + source.len();
        // SAFETY: the target is spare capacity, which no borrowed slice can overlap.
        unsafe { copy::copy(source, self.end(source.len())) };
        self.len = len;
    }

    /// Replaces the contents with as much of `source` as fits. With no way to grow or panic, a new
    /// window stays in registers.
    #[inline(always)]
    pub(super) fn with_contents(mut self, source: &[u8]) -> Self {
        self.len = source.len().min(self.capacity);
        shadow::write(self.start.as_ptr(), self.len);
        // SAFETY: the target is within the capacity, which no borrowed slice can overlap.
        unsafe { ptr::copy_nonoverlapping(source.as_ptr(), self.start.as_ptr(), self.len) };
        self
    }

    /// Appends `count` copies of `value`, after calling `make_room` if they do not fit.
    #[inline(always)]
    pub(super) fn repeat(&mut self, value: u8, count: usize, make_room: impl FnOnce(&mut Self)) {
        self.ensure_spare(count, make_room);
        // SAFETY: the target is spare capacity.
        unsafe { self.end(count).write_bytes(value, count) };
        self.len += count;
    }

    /// Appends `items` until they end or the window is full. Returns the first that does not fit.
    #[inline(always)]
    pub(super) fn fill(&mut self, items: &mut impl Iterator<Item = u8>) -> Option<u8> {
        /// Counts in a local, so that the loop can be vectorised, and keeps the items on a panic.
        struct Filled<'a>(&'a mut usize, usize);

        impl Drop for Filled<'_> {
            #[inline(always)]
            fn drop(&mut self) {
                *self.0 += self.1;
            }
        }

        let spare = self.spare();
        let end = self.end(spare);
        let mut filled = Filled(&mut self.len, 0);
        let stopped = items.try_for_each(|item| {
            if filled.1 >= spare {
                return Err(item);
            }
            // SAFETY: the offset is within the spare capacity, whatever the iterator does.
            unsafe { end.add(filled.1).write(item) };
            filled.1 += 1;
            Ok(())
        });
        stopped.err()
    }

    /// Appends a copy of some of the contents, which must fit.
    #[inline]
    pub(super) fn append_own(&mut self, range: Range<usize>) {
        let source = &self.bytes()[range];
        assert!(source.len() <= self.spare());
        // SAFETY: the target is spare capacity, and the source lies before it.
        unsafe { ptr::copy_nonoverlapping(source.as_ptr(), self.end(source.len()), source.len()) };
        self.len += source.len();
    }

    /// Drops the first `count` bytes of the contents.
    #[inline(always)]
    pub(super) fn advance(&mut self, count: usize) {
        assert!(count <= self.len);
        // SAFETY: `count` is within the capacity, so the result is in the block or at its end.
        self.start = unsafe { self.start.add(count) };
        self.len -= count;
        self.capacity -= count;
    }

    /// Takes the first `at` bytes of the contents.
    #[inline(always)]
    pub(super) fn split_to(&mut self, at: usize) -> Self {
        let start = self.start;
        self.advance(at);
        Self {
            start,
            len: at,
            capacity: at,
            block: self.block.split(),
        }
    }

    /// Takes the capacity from `at` on.
    #[inline]
    pub(super) fn split_off(&mut self, at: usize) -> Self {
        assert!(at <= self.capacity);
        let back = Self {
            // SAFETY: `at` is within the capacity.
            start: unsafe { self.start.add(at) },
            len: self.len.saturating_sub(at),
            capacity: self.capacity - at,
            block: self.block.split(),
        };
        self.capacity = at;
        self.truncate(at);
        back
    }

    /// Absorbs `next` if it continues these contents within the same block. Neighbouring blocks
    /// have separate owners, and never merge.
    #[inline]
    pub(super) fn merge(&mut self, next: Self) -> Result<(), Self> {
        let touches = self.spare() == 0 && self.end(0) == next.start.as_ptr();
        if !touches || !self.block.is_same_block(&next.block) {
            return Err(next);
        }
        self.len += next.len;
        self.capacity += next.capacity;
        Ok(())
    }

    #[inline(always)]
    pub(super) fn into_view(self) -> View {
        // SAFETY: the contents are initialised, and this was the only window onto them.
        unsafe { View::new(self.start, self.len, self.block) }
    }

    /// Makes a view writable, if nothing else refers to its block.
    pub(super) fn from_view(view: View) -> Result<Self, View> {
        if !view.block().is_sole_owner() {
            return Err(view);
        }
        let (start, len, block) = view.into_parts();
        let mut window = Self {
            start,
            len,
            capacity: len,
            block,
        };
        window.widen();
        Ok(window)
    }

    /// Calls `make_room` unless there are `count` spare bytes. It must leave that many.
    #[inline(always)]
    pub(super) fn ensure_spare(&mut self, count: usize, make_room: impl FnOnce(&mut Self)) {
        if count > self.spare() {
            unlikely();
            self.out_of_line(make_room);
            assert!(count <= self.spare());
        }
    }

    /// Runs `change` on a stand-in. The window's own address then never escapes, and the compiler
    /// can keep a caller's buffer in registers.
    #[inline(always)]
    fn out_of_line(&mut self, change: impl FnOnce(&mut Self)) {
        struct PutBack<'a>(&'a mut Window, &'a mut Window);

        impl Drop for PutBack<'_> {
            #[inline(always)]
            fn drop(&mut self) {
                // SAFETY: the stand-in is not used again, and what it overwrites was moved out.
                unsafe { ptr::write(self.0, Window::read_by_words(self.1)) };
            }
        }

        let mut stand_in = MaybeUninit::uninit();
        // SAFETY: `self` is not used until `PutBack` has refilled it, also on a panic.
        let stand_in = unsafe { ptr::read(self) }.write_by_words(&mut stand_in);
        change(PutBack(self, stand_in).1);
    }

    /// A move that loads one field at a time. A plain move loads two at once, and the processor then
    /// stalls until the separate stores that have just written them reach its cache.
    ///
    /// # Safety
    ///
    /// `self` is not used or dropped afterwards.
    #[inline(always)]
    unsafe fn read_by_words(&self) -> Self {
        // SAFETY: each source is a reference, and the caller gives up the original.
        unsafe {
            Self {
                start: ptr::read_volatile(&self.start),
                len: ptr::read_volatile(&self.len),
                capacity: ptr::read_volatile(&self.capacity),
                block: ptr::read_volatile(&self.block),
            }
        }
    }

    /// Like [`read_by_words`](Self::read_by_words), but leaves the source free to be in registers.
    #[inline(always)]
    fn write_by_words(self, target: &mut MaybeUninit<Self>) -> &mut Self {
        let Self {
            start,
            len,
            capacity,
            block,
        } = self;
        let place = target.as_mut_ptr();
        // SAFETY: `place` comes from a reference, and every field is written.
        unsafe {
            (&raw mut (*place).start).write_volatile(start);
            (&raw mut (*place).len).write_volatile(len);
            (&raw mut (*place).capacity).write_volatile(capacity);
            (&raw mut (*place).block).write_volatile(block);
            target.assume_init_mut()
        }
    }

    /// Where the spare capacity starts, for a write of `count` bytes.
    #[inline(always)]
    fn end(&self, count: usize) -> *mut u8 {
        // SAFETY: `len` is within the capacity.
        let end = unsafe { self.start.add(self.len) }.as_ptr();
        shadow::write(end, count);
        end
    }
}
