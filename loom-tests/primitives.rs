//! loom's primitives, behind the interface of the ones that ship.

use std::time::Duration;

pub(crate) use loom::sync::atomic::fence;
pub(crate) use loom::sync::{Arc, MutexGuard};

pub(crate) const CAN_SPAWN: bool = false;

pub(crate) type AtomicBool = Atomic<loom::sync::atomic::AtomicBool>;
pub(crate) type AtomicUsize = Atomic<loom::sync::atomic::AtomicUsize>;

/// loom picks the schedules to try from only the last access to an atomic. So when one thread
/// loads, and another loads and then writes, it never tries the write first. Here every access
/// is preceded by a relaxed write to `turn`, which orders nothing but makes loom try them all.
#[derive(Debug)]
pub(crate) struct Atomic<A> {
    value: A,
    turn: loom::sync::atomic::AtomicU8,
}

impl<A> Atomic<A> {
    pub(crate) fn new<T>(value: T) -> Self
    where
        A: From<T>,
    {
        Self {
            value: value.into(),
            turn: 0.into(),
        }
    }
}

impl<A> std::ops::Deref for Atomic<A> {
    type Target = A;

    fn deref(&self) -> &A {
        self.turn.fetch_add(1, std::sync::atomic::Ordering::Relaxed);
        &self.value
    }
}

#[derive(Debug)]
pub(crate) struct Mutex<T>(loom::sync::Mutex<T>);

impl<T> Mutex<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(loom::sync::Mutex::new(value))
    }

    pub(crate) fn lock(&self) -> loom::sync::MutexGuard<'_, T> {
        self.0.lock().expect("no thread of the model has panicked")
    }

    pub(crate) fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
        self.0.try_lock().ok()
    }
}

#[derive(Debug)]
pub(crate) struct Lazy<T>(Box<T>);

impl<T> Lazy<T> {
    pub(crate) fn new(make: impl FnOnce() -> T) -> Self {
        Self(Box::new(make()))
    }

    pub(crate) fn get(&self) -> Option<&T> {
        Some(&self.0)
    }

    pub(crate) fn get_or_make(&self, _make: impl FnOnce() -> T) -> &T {
        &self.0
    }
}

pub(crate) fn wait_until(mut is_done: impl FnMut() -> bool) {
    while !is_done() {
        loom::thread::yield_now();
    }
}

/// Both halves of the asymmetric fence are full fences here.
pub(crate) mod barrier {
    use std::cell::Cell;
    use std::sync::atomic::Ordering::SeqCst;

    #[derive(Clone, Copy, PartialEq)]
    pub(crate) enum Support {
        Works,
        Absent,
        /// It seems to be there until it is called.
        Withdrawn,
    }

    // All of a model's threads run on one system thread.
    std::thread_local!(pub(crate) static SUPPORT: Cell<Support> = const { Cell::new(Support::Works) });

    pub(crate) fn light() {
        if SUPPORT.get() == Support::Works {
            super::fence(SeqCst);
        }
    }

    pub(crate) fn heavy() -> bool {
        light();
        SUPPORT.get() == Support::Works
    }

    pub(crate) fn is_available() -> bool {
        SUPPORT.get() != Support::Absent
    }
}

macro_rules! per_thread {
    ($(#[$meta:meta])* static $name:ident: $type:ty = $init:expr;) => {
        loom::thread_local!($(#[$meta])* static $name: $type = $init);
    };
}
pub(crate) use per_thread;

/// Time stands still, so that a model runs the same way each time.
pub(crate) fn now() -> Duration {
    Duration::ZERO
}

/// One loom cell for each byte of buffer memory that a model has touched.
pub(crate) mod shadow {
    use std::cell::RefCell;
    use std::collections::BTreeMap;

    use loom::cell::UnsafeCell;

    #[derive(Default)]
    pub(crate) struct Exclusive(UnsafeCell<()>);

    impl Exclusive {
        pub(crate) fn touch(&self) {
            self.0.with_mut(|_| ());
        }
    }

    /// Of a longer access, only the start is tracked: loom counts a thread's steps in 16 bits.
    const TRACKED_BYTES: usize = 64;

    // All of a model's threads run on one system thread.
    std::thread_local! {
        static CELLS: RefCell<BTreeMap<usize, UnsafeCell<()>>> = RefCell::default();
    }

    fn touch(start: *const u8, len: usize, access: fn(&UnsafeCell<()>)) {
        CELLS.with_borrow_mut(|cells| {
            for address in start.addr()..start.addr() + len.min(TRACKED_BYTES) {
                access(cells.entry(address).or_default());
            }
        });
    }

    pub(crate) fn read(start: *const u8, len: usize) {
        touch(start, len, |cell| cell.with(|_| ()));
    }

    pub(crate) fn write(start: *const u8, len: usize) {
        touch(start, len, |cell| cell.with_mut(|_| ()));
    }

    /// Freeing a block or releasing a page races with any access that is not ordered before it.
    pub(crate) fn invalidate(start: *const u8, len: usize) {
        CELLS.with_borrow(|cells| {
            for (_, cell) in cells.range(start.addr()..start.addr() + len) {
                cell.with_mut(|_| ());
            }
        });
    }

    /// The memory is gone, and its addresses may come back as other memory.
    pub(crate) fn forget(start: *const u8, len: usize) {
        invalidate(start, len);
        let range = start.addr()..start.addr() + len;
        CELLS.with_borrow_mut(|cells| cells.retain(|address, _| !range.contains(address)));
    }

    /// Whether every byte that was touched has been unmapped.
    pub(crate) fn is_empty() -> bool {
        CELLS.with_borrow(BTreeMap::is_empty)
    }
}
