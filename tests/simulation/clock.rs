//! Virtual time, for the simulation and for the pool.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::task::Waker;
use std::time::Duration;

/// Later than any real uptime, so that the pool's clock never runs backwards.
const FIRST_START: Duration = Duration::from_secs(1 << 29);

thread_local! {
    /// When this thread's run started, if it is in one.
    static START: Cell<Option<Duration>> = const { Cell::new(None) };
    static ELAPSED: Cell<Duration> = const { Cell::new(Duration::ZERO) };
    static TIMERS: RefCell<BTreeMap<Duration, Vec<Waker>>> = const { RefCell::new(BTreeMap::new()) };
}

/// The linker prefers this to the C library's.
#[no_mangle]
unsafe extern "C" fn clock_gettime(
    clock: libc::clockid_t,
    out: *mut libc::timespec,
) -> libc::c_int {
    let Some(start) = START.get().filter(|_| clock == libc::CLOCK_MONOTONIC) else {
        // SAFETY: this is the system call that the caller asked for.
        return unsafe {
            libc::syscall(libc::SYS_clock_gettime, libc::c_long::from(clock), out) as _
        };
    };
    let time = start + now();
    let time = libc::timespec {
        tv_sec: time.as_secs() as _,
        tv_nsec: time.subsec_nanos().into(),
    };
    // SAFETY: the caller passes a place for the result.
    unsafe { out.write(time) };
    0
}

/// Keeps this thread in virtual time. Runs take turns, since the pool expects one clock.
pub struct Run(MutexGuard<'static, Duration>);

impl Run {
    pub fn start() -> Self {
        static NEXT_START: Mutex<Duration> = Mutex::new(FIRST_START);
        let start = NEXT_START.lock().unwrap_or_else(PoisonError::into_inner);
        START.set(Some(*start));
        ELAPSED.set(Duration::ZERO);
        Self(start)
    }
}

impl Drop for Run {
    fn drop(&mut self) {
        *self.0 += Duration::from_secs(now().as_secs() + 1);
        START.set(None);
        TIMERS.take();
    }
}

pub fn is_in_a_run() -> bool {
    START.get().is_some()
}

/// The time since the run started.
pub fn now() -> Duration {
    ELAPSED.get()
}

pub fn wake_at(time: Duration, waker: &Waker) {
    TIMERS.with_borrow_mut(|timers| timers.entry(time).or_default().push(waker.clone()));
}

pub fn next_timer() -> Option<Duration> {
    TIMERS.with_borrow(|timers| timers.keys().next().copied())
}

pub fn advance_to(time: Duration) {
    ELAPSED.set(time.max(now()));
    while next_timer().is_some_and(|due| due <= now()) {
        let (_, wakers) = TIMERS.with_borrow_mut(BTreeMap::pop_first).unwrap();
        wakers.into_iter().for_each(Waker::wake);
    }
}
