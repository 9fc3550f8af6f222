//! A global allocator that counts for each thread.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::sync::{Mutex, PoisonError};

thread_local! {
    static ALLOCATIONS: Cell<usize> = const { Cell::new(0) };
    static HELD: Cell<isize> = const { Cell::new(0) };
}

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

// SAFETY: every call goes to `System`.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        HELD.set(HELD.get() + layout.size() as isize);
        // SAFETY: the contracts are the same.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, address: *mut u8, layout: Layout) {
        HELD.set(HELD.get() - layout.size() as isize);
        // SAFETY: the contracts are the same.
        unsafe { System.dealloc(address, layout) }
    }
}

/// How many allocations `round` makes in 20 runs, after a few to warm up.
pub fn allocations_when_warm(mut round: impl FnMut()) -> usize {
    (0..5).for_each(|_| round());
    let before = ALLOCATIONS.get();
    (0..20).for_each(|_| round());
    ALLOCATIONS.get() - before
}

/// The bytes that `action` allocates on this thread and does not free.
pub fn kept_by(action: impl FnOnce()) -> usize {
    let before = HELD.get();
    action();
    (HELD.get() - before).max(0) as usize
}

/// Runs `test` on a new thread, while no other test has a share of what the process may keep.
pub fn alone(test: impl FnOnce() + Send + 'static) {
    static TURN: Mutex<()> = Mutex::new(());
    let _turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
    std::thread::spawn(test).join().unwrap();
}
