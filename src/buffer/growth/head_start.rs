//! Lets a growing buffer skip ahead to the block that the thread's last one ended in.
//!
//! Messages are often encoded one after another into buffers that start empty. The last one's
//! block is then in the cache, and moving there at once saves every later copy.
//!
//! The risk is a buffer that stays small and lives long in a large block. So the block is lent:
//! the buffer either fills a quarter of it, or the same block is found in the cache again. If
//! neither happens, lending pauses for long enough to make the waste small.

use std::cell::Cell;

use crate::allocator::{refresh_class, Allocator};
use crate::buffer::window::Window;
use crate::sync::Arc;

/// A shorter buffer has shown no sign of growing far.
const LENT_FROM: usize = 1024;
/// Skipping fewer doublings saves too little.
const LEAST_LEAP: usize = 8;
/// The most bytes that a bad loan wastes for each buffer that gets that far.
const WASTE_PER_BUFFER: usize = 128;

struct History {
    /// The block size that the last buffer grew to, or 0.
    size: Cell<usize>,
    /// The address of a lent block that has not yet proved its worth, or 0.
    on_trial: Cell<usize>,
    /// How many more buffers get no loan.
    pause: Cell<usize>,
}

// It only steers a choice of size, so one serves all pools, and the models need not see it.
thread_local! {
    static HISTORY: History = const {
        History { size: Cell::new(0), on_trial: Cell::new(0), pause: Cell::new(0) }
    };
}

/// A window of at least `capacity` in a much larger block, for a buffer that has only been
/// appended to. Under a limit, the room is better left to others.
#[inline]
pub(super) fn take(window: &Window, allocator: &Arc<Allocator>, capacity: usize) -> Option<Window> {
    if window.len() < LENT_FROM || allocator.limit().is_some() || window.sole_offset() != Some(0) {
        return None;
    }
    HISTORY.with(|history| {
        let size = Some(history.size.get()).filter(|&size| size / LEAST_LEAP >= capacity)?;
        if let Some(pause) = history.pause.get().checked_sub(1) {
            history.pause.set(pause);
            return None;
        }
        let cached = || Window::cached(allocator.key(), size);
        let Some(mut lent) = cached().or_else(|| {
            refresh_class(allocator, size);
            cached()
        }) else {
            history.size.set(0);
            return None;
        };
        let address = address_of(&lent);
        if ![0, address].contains(&history.on_trial.replace(0)) {
            history.pause.set(size / WASTE_PER_BUFFER);
            return None;
        }
        // Growing past this is then noticed, and costs no copy.
        history.on_trial.set(address);
        lent.restrict(size / 4);
        Some(lent)
    })
}

#[inline]
pub(super) fn note_widened(window: &Window) {
    HISTORY.with(|history| {
        if history.on_trial.get() == address_of(window) {
            history.on_trial.set(0);
        }
    });
}

#[inline]
pub(super) fn note_grown(window: &Window) {
    if window.len() >= LENT_FROM {
        HISTORY.with(|history| history.size.set(window.block_size()));
    }
}

#[inline]
fn address_of(window: &Window) -> usize {
    window.address()
}
