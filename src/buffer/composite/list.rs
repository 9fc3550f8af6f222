//! A double-ended queue of pieces that needs no heap while it is short.

#![forbid(unsafe_code)]

use std::collections::VecDeque;

use super::piece::Piece;

const INLINE: usize = 4;

/// Pieces in order, and the sum of their lengths. No piece is empty.
pub(super) struct PieceList {
    storage: Storage,
    /// At most `isize::MAX`.
    bytes: usize,
}

enum Storage {
    Inline(Ring),
    /// Never empty: a list that is drained gives its allocation back.
    Heap(VecDeque<Piece>),
}

/// The `count` slots from `first` on are filled, wrapping round.
struct Ring {
    slots: [Option<Piece>; INLINE],
    first: usize,
    count: usize,
}

impl Ring {
    const fn new() -> Self {
        Self {
            slots: [const { None }; INLINE],
            first: 0,
            count: 0,
        }
    }

    #[inline]
    fn slot(&self, index: usize) -> usize {
        (self.first + index) % INLINE
    }

    /// The ring must have a free slot.
    fn insert(&mut self, index: usize, piece: Piece) {
        self.slots[self.slot(self.count)] = Some(piece);
        for later in (index..self.count).rev() {
            let (from, to) = (self.slot(later), self.slot(later + 1));
            self.slots.swap(from, to);
        }
        self.count += 1;
    }

    #[inline]
    fn pop_front(&mut self) -> Option<Piece> {
        let piece = self.slots[self.slot(0)].take()?;
        self.first = self.slot(1);
        self.count -= 1;
        Some(piece)
    }
}

impl PieceList {
    pub(super) const fn new() -> Self {
        Self {
            storage: Storage::Inline(Ring::new()),
            bytes: 0,
        }
    }

    /// The bytes in all the pieces.
    #[inline]
    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    #[inline]
    fn count(&self) -> usize {
        match &self.storage {
            Storage::Inline(ring) => ring.count,
            Storage::Heap(pieces) => pieces.len(),
        }
    }

    #[inline]
    pub(super) fn get(&self, index: usize) -> Option<&Piece> {
        match &self.storage {
            Storage::Inline(ring) if index < INLINE => ring.slots[ring.slot(index)].as_ref(),
            Storage::Inline(_) => None,
            Storage::Heap(pieces) => pieces.get(index),
        }
    }

    /// The length of a piece, or 0 past the last.
    #[inline]
    pub(super) fn len_of(&self, index: usize) -> usize {
        self.get(index).map_or(0, Piece::len)
    }

    /// The index and the start of the piece that has the byte at `offset`, which must exist. It
    /// searches from both ends in step.
    pub(super) fn locate(&self, offset: usize) -> (usize, usize) {
        let (mut front_start, mut back_start) = (0, self.bytes);
        for (front, back) in (0..self.count()).rev().enumerate() {
            if offset < front_start + self.len_of(front) {
                return (front, front_start);
            }
            front_start += self.len_of(front);
            back_start -= self.len_of(back);
            if offset >= back_start {
                return (back, back_start);
            }
        }
        unreachable!("offset {offset} is past the {} bytes in pieces", self.bytes)
    }

    /// Changes a piece that exists. `change` must not leave it empty, nor make it longer.
    #[inline]
    pub(super) fn edit<R>(&mut self, index: usize, change: impl FnOnce(&mut Piece) -> R) -> R {
        let piece = match &mut self.storage {
            Storage::Inline(ring) => ring.slots[ring.slot(index)].as_mut(),
            Storage::Heap(pieces) => pieces.get_mut(index),
        };
        let piece = piece.expect("the index is that of a piece");
        let before = piece.len();
        let result = change(piece);
        debug_assert!((1..=before).contains(&piece.len()));
        self.bytes -= before - piece.len();
        result
    }

    #[inline]
    pub(super) fn push_back(&mut self, piece: Piece) {
        if !self.admit(&piece) {
            return;
        }
        match &mut self.storage {
            Storage::Inline(ring) if ring.count < INLINE => {
                ring.slots[ring.slot(ring.count)] = Some(piece);
                ring.count += 1;
            }
            Storage::Heap(pieces) => pieces.push_back(piece),
            Storage::Inline(_) => self.move_to_heap(INLINE, piece),
        }
    }

    /// Takes a step for each piece between `index` and the nearer end.
    pub(super) fn insert(&mut self, index: usize, piece: Piece) {
        if !self.admit(&piece) {
            return;
        }
        match &mut self.storage {
            Storage::Inline(ring) if ring.count < INLINE => ring.insert(index, piece),
            Storage::Heap(pieces) => pieces.insert(index, piece),
            Storage::Inline(_) => self.move_to_heap(index, piece),
        }
    }

    #[inline]
    pub(super) fn pop_front(&mut self) -> Option<Piece> {
        let piece = match &mut self.storage {
            Storage::Inline(ring) => ring.pop_front(),
            Storage::Heap(pieces) => {
                let piece = pieces.pop_front();
                if pieces.is_empty() {
                    self.storage = Storage::Inline(Ring::new());
                }
                piece
            }
        }?;
        self.bytes -= piece.len();
        Some(piece)
    }

    /// Moves the pieces of the shorter list, so that nesting a long one again and again is not
    /// quadratic.
    pub(super) fn append(&mut self, mut other: Self) {
        checked_sum(self.bytes, other.bytes);
        if other.count() <= self.count() {
            while let Some(piece) = other.pop_front() {
                self.push_back(piece);
            }
            return;
        }
        match std::mem::replace(self, other).storage {
            Storage::Inline(mut ring) => {
                let pieces = std::iter::from_fn(|| ring.pop_front());
                (pieces.enumerate()).for_each(|(index, piece)| self.insert(index, piece));
            }
            Storage::Heap(pieces) => pieces.into_iter().rev().for_each(|it| self.insert(0, it)),
        }
    }

    /// Counts the bytes of a piece that is to be added, and says whether it has any.
    #[inline]
    fn admit(&mut self, piece: &Piece) -> bool {
        self.bytes = checked_sum(self.bytes, piece.len());
        piece.len() > 0
    }

    /// Replaces a full ring, and adds `piece` at `index`.
    #[cold]
    fn move_to_heap(&mut self, index: usize, piece: Piece) {
        let mut pieces = VecDeque::with_capacity(4 * INLINE);
        if let Storage::Inline(ring) = &mut self.storage {
            pieces.extend(std::iter::from_fn(|| ring.pop_front()));
        }
        pieces.insert(index, piece);
        self.storage = Storage::Heap(pieces);
    }
}

/// The same bytes can be linked many times, so memory does not bound a composite's length.
#[inline]
fn checked_sum(held: usize, added: usize) -> usize {
    #[cold]
    fn too_long(held: usize, added: usize) -> ! {
        panic!("a composite of {held} bytes cannot take {added} more: capacity overflow")
    }
    if added > isize::MAX as usize - held {
        too_long(held, added);
    }
    held + added
}
