//! The standard library's `OnceLock` and `Mutex`, for statics and for what must survive a fork.
//!
//! Their contended paths are compiled ahead of time, so ThreadSanitizer misses the ordering that
//! they give. Under it, each is used in a way that shows that ordering and adds no other.

#![forbid(unsafe_code)]

use std::sync::{Mutex, MutexGuard, PoisonError, TryLockError};

#[cfg(tsan)]
pub(crate) use instrumented::OnceLock;
#[cfg(not(tsan))]
pub(crate) use std::sync::OnceLock;

/// Locks, whether or not an earlier holder panicked.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    if !cfg!(tsan) {
        return mutex.lock().unwrap_or_else(PoisonError::into_inner);
    }
    loop {
        match mutex.try_lock() {
            Ok(guard) => return guard,
            Err(TryLockError::Poisoned(error)) => return error.into_inner(),
            Err(TryLockError::WouldBlock) => std::thread::yield_now(),
        }
    }
}

#[cfg(tsan)]
mod instrumented {
    use std::sync::atomic::AtomicBool;
    use std::sync::atomic::Ordering::{Acquire, Release};

    #[derive(Debug)]
    pub(crate) struct OnceLock<T> {
        cell: std::sync::OnceLock<T>,
        is_published: AtomicBool,
    }

    impl<T> OnceLock<T> {
        pub(crate) const fn new() -> Self {
            Self {
                cell: std::sync::OnceLock::new(),
                is_published: AtomicBool::new(false),
            }
        }

        pub(crate) fn get(&self) -> Option<&T> {
            self.is_published.load(Acquire).then(|| self.cell.get())?
        }

        pub(crate) fn get_or_init(&self, make: impl FnOnce() -> T) -> &T {
            let mut was_made_here = false;
            let value = self.cell.get_or_init(|| {
                was_made_here = true;
                make()
            });
            if was_made_here {
                self.is_published.store(true, Release);
            }
            crate::sync::wait_until(|| self.is_published.load(Acquire));
            value
        }
    }
}
