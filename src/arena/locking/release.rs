//! Giving an arena's memory back, a slice at a time and with the arena unlocked.

use super::Arena;
use crate::arena::chunks::Surplus;
use crate::arena::{Common, Release};
use crate::bookkeeping::{ChunkKey, Idle};
use crate::memory;

/// The most system calls, or chunks looked at, in one step of a sweep.
const TRIES_IN_STEP: usize = 8;

/// How far a sweep has got in an arena.
#[derive(Clone, Copy, Debug)]
pub(in crate::arena) struct Cursor {
    chunk: ChunkKey,
    page: usize,
    /// Whether it has passed pages that a later sweep will release.
    pub(in crate::arena) has_aged: bool,
}

impl Cursor {
    pub(in crate::arena) const START: Self = Self::at(ChunkKey(0));

    const fn at(chunk: ChunkKey) -> Self {
        Self {
            chunk,
            page: 0,
            has_aged: false,
        }
    }
}

impl Arena {
    /// Ends unused subpages, so that the sweep that follows finds their pages.
    pub(in crate::arena) fn start_sweep(&self, common: &Common, which: Idle) {
        let mut state = self.state.lock();
        for (class, shape) in common.classes.shapes()[..self.heads.len()]
            .iter()
            .enumerate()
        {
            if let Some(1..) = state.subpage_runs[class] {
                let unused = self.head(shape).lock().remove_unused();
                if let Some(run) = unused {
                    let _sweep_follows = state.end_subpage(common, class, run, Idle::All);
                }
            }
        }
        if which == Idle::Aged {
            state.chunks.start_epoch();
        }
    }

    /// Whether a sweep could lower the reserved bytes. It waits for a release that is under way.
    pub(in crate::arena) fn has_idle_pages(&self) -> bool {
        let _no_release_under_way = self.release.lock();
        self.idle_bytes() > 0
    }

    /// Releases about one slice, and says whether the cursor has chunks left to pass.
    pub(in crate::arena) fn sweep_step(
        &self,
        common: &Common,
        cursor: &mut Cursor,
        which: Idle,
    ) -> bool {
        let _sole_releaser = self.release.lock();
        // SAFETY: the release lock is held.
        unsafe { self.release_slice(common, cursor, which, None) }
    }

    /// Releases all of one chunk's idle memory, for a pool that keeps none.
    #[cold]
    pub(super) fn release_chunk(&self, common: &Common, key: ChunkKey) {
        let (_sole_releaser, mut cursor) = (self.release.lock(), Cursor::at(key));
        // SAFETY: the release lock is held.
        while unsafe { self.release_slice(common, &mut cursor, Idle::All, Some(key)) } {}
    }

    /// An allocation that adds pages to a bloated arena gives back some that have lain longest.
    #[cold]
    pub(super) fn shed(&self, common: &Common) {
        let cursor = (common.release != Release::WholeChunks).then(|| self.release.try_lock());
        if let Some(mut cursor) = cursor.flatten() {
            // SAFETY: the release lock is held.
            if !unsafe { self.release_slice(common, &mut cursor, Idle::Aged, None) } {
                *cursor = Cursor::START;
            }
        }
    }

    /// Moves the cursor on, as far as the chunk `last`, and says whether there is more.
    ///
    /// # Safety
    ///
    /// The caller holds the release lock.
    unsafe fn release_slice(
        &self,
        common: &Common,
        cursor: &mut Cursor,
        which: Idle,
        last: Option<ChunkKey>,
    ) -> bool {
        let (mut state, mut released) = (self.state.lock(), 0);
        for _ in 0..TRIES_IN_STEP {
            let next = state.chunks.next_key(cursor.chunk);
            let Some(key) = next.filter(|&key| last.is_none_or(|last| key == last)) else {
                return false;
            };
            if released >= common.slice_bytes() {
                break;
            }
            if key != cursor.chunk {
                (cursor.chunk, cursor.page) = (key, 0);
            }
            match (state.chunks).start_release(common, key, &mut cursor.page, which) {
                Surplus::Pages(span) => {
                    drop(state);
                    // SAFETY: no block lies in these pages, and none is placed there before
                    // `finish_release`. Their chunk stays while the release lock is held.
                    let worked = unsafe { span.release() };
                    released += span.len();
                    state = self.state.lock();
                    state.chunks.finish_release(common, worked);
                    continue;
                }
                Surplus::Region(region, counted) => {
                    drop(state);
                    common.dispose(region, counted);
                    released += counted;
                    state = self.state.lock();
                }
                Surplus::None { has_aged } => cursor.has_aged |= has_aged,
            }
            (cursor.chunk, cursor.page) = (ChunkKey(key.0 + 1), 0);
        }
        true
    }

    /// Makes one huge page of a wholly resident part of a much-used chunk, if the cursor is at one.
    /// Says whether the cursor has chunks left to pass.
    pub(in crate::arena) fn collapse_step(&self, cursor: &mut Cursor) -> bool {
        let _keeps_the_chunk = self.release.lock();
        let mut state = self.state.lock();
        let Some(key) = state.chunks.next_key(cursor.chunk) else {
            return false;
        };
        let candidate = state.chunks.next_huge_page_candidate(key);
        drop(state);
        match candidate {
            Some(span) => _ = memory::collapse(span),
            None => *cursor = Cursor::at(ChunkKey(key.0 + 1)),
        }
        true
    }
}
