//! Having a thread without the rest of the process minding: forks, signals and unloading.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::Mutex;
use std::thread::{self, Thread};

use crate::sync::lock;

/// The thread holds this whenever it may hold any other lock, the global allocator's included.
static WORKING: Mutex<()> = Mutex::new(());
/// Whoever wants `WORKING` takes this first, so a busy thread cannot starve a fork.
static NEXT_TO_WORK: Mutex<()> = Mutex::new(());
/// Set while the standard library starts the thread, which takes locks of its own.
static IS_STARTING: AtomicBool = AtomicBool::new(false);

/// Runs `work` at a time when no fork is under way.
pub(super) fn between_forks<R>(work: impl FnOnce() -> R) -> R {
    let turn = lock(&NEXT_TO_WORK);
    let _working = lock(&WORKING);
    drop(turn);
    work()
}

/// The caller holds the agenda's lock.
pub(super) fn spawn(run: fn()) -> Option<Thread> {
    let start = move || {
        #[cfg(not(windows))]
        pin_the_library();
        platform::mark_background_thread();
        IS_STARTING.store(false, SeqCst);
        run();
    };
    #[cfg(windows)]
    pin_the_library();
    IS_STARTING.store(true, SeqCst);
    let builder = thread::Builder::new().name("pooled-trim".into());
    let spawned = platform::with_signals_blocked(|| builder.spawn(start));
    if spawned.is_err() {
        IS_STARTING.store(false, SeqCst);
    }
    // It is never joined, so it does not keep the process from exiting.
    spawned.ok().map(|handle| handle.thread().clone())
}

/// The thread's code must not be unloaded under it. glibc and macOS keep a library while some
/// thread has one of its destructors to run.
#[cfg(not(windows))]
fn pin_the_library() {
    thread_local!(static HAS_A_DESTRUCTOR: Box<u8> = Box::new(0));
    HAS_A_DESTRUCTOR.with(|_| ());
}

#[cfg(windows)]
fn pin_the_library() {
    use std::ffi::c_void;
    const PIN_MODULE_AT_ADDRESS: u32 = 1 | 4;
    #[link(name = "kernel32")]
    extern "system" {
        fn GetModuleHandleExW(flags: u32, address: *const u16, module: *mut *mut c_void) -> i32;
    }
    let (address, mut module) = ((&raw const IS_STARTING).cast(), std::ptr::null_mut());
    // SAFETY: with these flags the address is only looked up, and the call writes only `module`.
    unsafe { GetModuleHandleExW(PIN_MODULE_AT_ADDRESS, address, &mut module) };
}

/// Says whether the process may fork while the thread runs.
pub(crate) use platform::watch_for_forks;
pub(super) use platform::{is_forking, with_agenda};

#[cfg(all(unix, not(miri), not(target_os = "emscripten")))]
mod platform {
    use std::cell::Cell;
    use std::mem::{ManuallyDrop, MaybeUninit};
    use std::ptr;
    use std::sync::MutexGuard;

    use super::{SeqCst, IS_STARTING, NEXT_TO_WORK, WORKING};
    use crate::background::{Agenda, GENERATION};
    use crate::sync::{lock, OnceLock};

    type Locks = (
        Option<[MutexGuard<'static, ()>; 2]>,
        MutexGuard<'static, Agenda>,
    );

    // Neither has a destructor, so a thread may fork while it exits.
    thread_local! {
        static HELD_THROUGH_FORK: Cell<Option<ManuallyDrop<Locks>>> = const { Cell::new(None) };
        static IS_BACKGROUND_THREAD: Cell<bool> = const { Cell::new(false) };
    }

    pub(crate) fn watch_for_forks() -> bool {
        static IS_WATCHING: OnceLock<bool> = OnceLock::new();
        // SAFETY: the handlers take no arguments and do not unwind.
        *IS_WATCHING.get_or_init(|| unsafe {
            libc::pthread_atfork(Some(before_fork), Some(in_parent), Some(in_child)) == 0
        })
    }

    /// The program's own fork handlers may use a pool while this thread holds the agenda.
    pub(in crate::background) fn with_agenda<R>(action: impl FnOnce(&mut Agenda) -> R) -> R {
        let Some(mut held) = HELD_THROUGH_FORK.take() else {
            return action(&mut Agenda::lock());
        };
        let result = action(&mut held.1);
        HELD_THROUGH_FORK.set(Some(held));
        result
    }

    pub(in crate::background) fn is_forking() -> bool {
        let held = HELD_THROUGH_FORK.take();
        let is_forking = held.is_some();
        HELD_THROUGH_FORK.set(held);
        is_forking
    }

    pub(super) fn mark_background_thread() {
        IS_BACKGROUND_THREAD.set(true);
    }

    /// Waits until the thread is between two steps, and keeps it there.
    extern "C" fn before_fork() {
        // A waker that forks does so from within a step.
        let paused = (!IS_BACKGROUND_THREAD.get()).then(|| [&NEXT_TO_WORK, &WORKING].map(lock));
        let agenda = Agenda::lock();
        while IS_STARTING.load(SeqCst) {
            std::thread::sleep(std::time::Duration::from_micros(20));
        }
        HELD_THROUGH_FORK.set(Some(ManuallyDrop::new((paused, agenda))));
    }

    extern "C" fn in_parent() {
        drop(HELD_THROUGH_FORK.take().map(ManuallyDrop::into_inner));
    }

    /// The child starts a thread of its own if it goes on to need one.
    extern "C" fn in_child() {
        GENERATION.fetch_add(1, SeqCst);
        if let Some((Some(_paused), mut agenda)) =
            HELD_THROUGH_FORK.take().map(ManuallyDrop::into_inner)
        {
            agenda.forget_thread();
        }
    }

    /// A new thread inherits the mask, so no signal that is meant for the program goes to it.
    pub(super) fn with_signals_blocked<R>(action: impl FnOnce() -> R) -> R {
        let (mut all, mut before) = (MaybeUninit::uninit(), MaybeUninit::uninit());
        // SAFETY: the first call fills `all`, and the second fills `before` if it succeeds.
        let is_blocked = unsafe {
            libc::sigfillset(all.as_mut_ptr()) == 0
                && libc::pthread_sigmask(libc::SIG_SETMASK, all.as_ptr(), before.as_mut_ptr()) == 0
        };
        let result = action();
        if is_blocked {
            // SAFETY: `before` was filled above.
            unsafe { libc::pthread_sigmask(libc::SIG_SETMASK, before.as_ptr(), ptr::null_mut()) };
        }
        result
    }
}

#[cfg(not(all(unix, not(miri), not(target_os = "emscripten"))))]
mod platform {
    use crate::background::Agenda;

    pub(crate) fn watch_for_forks() -> bool {
        true
    }

    pub(in crate::background) fn with_agenda<R>(action: impl FnOnce(&mut Agenda) -> R) -> R {
        action(&mut Agenda::lock())
    }

    pub(in crate::background) fn is_forking() -> bool {
        false
    }

    pub(super) fn mark_background_thread() {}

    pub(super) fn with_signals_blocked<R>(action: impl FnOnce() -> R) -> R {
        action()
    }
}
