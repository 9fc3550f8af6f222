//! A window and its block: taking one, reaching into the rest of it, and moving to another.

use super::Window;
use crate::allocator::{self, Allocator, Block, Header};
use crate::arena::{Mark, Purpose, Refusal, Request};
use crate::block::CallSite;
use crate::bookkeeping::Class;
use crate::buffer::counted::Counted;
use crate::cache::PoolKey;
use crate::sync::{shadow, Arc};

/// From this length on, a buffer that moves to fresh pages gives up its old ones as it goes.
const RELEASED_BEHIND_FROM: usize = 4 << 20;
/// How much of it is resident twice. A multiple of any system page.
const MOVED_AT_ONCE: usize = 256 << 10;

impl Window {
    /// The first `capacity` bytes of `block`.
    #[inline]
    pub(in crate::buffer) fn new(block: Block, capacity: usize) -> Self {
        assert!(capacity <= block.span().len());
        // SAFETY: just checked.
        unsafe { Self::new_unchecked(block, capacity) }
    }

    /// The fast path of an allocation.
    #[inline(always)]
    pub(in crate::buffer) fn cached(key: PoolKey, capacity: usize) -> Option<Self> {
        let block = allocator::take_cached(key, capacity)?;
        debug_assert!(capacity <= block.span().len());
        // SAFETY: a block is filed under the class that its arena cut it for. A gate opens only
        // in a pool of fine classes and only to that pool's blocks, and `take_cached` looks under
        // the fine class of `capacity`.
        Some(unsafe { Self::new_unchecked(block, capacity) })
    }

    /// Like [`cached`](Self::cached), with a slow path that gives a new window of `capacity`.
    #[inline(always)]
    pub(in crate::buffer) fn cached_or(
        key: PoolKey,
        capacity: usize,
        slow: impl FnOnce() -> Self,
    ) -> Self {
        Self::cached(key, capacity).unwrap_or_else(|| {
            // Rebuilt, so that the compiler knows the length and keeps the rest in registers.
            let window = slow();
            Self {
                len: 0,
                capacity: capacity.min(window.capacity),
                ..window
            }
        })
    }

    /// # Safety
    ///
    /// The block has at least `capacity` bytes.
    #[inline(always)]
    unsafe fn new_unchecked(block: Block, capacity: usize) -> Self {
        Self {
            start: block.span().start(),
            len: 0,
            capacity,
            block: Counted::new(block),
        }
    }

    #[inline]
    pub(in crate::buffer) fn address(&self) -> usize {
        self.start.addr().get()
    }

    /// Gives up spare capacity beyond `capacity`.
    #[inline]
    pub(in crate::buffer) fn restrict(&mut self, capacity: usize) {
        self.capacity = capacity.clamp(self.len, self.capacity);
    }

    /// The size of the whole block.
    #[inline]
    pub(in crate::buffer) fn block_size(&self) -> usize {
        self.block.header().map_or(0, |it| it.span().len())
    }

    /// Where this window starts in its block.
    #[inline]
    pub(in crate::buffer) fn offset(&self) -> usize {
        let from = |header: &Header| self.start.addr().get() - header.span().start().addr().get();
        self.block.header().map_or(0, from)
    }

    /// The offset, if nothing else refers to the block.
    #[inline]
    pub(in crate::buffer) fn sole_offset(&self) -> Option<usize> {
        self.block.is_sole_owner().then(|| self.offset())
    }

    /// If nothing else refers to the block, takes in all of it that follows the window.
    #[inline]
    pub(in crate::buffer) fn widen(&mut self) {
        if let Some((offset, header)) = self.sole_offset().zip(self.block.header()) {
            self.capacity = (header.span().len() - offset).min(header.max_capacity());
            assert!(self.len <= self.capacity);
        }
    }

    /// If nothing else refers to the block, moves the contents to its start and takes all of it.
    #[inline]
    pub(in crate::buffer) fn rewind(&mut self) {
        if let Some(header) = self.block.sole_header() {
            let front = header.span().start();
            shadow::write(front.as_ptr(), self.len);
            if self.len > 0 {
                // SAFETY: both ranges are in the block, which is all ours. They may overlap.
                unsafe { self.start.copy_to(front, self.len) };
            }
            self.start = front;
            self.widen();
        }
    }

    /// Tries to lengthen the block to `size` bytes without a copy.
    pub(in crate::buffer) fn grow_block(&mut self, size: usize, site: CallSite) -> bool {
        /// The block may move, so the window follows it even if something panics afterwards.
        struct Follow<'a>(&'a mut Window, usize);

        impl Drop for Follow<'_> {
            fn drop(&mut self) {
                if let Some(header) = self.0.block.header() {
                    self.0.start = header.span().part(self.1, self.0.capacity).start();
                }
            }
        }

        let offset = self.offset();
        let grow = |header: &mut Header| {
            // A pool that wipes promises to zero every block that a buffer leaves.
            let may_move = header.placement().class() == Class::HUGE;
            !(may_move && header.pool().policy.wipes)
                && allocator::grow_without_copy(header, size, site)
        };
        let has_grown = Follow(self, offset).0.block.sole_header().is_some_and(grow);
        if has_grown {
            self.widen();
        }
        has_grown
    }

    /// A window of as many zeroes as `request` asks for. Pages known to be zero are not written.
    pub(in crate::buffer) fn zeroed(
        allocator: &Arc<Allocator>,
        request: Request,
        site: CallSite,
    ) -> Result<Self, Refusal> {
        let request = Request {
            purpose: Purpose::Zeroes,
            ..request
        };
        let mut window = Self::new(allocator::allocate(allocator, request, site)?, request.size);
        // For this purpose the requested bytes read as zero, and so are initialised.
        window.len = request.size;
        Ok(window)
    }

    /// Copies the contents into the new `target`, and takes over its whole block.
    #[inline(always)]
    pub(in crate::buffer) fn move_to(&mut self, mut target: Self) {
        target.widen();
        if self.len >= RELEASED_BEHIND_FROM && target.is_on_fresh_pages() {
            return self.move_releasing_to(target);
        }
        target.append(self.bytes(), |_| {});
        *self = target;
    }

    /// Like [`move_to`](Self::move_to), but takes over only the capacity that `target` has.
    #[inline(always)]
    pub(in crate::buffer) fn move_to_part(&mut self, mut target: Self) {
        target.append(self.bytes(), |_| {});
        *self = target;
    }

    /// A pool that wipes would touch the old pages again.
    fn is_on_fresh_pages(&self) -> bool {
        let is_fresh = |it: &Header| it.placement().has(Mark::Fresh) && !it.pool().policy.wipes;
        self.block.header().is_some_and(is_fresh)
    }

    /// Keeps the peak near one copy of the contents. The pool goes on counting the old pages
    /// until it releases them itself.
    #[cold]
    fn move_releasing_to(&mut self, mut target: Self) {
        assert!(self.len <= target.spare());
        let Some(header) = self.block.header() else {
            return;
        };
        let (block, source) = (header.span(), header.pool().arenas.common.source);
        while self.len > 0 {
            let count = self
                .len
                .min(MOVED_AT_ONCE - self.start.addr().get() % MOVED_AT_ONCE);
            let moved = block.part(self.offset(), count);
            target.append(&self.bytes()[..count], |_| {});
            self.advance(count);
            // SAFETY: these bytes were this window's alone, and it has left them behind.
            unsafe { moved.whole_pages(source.system_page).release() };
        }
        *self = target;
    }
}
