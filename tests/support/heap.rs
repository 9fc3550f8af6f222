//! Counts what each thread asks of the global allocator. Including this module installs it.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HeapUse {
    pub allocations: usize,
    /// Allocated and not freed.
    pub bytes: isize,
}

thread_local! {
    static USE: Cell<HeapUse> = const { Cell::new(HeapUse { allocations: 0, bytes: 0 }) };
}

/// What this thread takes from the heap during `action`.
pub fn heap_use(action: impl FnOnce()) -> HeapUse {
    let before = USE.get();
    action();
    HeapUse {
        allocations: USE.get().allocations - before.allocations,
        bytes: USE.get().bytes - before.bytes,
    }
}

fn record(allocations: usize, bytes: isize) {
    USE.set(HeapUse {
        allocations: USE.get().allocations + allocations,
        bytes: USE.get().bytes + bytes,
    });
}

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

// SAFETY: every call is passed on to `System`.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        record(1, layout.size() as isize);
        // SAFETY: the contracts are the same.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, start: *mut u8, layout: Layout) {
        record(0, -(layout.size() as isize));
        // SAFETY: the contracts are the same.
        unsafe { System.dealloc(start, layout) }
    }
}
