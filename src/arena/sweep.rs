//! Passes over all of a pool's memory, in steps of bounded cost.

#![forbid(unsafe_code)]

use super::locking::{Arena, Cursor};
use super::Arenas;
use crate::bookkeeping::Idle;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Progress {
    Unfinished,
    /// Says whether the next epoch will find something to give back.
    Finished {
        leaves_work: bool,
    },
}

/// The place of a pass among the arenas.
#[derive(Debug, Default)]
pub(crate) struct Sweep {
    arena: usize,
    /// `None` until the arena has been entered.
    cursor: Option<Cursor>,
    leaves_work: bool,
    /// Passes over an arena that has only address space to give back, however many chunks it has.
    wants_only_pages: bool,
}

impl Sweep {
    /// Releases about one slice of `which`. What is left behind starts to age.
    pub(crate) fn release_step(&mut self, arenas: &Arenas, which: Idle) -> Progress {
        let common = &arenas.common;
        if let Some(arena) = self.current(arenas) {
            let cursor = self.cursor.get_or_insert_with(|| {
                arena.start_sweep(common, which);
                Cursor::START
            });
            let is_pointless = self.wants_only_pages && !arena.has_idle_pages();
            if is_pointless || !arena.sweep_step(common, cursor, which) {
                self.leaves_work |= cursor.has_aged;
                self.leave_arena();
            }
        } else if !arenas.huge.sweep_step(common, which) {
            let leaves_work = arenas.huge.end_epoch() || self.leaves_work;
            return Progress::Finished { leaves_work };
        }
        Progress::Unfinished
    }

    /// Looks at one chunk for stretches to make huge pages of, and says whether there are more.
    pub(crate) fn collapse_step(&mut self, arenas: &Arenas) -> bool {
        let Some(arena) = self.current(arenas) else {
            return false;
        };
        if !arena.collapse_step(self.cursor.get_or_insert(Cursor::START)) {
            self.leave_arena();
        }
        true
    }

    fn current<'pool>(&mut self, arenas: &'pool Arenas) -> Option<&'pool Arena> {
        loop {
            match arenas.arenas.get(self.arena)?.get() {
                Some(arena) => return Some(arena),
                None => self.arena += 1,
            }
        }
    }

    fn leave_arena(&mut self) {
        (self.arena, self.cursor) = (self.arena + 1, None);
    }
}

impl Arenas {
    /// Releases idle memory, a slice at a time, until `is_enough` gives an answer.
    pub(crate) fn release_until<T>(&self, mut is_enough: impl FnMut() -> Option<T>) -> Option<T> {
        let mut sweep = Sweep {
            wants_only_pages: true,
            ..Sweep::default()
        };
        let budget = &self.common.budget;
        let mut reserved = budget.reserved();
        while sweep.release_step(self, Idle::All) == Progress::Unfinished {
            if std::mem::replace(&mut reserved, budget.reserved()) != reserved {
                if let answer @ Some(_) = is_enough() {
                    return answer;
                }
            }
        }
        is_enough()
    }

    pub(crate) fn release_all(&self) {
        let mut sweep = Sweep::default();
        while sweep.release_step(self, Idle::All) == Progress::Unfinished {}
    }
}
