//! The storage of one bin: a stack of blocks whose length other threads can read.

use std::cell::Cell;
use std::mem::MaybeUninit;
use std::ptr::{self, NonNull};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use super::Block;
use crate::sync::Statistic;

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
/// `slots` is a boxed slice of `allocated` entries. The first `len` hold blocks, oldest first.
/// `room` is at most `allocated`.
pub(super) struct Stack {
    pub(super) counts: Counts,
    slots: Cell<NonNull<MaybeUninit<Block>>>,
    room: Cell<u32>,
    allocated: Cell<u32>,
}

// SAFETY: a stack owns its slots and their blocks, which are `Send`.
unsafe impl Send for Stack {}

impl Stack {
    pub(super) const MAX_ROOM: usize = 1 << 24;

    pub(super) fn new() -> Self {
        Self {
            counts: Counts::default(),
            slots: Cell::new(NonNull::dangling()),
            room: Cell::new(0),
            allocated: Cell::new(0),
        }
    }

    #[inline(always)]
    pub(super) fn len(&self) -> usize {
        self.counts.len()
    }

    /// How many blocks [`push`](Self::push) accepts in all.
    #[inline(always)]
    pub(super) fn room(&self) -> usize {
        self.room.get() as usize
    }

    /// Takes the newest block, and counts a hit.
    #[inline(always)]
    pub(super) fn pop(&self) -> Option<Block> {
        let top = self.len().checked_sub(1)?;
        // SAFETY: the slot holds a block, and the next line gives it up.
        let block = unsafe { self.slots.get().add(top).read().assume_init() };
        self.set_len(top);
        self.counts.hits.set(self.counts.hits().wrapping_add(1));
        Some(block)
    }

    /// Hands the block back if there is no room.
    #[inline(always)]
    pub(super) fn push(&self, block: Block) -> Result<(), Block> {
        let len = self.len();
        if len >= self.room() {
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
    }

    pub(super) fn set_room(&self, room: usize) {
        assert!(room <= Self::MAX_ROOM);
        if room > self.allocated.get() as usize {
            self.replace_slots(Box::new_uninit_slice(room.next_power_of_two()));
        }
        self.room.set(room as u32);
    }

    fn replace_slots(&self, slots: Box<[MaybeUninit<Block>]>) {
        assert!(self.len() <= slots.len());
        let allocated = self.allocated.replace(slots.len() as u32) as usize;
        self.room.set(self.room.get().min(self.allocated.get()));
        let old = self.slots.replace(NonNull::from(Box::leak(slots)).cast());
        // SAFETY: both slices have at least `len` slots.
        unsafe { old.copy_to_nonoverlapping(self.slots.get(), self.len()) };
        // SAFETY: this is the boxed slice that was leaked before, or an empty one.
        drop(unsafe { Box::from_raw(ptr::slice_from_raw_parts_mut(old.as_ptr(), allocated)) });
    }

    #[inline(always)]
    fn set_len(&self, len: usize) {
        self.counts.len.store(len as u32, Relaxed);
    }
}

impl Drop for Stack {
    fn drop(&mut self) {
        while self.pop().is_some() {}
        self.replace_slots(Box::new([]));
    }
}
