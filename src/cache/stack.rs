//! The storage of one bin: a stack of blocks whose length other threads can read.

use std::cell::Cell;
use std::mem::MaybeUninit;
use std::ptr::{self, NonNull};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use super::Block;
use crate::sync::Statistic;

const MAX_ROOM: usize = 1 << 26;

/// Written by one thread at a time, so no update is a read-modify-write.
#[derive(Debug, Default)]
pub(super) struct Counts {
    len: AtomicU32,
    hits: Statistic,
}

impl Counts {
    #[inline(always)]
    pub(super) fn len(&self) -> usize {
        self.len.load(Relaxed) as usize
    }

    #[inline(always)]
    pub(super) fn hits(&self) -> u64 {
        self.hits.get()
    }
}

/// An array rather than a list through the headers: after a hand-off those are in another core's
/// cache, and a batch moves without touching them.
///
/// `slots` is a boxed slice of `room` entries. The first `len` hold blocks, oldest first.
pub(super) struct Stack {
    pub(super) counts: Counts,
    slots: Cell<NonNull<MaybeUninit<Block>>>,
    room: Cell<u32>,
    /// How many of the oldest blocks have not been used since they were marked. [`pop`](Self::pop)
    /// stops here, so the fast path keeps this count at no cost.
    unused: Cell<u32>,
}

// SAFETY: a stack owns its slots and their blocks, which are `Send`.
unsafe impl Send for Stack {}

impl Stack {
    pub(super) fn new() -> Self {
        Self {
            counts: Counts::default(),
            slots: Cell::new(NonNull::dangling()),
            room: Cell::new(0),
            unused: Cell::new(0),
        }
    }

    #[inline(always)]
    fn len(&self) -> usize {
        self.counts.len()
    }

    /// Takes the newest block unless it is marked unused, and counts a hit.
    #[inline(always)]
    pub(super) fn pop(&self) -> Option<Block> {
        let len = self.len();
        if len <= self.unused() {
            return None;
        }
        let top = len - 1;
        // SAFETY: the slot holds a block, and the next line gives it up.
        let block = unsafe { self.slots.get().add(top).read().assume_init() };
        self.set_len(top);
        self.counts.hits.set(self.counts.hits().wrapping_add(1));
        Some(block)
    }

    /// Takes the newest block, marked or not.
    #[inline]
    pub(super) fn pop_any(&self) -> Option<Block> {
        self.unused
            .set(self.unused().min(self.len().checked_sub(1)?) as u32);
        self.pop()
    }

    #[inline(always)]
    pub(super) fn unused(&self) -> usize {
        self.unused.get() as usize
    }

    pub(super) fn mark_all_unused(&self) {
        self.unused.set(self.len() as u32);
    }

    /// Hands the block back if there is no room.
    #[inline(always)]
    pub(super) fn push(&self, block: Block) -> Result<(), Block> {
        let len = self.len();
        if len >= self.room.get() as usize {
            return Err(block);
        }
        // SAFETY: `len` is less than `room`, so the slot exists and is vacant.
        unsafe { self.slots.get().add(len).write(MaybeUninit::new(block)) };
        self.set_len(len + 1);
        Ok(())
    }

    /// Moves up to `count` of the oldest blocks to the end of `into`.
    pub(super) fn remove_oldest(&self, count: usize, into: &mut Vec<Block>) {
        into.reserve(count);
        let (slots, len) = (self.slots.get(), self.len());
        let count = count.min(len);
        // SAFETY: these slots hold blocks. With the space reserved, nothing can panic or run
        // before the rest have been moved over them.
        into.extend((0..count).map(|index| unsafe { slots.add(index).read().assume_init() }));
        // SAFETY: both ranges lie within the first `len` slots.
        unsafe { slots.add(count).copy_to(slots, len - count) };
        self.set_len(len - count);
        self.unused.set(self.unused().saturating_sub(count) as u32);
    }

    pub(super) fn grow_to(&self, room: usize) {
        let room = room.min(MAX_ROOM);
        if room > self.room.get() as usize {
            self.replace_slots(Box::new_uninit_slice(room));
        }
    }

    fn replace_slots(&self, slots: Box<[MaybeUninit<Block>]>) {
        assert!(self.len() <= slots.len());
        let old_room = self.room.replace(slots.len() as u32) as usize;
        let old = self.slots.replace(NonNull::from(Box::leak(slots)).cast());
        // SAFETY: both slices have at least `len` slots.
        unsafe { old.copy_to_nonoverlapping(self.slots.get(), self.len()) };
        // SAFETY: this is the boxed slice that was leaked before, or an empty one.
        drop(unsafe { Box::from_raw(ptr::slice_from_raw_parts_mut(old.as_ptr(), old_room)) });
    }

    #[inline(always)]
    fn set_len(&self, len: usize) {
        self.counts.len.store(len as u32, Relaxed);
    }
}

impl Drop for Stack {
    fn drop(&mut self) {
        while self.pop_any().is_some() {}
        self.replace_slots(Box::new([]));
    }
}
