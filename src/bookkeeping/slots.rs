//! The bitmap of one subpage's slots.

/// The number of a slot in its subpage, Netty's `bitmapIdx`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Slot(pub(crate) u32);

#[derive(Debug)]
pub(crate) struct SlotMap {
    taken: Box<[u64]>,
    slots: u32,
    free: u32,
    freed_last: Option<Slot>,
    /// No word before this one has a free slot.
    first_open_word: usize,
}

impl SlotMap {
    pub(crate) fn new(slots: u32) -> Self {
        Self {
            taken: vec![0; slots.div_ceil(64) as usize].into(),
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
        self.taken[slot.0 as usize / 64] |= 1 << (slot.0 % 64);
        self.free -= 1;
        slot
    }

    pub(crate) fn free(&mut self, slot: Slot) {
        let (word, bit) = (slot.0 as usize / 64, 1 << (slot.0 % 64));
        assert!(self.taken[word] & bit != 0, "slot freed twice");
        self.taken[word] ^= bit;
        self.free += 1;
        self.freed_last = Some(slot);
        self.first_open_word = self.first_open_word.min(word);
    }

    fn lowest_free(&mut self) -> Slot {
        while self.taken[self.first_open_word] == u64::MAX {
            self.first_open_word += 1;
        }
        let word = self.first_open_word;
        Slot(word as u32 * 64 + self.taken[word].trailing_ones())
    }
}
