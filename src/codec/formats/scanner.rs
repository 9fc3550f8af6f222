//! The search for a delimiter, shared by the line and chunk codecs.

use bytes::Buf;

use crate::PooledByteBuf;

/// Finds where frames end, looking at each byte once however the input is cut.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Scanner {
    pub(super) max_length: usize,
    /// How much of the buffer's front is known to hold no delimiter.
    searched: usize,
    /// Whether the buffer begins inside a frame that was reported as too long.
    skipping: bool,
}

pub(super) enum Scan {
    /// The buffer begins with a frame of this length and one delimiter.
    Frame(usize),
    Incomplete,
    TooLong,
}

impl Scanner {
    pub(super) fn new(max_length: usize) -> Self {
        Self {
            max_length,
            searched: 0,
            skipping: false,
        }
    }

    #[inline]
    pub(super) fn scan(
        &mut self,
        src: &mut PooledByteBuf,
        find: impl Fn(&[u8]) -> Option<usize>,
    ) -> Scan {
        if self.skipping {
            let delimiter = find(src);
            src.advance(delimiter.map_or(src.len(), |at| at + 1));
            self.skipping = delimiter.is_none();
        }
        let window = &src[..src.len().min(self.max_length.saturating_add(1))];
        // The buffer is shorter than what was searched only if its owner has emptied it.
        let start = match std::mem::take(&mut self.searched) {
            searched if searched <= window.len() => searched,
            _ => 0,
        };
        if let Some(at) = find(&window[start..]) {
            Scan::Frame(start + at)
        } else if src.len() > self.max_length {
            self.skipping = true;
            Scan::TooLong
        } else {
            self.searched = window.len();
            Scan::Incomplete
        }
    }

    /// Takes a last frame that has no delimiter.
    pub(super) fn take_rest(&mut self, src: &mut PooledByteBuf) -> PooledByteBuf {
        self.searched = 0;
        src.split()
    }
}

#[cfg(all(test, not(feature = "loom")))]
mod tests {
    use std::cell::Cell;

    use super::*;

    #[test]
    fn input_that_comes_a_byte_at_a_time_is_searched_once() {
        let mut scanner = Scanner::new(usize::MAX);
        let mut src = PooledByteBuf::new();
        let searched = Cell::new(0);
        for _ in 0..1000 {
            src.extend_from_slice(b"x");
            let scan = scanner.scan(&mut src, |bytes| {
                searched.set(searched.get() + bytes.len());
                None
            });
            assert!(matches!(scan, Scan::Incomplete));
        }
        assert_eq!(searched.get(), 1000);
    }
}
