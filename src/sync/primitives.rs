//! The primitives that ship.

#![forbid(unsafe_code)]

use std::time::Duration;

use super::OnceLock;

pub(crate) use parking_lot::Mutex;
pub(crate) use std::sync::atomic::{fence, AtomicBool, AtomicUsize};
pub(crate) use std::sync::Arc;

/// Miri reports a thread that is never joined.
pub(crate) const CAN_SPAWN: bool = !cfg!(miri);

/// A part of a pool that costs two words until it is first used.
#[derive(Debug)]
pub(crate) struct Lazy<T>(OnceLock<Box<T>>);

impl<T> Lazy<T> {
    /// The models call `_make` at once, because loom cannot see a `OnceLock`'s ordering.
    pub(crate) fn new(_make: impl FnOnce() -> T) -> Self {
        Self(OnceLock::new())
    }

    #[inline]
    pub(crate) fn get(&self) -> Option<&T> {
        self.0.get().map(|it| &**it)
    }

    #[inline]
    pub(crate) fn get_or_make(&self, make: impl FnOnce() -> T) -> &T {
        self.0.get_or_init(|| Box::new(make()))
    }
}

/// Waits for another thread to finish a few instructions, which it may have been preempted in.
pub(crate) fn wait_until(mut is_done: impl FnMut() -> bool) {
    let backoff = crossbeam_utils::Backoff::new();
    while !is_done() {
        match backoff.is_completed() {
            // Yielding would never let a thread of lower priority run.
            true => std::thread::sleep(Duration::from_micros(20)),
            false => backoff.snooze(),
        }
    }
}

/// A thread-local with a constant initialiser.
macro_rules! per_thread {
    ($(#[$meta:meta])* static $name:ident: $type:ty = $init:expr;) => {
        std::thread_local!($(#[$meta])* static $name: $type = const { $init });
    };
}
pub(crate) use per_thread;

/// The time since the first call. It stands still on a target that has no clock.
pub(crate) fn now() -> Duration {
    static START: OnceLock<std::time::Instant> = OnceLock::new();
    if cfg!(all(target_family = "wasm", target_os = "unknown")) {
        return Duration::ZERO;
    }
    START.get_or_init(std::time::Instant::now).elapsed()
}

/// Where the models watch buffer memory.
pub(crate) mod shadow {
    /// Stands for data that only one thread at a time may use.
    #[derive(Default)]
    pub(crate) struct Exclusive(());

    impl Exclusive {
        #[inline(always)]
        pub(crate) fn touch(&self) {}
    }

    #[inline(always)]
    pub(crate) fn read(_start: *const u8, _len: usize) {}

    #[inline(always)]
    pub(crate) fn write(_start: *const u8, _len: usize) {}

    #[inline(always)]
    pub(crate) fn invalidate(_start: *const u8, _len: usize) {}

    #[inline(always)]
    pub(crate) fn forget(_start: *const u8, _len: usize) {}
}
