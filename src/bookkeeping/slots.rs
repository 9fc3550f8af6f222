//! The bitmap of one subpage's slots.

/// The number of a slot in its subpage, Netty's `bitmapIdx`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Slot(pub(crate) u32);

#[derive(Debug)]
pub(crate) struct SlotMap {
    /// Most subpages have no more than 64 slots, and so need no allocation.
    first_word: u64,
    later_words: Box<[u64]>,
    slots: u32,
    free: u32,
    freed_last: Option<Slot>,
    /// No word before this one has a free slot.
    first_open_word: usize,
}

impl SlotMap {
    pub(crate) fn new(slots: u32) -> Self {
        Self {
            first_word: 0,
            later_words: vec![0; slots.div_ceil(64) as usize - 1].into(),
            slots,
            free: slots,
            freed_last: None,
            first_open_word: 0,
        }
    }

    pub(crate) fn is_full(&self) -> bool {
        self.free == 0
    }

    pub(crate) fn is_unused(&self) -> bool {
        self.free == self.slots
    }

    /// Takes the slot freed last, or else the lowest free one. The map must not be full.
    pub(crate) fn take(&mut self) -> Slot {
        assert!(!self.is_full(), "no free slot");
        let slot = self.freed_last.take().unwrap_or_else(|| self.lowest_free());
        *self.word(slot.0 as usize / 64) |= 1 << (slot.0 % 64);
        self.free -= 1;
        slot
    }

    pub(crate) fn free(&mut self, slot: Slot) {
        let (word, bit) = (slot.0 as usize / 64, 1 << (slot.0 % 64));
        assert!(*self.word(word) & bit != 0, "slot freed twice");
        *self.word(word) ^= bit;
        self.free += 1;
        self.freed_last = Some(slot);
        self.first_open_word = self.first_open_word.min(word);
    }

    fn lowest_free(&mut self) -> Slot {
        while *self.word(self.first_open_word) == u64::MAX {
            self.first_open_word += 1;
        }
        let word = self.first_open_word;
        Slot(word as u32 * 64 + self.word(word).trailing_ones())
    }

    fn word(&mut self, index: usize) -> &mut u64 {
        match index.checked_sub(1) {
            None => &mut self.first_word,
            Some(later) => &mut self.later_words[later],
        }
    }
}
