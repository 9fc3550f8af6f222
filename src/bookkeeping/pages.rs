//! Which of a chunk's pages are in use, which are resident, and which have been idle for long.

use std::ops::Range;

/// A choice among the pages that are resident but not in use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Idle {
    All,
    /// Those that have not been used since the last call to [`PageStates::age`].
    Aged,
}

/// 64 pages. `used` and `aged` are disjoint, and both lie within `resident`.
#[derive(Clone, Copy, Debug, Default)]
struct Word {
    used: u64,
    resident: u64,
    aged: u64,
}

impl Word {
    fn idle(self, which: Idle) -> u64 {
        match which {
            Idle::All => self.resident & !self.used,
            Idle::Aged => self.aged,
        }
    }
}

/// A page counts as resident from when it is handed out until it is released.
#[derive(Debug)]
pub(crate) struct PageStates(Box<[Word]>);

impl PageStates {
    pub(crate) fn new(pages: usize) -> Self {
        Self(vec![Word::default(); pages.div_ceil(64)].into())
    }

    pub(crate) fn count_used(&self, pages: Range<usize>) -> usize {
        self.count(pages, |word| word.used)
    }

    pub(crate) fn count_resident(&self, pages: Range<usize>) -> usize {
        self.count(pages, |word| word.resident)
    }

    pub(crate) fn count_absent(&self, pages: Range<usize>) -> usize {
        self.count(pages, |word| !word.resident)
    }

    /// Whether `which` covers every resident page.
    pub(crate) fn is_wholly(&self, which: Idle) -> bool {
        self.0.iter().all(|word| word.idle(which) == word.resident)
    }

    pub(crate) fn occupy(&mut self, pages: Range<usize>) {
        for (index, mask) in masks(pages) {
            let word = &mut self.0[index];
            word.used |= mask;
            word.resident |= mask;
            word.aged &= !mask;
        }
    }

    pub(crate) fn vacate(&mut self, pages: Range<usize>) {
        for (index, mask) in masks(pages) {
            self.0[index].used &= !mask;
        }
    }

    pub(crate) fn mark_released(&mut self, pages: Range<usize>) {
        for (index, mask) in masks(pages) {
            self.0[index].resident &= !mask;
            self.0[index].aged &= !mask;
        }
    }

    pub(crate) fn age(&mut self) {
        for word in &mut self.0 {
            word.aged = word.idle(Idle::All);
        }
    }

    /// The first stretch of idle pages at or after page `from`.
    pub(crate) fn next_idle(&self, which: Idle, from: usize) -> Option<Range<usize>> {
        let start = self.first(from, |word| word.idle(which))?;
        let end = self.first(start, |word| !word.idle(which));
        Some(start..end.unwrap_or(self.0.len() * 64))
    }

    fn first(&self, from: usize, bits: impl Fn(Word) -> u64) -> Option<usize> {
        masks(from..self.0.len() * 64).find_map(|(index, mask)| {
            let found = bits(self.0[index]) & mask;
            (found != 0).then(|| index * 64 + found.trailing_zeros() as usize)
        })
    }

    fn count(&self, pages: Range<usize>, bits: impl Fn(Word) -> u64) -> usize {
        masks(pages)
            .map(|(index, mask)| bits(self.0[index]) & mask)
            .filter(|&found| found != 0)
            .map(|found| found.count_ones() as usize)
            .sum()
    }
}

/// The words that `pages` touches, each with the bits that it covers there.
fn masks(pages: Range<usize>) -> impl Iterator<Item = (usize, u64)> {
    (pages.start / 64..pages.end.div_ceil(64)).map(move |index| {
        let below = pages.start.saturating_sub(index * 64);
        let above = (index * 64 + 64).saturating_sub(pages.end);
        (index, (u64::MAX << below) & (u64::MAX >> above))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reuse_takes_a_page_out_of_the_aged_stretch() {
        let mut pages = PageStates::new(192);
        pages.occupy(60..192);
        pages.vacate(60..192);
        pages.age();
        pages.occupy(127..129);
        pages.vacate(127..129);
        assert_eq!(pages.next_idle(Idle::All, 0), Some(60..192));
        assert_eq!(pages.next_idle(Idle::Aged, 0), Some(60..127));
        assert_eq!(pages.next_idle(Idle::Aged, 127), Some(129..192));
        assert_eq!(pages.next_idle(Idle::Aged, 192), None);
        pages.mark_released(60..127);
        assert_eq!(pages.count_resident(0..192), 65);
    }
}
