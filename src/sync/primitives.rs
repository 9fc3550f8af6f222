//! The primitives that ship.

use std::time::Duration;

pub(crate) use parking_lot::Mutex;
pub(crate) use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize};
pub(crate) use std::sync::Arc;

/// A thread-local with a constant initialiser.
macro_rules! per_thread {
    ($(#[$meta:meta])* static $name:ident: $type:ty = $init:expr;) => {
        std::thread_local!($(#[$meta])* static $name: $type = const { $init });
    };
}
pub(crate) use per_thread;

/// The time since the first call. It stands still on a target that has no clock.
pub(crate) fn now() -> Duration {
    static START: std::sync::OnceLock<std::time::Instant> = std::sync::OnceLock::new();
    if cfg!(all(target_family = "wasm", target_os = "unknown")) {
        return Duration::ZERO;
    }
    START.get_or_init(std::time::Instant::now).elapsed()
}

/// Where the models watch buffer memory.
pub(crate) mod shadow {
    #[inline(always)]
    pub(crate) fn read(_start: *const u8, _len: usize) {}

    #[inline(always)]
    pub(crate) fn write(_start: *const u8, _len: usize) {}

    #[inline(always)]
    pub(crate) fn invalidate(_start: *const u8, _len: usize) {}

    #[inline(always)]
    pub(crate) fn forget(_start: *const u8, _len: usize) {}
}
