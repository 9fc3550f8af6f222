//! One size class in a thread cache: a stack of blocks whose length other threads can read.

use std::cell::Cell;
use std::mem::MaybeUninit;
use std::ptr::{self, NonNull};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use super::bounds::MAX_ENTRIES;
use crate::sync::Statistic;

/// One hit in [`Counts::word`]. The 1,024th carries out of the word, which sends that allocation
/// down the slow path to do the cache's upkeep.
const HIT: u32 = 1 << 22;
/// Says that the count of hits began at [`HEAD_START`], and so carries out after 128.
const IS_HASTY: u32 = 1 << 16;
const HEAD_START: u32 = 1024 - 128;

fn recent_hits(word: u32) -> u32 {
    word / HIT - if word & IS_HASTY == 0 { 0 } else { HEAD_START }
}

/// Written by one thread at a time, so no update is a read-modify-write.
#[derive(Debug, Default)]
pub(super) struct Counts {
    /// The length in the low half and recent hits in the top bits: a hit updates both at once.
    word: AtomicU32,
    earlier_hits: Statistic,
}

impl Counts {
    #[inline(always)]
    pub(super) fn len(&self) -> usize {
        usize::from(self.word() as u16)
    }

    pub(super) fn hits(&self) -> u64 {
        self.earlier_hits
            .get()
            .wrapping_add(recent_hits(self.word()).into())
    }

    #[inline(always)]
    fn word(&self) -> u32 {
        self.word.load(Relaxed)
    }

    #[inline(always)]
    fn set_word(&self, word: u32) {
        self.word.store(word, Relaxed);
    }
}

/// An array rather than a list through the headers: after a hand-off those are in another core's
/// cache, and a batch moves without touching them.
///
/// `slots` is a boxed slice of `room` entries. The first `len` hold blocks, oldest first.
pub(super) struct Bin<B> {
    pub(super) counts: Counts,
    slots: Cell<NonNull<MaybeUninit<B>>>,
    room: Cell<u16>,
    /// How many of the oldest blocks have not been used since they were marked. [`pop`](Self::pop)
    /// stops here, so the fast path keeps this count at no cost.
    unused: Cell<u16>,
}

// SAFETY: a bin owns its slots and their blocks, which are `Send`.
unsafe impl<B: Send> Send for Bin<B> {}

impl<B> Bin<B> {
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

    /// Takes the newest block and counts a hit, unless it is marked unused or upkeep is due.
    #[inline(always)]
    pub(super) fn pop(&self) -> Option<B> {
        let word = self.counts.word();
        if word as u16 <= self.unused.get() {
            return None;
        }
        self.counts.set_word(word.checked_add(HIT - 1)?);
        let top = usize::from(word as u16) - 1;
        // SAFETY: the slot held the newest block, and the length no longer covers it.
        Some(unsafe { self.slots.get().add(top).read().assume_init() })
    }

    /// Takes the newest block, if there is one. It leaves no recent hits.
    #[inline]
    pub(super) fn pop_any(&self) -> Option<B> {
        if self.len() == 0 {
            return None;
        }
        self.unmark_newest();
        let is_hasty = self.counts.word() & IS_HASTY != 0;
        self.settle_hits(is_hasty);
        let block = self.pop();
        self.settle_hits(is_hasty);
        block
    }

    /// Adds the recent hits to the earlier ones, and returns how many they were.
    #[inline]
    pub(super) fn settle_hits(&self, is_hasty: bool) -> u32 {
        let Counts { earlier_hits, .. } = &self.counts;
        let word = self.counts.word();
        let start = if is_hasty {
            HEAD_START * HIT + IS_HASTY
        } else {
            0
        };
        self.counts.set_word(start + word % IS_HASTY);
        earlier_hits.set(earlier_hits.get().wrapping_add(recent_hits(word).into()));
        recent_hits(word)
    }

    #[inline]
    pub(super) fn unused(&self) -> usize {
        self.unused.get().into()
    }

    #[inline]
    pub(super) fn unmark_newest(&self) {
        self.unused
            .set(self.unused().min(self.len().saturating_sub(1)) as u16);
    }

    pub(super) fn mark_all_unused(&self) {
        self.unused.set(self.len() as u16);
    }

    /// Hands the block back if there is no room.
    #[inline(always)]
    pub(super) fn push(&self, block: B) -> Result<(), B> {
        let word = self.counts.word();
        if word as u16 >= self.room.get() {
            return Err(block);
        }
        let len = usize::from(word as u16);
        // SAFETY: `len` is less than `room`, so the slot exists and is vacant.
        unsafe { self.slots.get().add(len).write(MaybeUninit::new(block)) };
        self.counts.set_word(word + 1);
        Ok(())
    }

    /// Moves up to `count` of the oldest blocks to the end of `into`.
    pub(super) fn remove_oldest(&self, count: usize, into: &mut Vec<B>) {
        into.reserve(count);
        let (slots, len) = (self.slots.get(), self.len());
        let count = count.min(len);
        // SAFETY: these slots hold blocks. With the space reserved, nothing can panic or run
        // before the rest have been moved over them.
        into.extend((0..count).map(|index| unsafe { slots.add(index).read().assume_init() }));
        // SAFETY: both ranges lie within the first `len` slots.
        unsafe { slots.add(count).copy_to(slots, len - count) };
        self.counts.set_word(self.counts.word() - count as u32);
        self.unused.set(self.unused().saturating_sub(count) as u16);
    }

    pub(super) fn grow_to(&self, room: usize) {
        let room = room.min(MAX_ENTRIES);
        if room > self.room.get() as usize {
            self.replace_slots(Box::new_uninit_slice(room));
        }
    }

    fn replace_slots(&self, slots: Box<[MaybeUninit<B>]>) {
        assert!(self.len() <= slots.len());
        let old_room: usize = self.room.replace(slots.len() as u16).into();
        let old = self.slots.replace(NonNull::from(Box::leak(slots)).cast());
        // SAFETY: both slices have at least `len` slots.
        unsafe { old.copy_to_nonoverlapping(self.slots.get(), self.len()) };
        // SAFETY: this is the boxed slice that was leaked before, or an empty one.
        drop(unsafe { Box::from_raw(ptr::slice_from_raw_parts_mut(old.as_ptr(), old_room)) });
    }
}

impl<B> Drop for Bin<B> {
    fn drop(&mut self) {
        while self.pop_any().is_some() {}
        self.replace_slots(Box::new([]));
    }
}
