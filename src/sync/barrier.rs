//! A memory fence in two halves: one that costs nothing, and a dear one for rare use.
//!
//! [`light`] on one thread and a successful [`heavy`] on another order memory as two sequentially
//! consistent fences would. Where the system has no such call, both are those fences.

use std::sync::atomic::{compiler_fence, fence, Ordering::SeqCst};

#[inline(always)]
pub(crate) fn light() {
    match system::IS_ASYMMETRIC {
        true => compiler_fence(SeqCst),
        false => fence(SeqCst),
    }
}

/// Says whether it worked. A sandbox can start to refuse the call at any time.
#[must_use]
pub(crate) fn heavy() -> bool {
    fence(SeqCst);
    let worked = system::fence_all_threads();
    fence(SeqCst);
    worked
}

/// Whether [`heavy`] has worked so far.
pub(crate) use system::is_available;

#[cfg(all(any(target_os = "linux", target_os = "android"), not(miri)))]
mod system {
    use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

    pub(super) const IS_ASYMMETRIC: bool = true;

    const PRIVATE_EXPEDITED: libc::c_int = 1 << 3;
    const REGISTER_PRIVATE_EXPEDITED: libc::c_int = 1 << 4;

    const UNTRIED: u8 = 0;
    const WORKS: u8 = 1;
    const REFUSED: u8 = 2;
    static STATE: AtomicU8 = AtomicU8::new(UNTRIED);

    /// Registering takes microseconds while a process has one thread, and many milliseconds
    /// later. So it is done at load time, and not in some user's allocation.
    #[used]
    #[link_section = ".init_array"]
    static AT_LOAD: extern "C" fn() = register;

    extern "C" fn register() {
        let works = membarrier(REGISTER_PRIVATE_EXPEDITED) && membarrier(PRIVATE_EXPEDITED);
        STATE.fetch_max(if works { WORKS } else { REFUSED }, Relaxed);
    }

    #[inline]
    pub(crate) fn is_available() -> bool {
        if STATE.load(Relaxed) == UNTRIED {
            register();
        }
        STATE.load(Relaxed) == WORKS
    }

    pub(super) fn fence_all_threads() -> bool {
        // One failure may be a passing lack of memory in the kernel.
        let again = || membarrier(REGISTER_PRIVATE_EXPEDITED) && membarrier(PRIVATE_EXPEDITED);
        let worked = membarrier(PRIVATE_EXPEDITED) || again();
        if !worked {
            STATE.store(REFUSED, Relaxed);
        }
        worked
    }

    fn membarrier(command: libc::c_int) -> bool {
        // SAFETY: the call takes three integers and changes no memory.
        unsafe { libc::syscall(libc::SYS_membarrier, command, 0, 0) == 0 }
    }
}

#[cfg(not(all(any(target_os = "linux", target_os = "android"), not(miri))))]
mod system {
    pub(super) const IS_ASYMMETRIC: bool = cfg!(all(windows, not(miri)));

    pub(crate) fn is_available() -> bool {
        true
    }

    pub(super) fn fence_all_threads() -> bool {
        #[cfg(all(windows, not(miri)))]
        {
            // SAFETY: this is the signature in `processthreadsapi.h`, and the call cannot fail.
            #[link(name = "kernel32")]
            unsafe extern "system" {
                safe fn FlushProcessWriteBuffers();
            }
            FlushProcessWriteBuffers();
        }
        true
    }
}
