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
    /// Those that are not known to hold only zeroes.
    dirty: u64,
}

impl Word {
    fn idle(self, which: Idle) -> u64 {
        match which {
            Idle::All => self.resident & !self.used,
            Idle::Aged => self.aged,
        }
    }

    /// The system pages, of `group` pages each, whose resident pages are all among `which`.
    fn releasable(self, which: Idle, group: usize) -> u64 {
        let idle = self.idle(which);
        whole_groups(idle, group) & !whole_groups(self.resident & !idle, group)
    }
}

/// Sets every bit of each aligned group that has one set.
fn whole_groups(bits: u64, group: usize) -> u64 {
    if group == 1 {
        return bits;
    }
    let groups = (0..64)
        .step_by(group)
        .map(|at| u64::MAX >> (64 - group) << at);
    groups.filter(|mask| bits & mask != 0).sum()
}

/// A page counts as resident from when it is handed out until it is released.
#[derive(Debug)]
pub(crate) struct PageStates(Box<[Word]>);

impl PageStates {
    pub(crate) fn new(pages: usize, is_zeroed: bool) -> Self {
        let word = Word {
            dirty: if is_zeroed { 0 } else { u64::MAX },
            ..Word::default()
        };
        Self(vec![word; pages.div_ceil(64)].into())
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

    /// Pages that have lain unused in a cache join the [`Idle::Aged`] at once.
    pub(crate) fn vacate(&mut self, pages: Range<usize>, joins: Idle) {
        for (index, mask) in masks(pages) {
            let word = &mut self.0[index];
            word.used &= !mask;
            word.dirty |= mask;
            if joins == Idle::Aged {
                word.aged |= mask;
            }
        }
    }

    pub(crate) fn mark_released(&mut self, pages: Range<usize>, is_zeroed: bool) {
        for (index, mask) in masks(pages) {
            let word = &mut self.0[index];
            word.resident &= !mask;
            word.aged &= !mask;
            if is_zeroed {
                word.dirty &= !mask;
            }
        }
    }

    /// Says whether any page was not aged before.
    pub(crate) fn age(&mut self) -> bool {
        let mut newly_aged = 0;
        for word in &mut self.0 {
            newly_aged |= word.idle(Idle::All) & !word.aged;
            word.aged = word.idle(Idle::All);
        }
        newly_aged != 0
    }

    /// The first stretch within `pages` of whole system pages that can be released. A system page
    /// is `group` pages, a power of two, and `pages` starts on one.
    pub(crate) fn next_releasable(
        &self,
        which: Idle,
        group: usize,
        pages: Range<usize>,
    ) -> Option<Range<usize>> {
        (group <= 64).then(|| self.next_stretch(pages, |word| word.releasable(which, group)))?
    }

    /// The first stretch within `pages` that an earlier block may have written to.
    pub(crate) fn next_dirty(&self, pages: Range<usize>) -> Option<Range<usize>> {
        self.next_stretch(pages, |word| word.dirty)
    }

    fn next_stretch(
        &self,
        pages: Range<usize>,
        bits: impl Fn(Word) -> u64,
    ) -> Option<Range<usize>> {
        let start = self.first(pages.clone(), &bits)?;
        let end = self.first(start..pages.end, |word| !bits(word));
        Some(start..end.unwrap_or(pages.end))
    }

    fn first(&self, pages: Range<usize>, bits: impl Fn(Word) -> u64) -> Option<usize> {
        masks(pages).find_map(|(index, mask)| {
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
        let mut pages = PageStates::new(192, true);
        pages.occupy(60..192);
        pages.vacate(60..192, Idle::All);
        pages.age();
        pages.occupy(127..129);
        pages.vacate(127..129, Idle::All);
        let next = |which, from| pages.next_releasable(which, 1, from..192);
        assert_eq!(next(Idle::All, 0), Some(60..192));
        assert_eq!(next(Idle::Aged, 0), Some(60..127));
        assert_eq!(next(Idle::Aged, 127), Some(129..192));
        assert_eq!(next(Idle::Aged, 192), None);
        pages.mark_released(60..127, true);
        assert_eq!(pages.count_resident(0..192), 65);
        assert_eq!(pages.next_dirty(0..192), Some(127..192));
    }

    #[test]
    fn a_system_page_is_releasable_only_as_a_whole() {
        let mut pages = PageStates::new(64, true);
        pages.occupy(0..19);
        pages.vacate(1..19, Idle::All);
        assert_eq!(pages.next_releasable(Idle::All, 8, 0..64), Some(8..24));
        assert_eq!(pages.next_releasable(Idle::All, 64, 0..64), None);
    }
}
