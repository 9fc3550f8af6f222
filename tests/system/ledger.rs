//! Stands between this binary and the system, to count requests for memory and to refuse them.
//!
//! Only threads that have opted in are affected, so tests still run in parallel.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::ops::Range;
use std::sync::atomic::{AtomicIsize, AtomicUsize, Ordering::SeqCst};

use pooled_bytes::{Backing, Pool, PoolBuilder};

use crate::support::{small_chunks, MIB};

/// The chunk size of `builder`. Nothing else in a test asks for this much.
pub const CHUNK: usize = MIB;

/// The backings whose chunks the ledger sees in this build.
pub const BACKINGS: &[Backing] = &[
    Backing::Heap,
    #[cfg(all(
        target_os = "linux",
        target_env = "gnu",
        target_pointer_width = "64",
        not(any(asan, tsan))
    ))]
    Backing::Mapped,
];

pub fn builder(backing: Backing) -> PoolBuilder {
    // The ledger would not see what the background thread gives back.
    small_chunks(Pool::builder(), 8)
        .backing(backing)
        .background_trim(false)
}

#[derive(Default)]
pub struct Ledger {
    allocator_calls: AtomicUsize,
    heap_bytes: AtomicIsize,
    mappings: AtomicUsize,
    mapped_bytes: AtomicIsize,
    refused: Range<usize>,
}

thread_local! {
    // With no destructor, this is still there while other thread-locals are destroyed.
    static WATCHER: Cell<Option<&'static Ledger>> = const { Cell::new(None) };
    /// As the kernel does at `vm.max_map_count`.
    pub static REFUSES_TO_UNMAP: Cell<bool> = const { Cell::new(false) };
}

impl Ledger {
    /// Watches this thread. Requests for a chunk or more are numbered from 0, and those in
    /// `refused` fail.
    pub fn open(refused: Range<usize>) -> &'static Self {
        static ALL: std::sync::Mutex<Vec<&Ledger>> = std::sync::Mutex::new(Vec::new());
        let ledger = &*Box::leak(Box::new(Self {
            refused,
            ..Self::default()
        }));
        // Keeps it reachable, or LeakSanitizer would report it.
        ALL.lock().unwrap().push(ledger);
        ledger.watch_this_thread();
        ledger
    }

    pub fn watch_this_thread(&'static self) {
        WATCHER.set(Some(self));
    }

    pub fn allocator_calls(&self) -> usize {
        self.allocator_calls.load(SeqCst)
    }

    /// Bytes taken from the global allocator and not given back.
    pub fn heap_bytes(&self) -> isize {
        self.heap_bytes.load(SeqCst)
    }

    /// Requests for a chunk or more, refused ones included.
    pub fn mappings(&self) -> usize {
        self.mappings.load(SeqCst)
    }

    /// Bytes granted to such requests and not given back.
    pub fn mapped_bytes(&self) -> isize {
        self.mapped_bytes.load(SeqCst)
    }
}

/// Records a request for `size` bytes, and says whether to grant it.
fn grant(size: usize) -> bool {
    let Some(ledger) = WATCHER.get().filter(|_| size >= CHUNK) else {
        return true;
    };
    // Printing a backtrace takes large allocations of its own.
    if std::thread::panicking() {
        return true;
    }
    let granted = !ledger
        .refused
        .contains(&ledger.mappings.fetch_add(1, SeqCst));
    if granted {
        ledger.mapped_bytes.fetch_add(size as isize, SeqCst);
    }
    granted
}

fn give_back(size: usize) {
    if let Some(ledger) = WATCHER.get().filter(|_| size >= CHUNK) {
        ledger.mapped_bytes.fetch_sub(size as isize, SeqCst);
    }
}

fn count_allocator_call(bytes: isize) {
    if let Some(ledger) = WATCHER.get() {
        ledger.allocator_calls.fetch_add(1, SeqCst);
        ledger.heap_bytes.fetch_add(bytes, SeqCst);
    }
}

struct Watched;

#[global_allocator]
static ALLOCATOR: Watched = Watched;

// SAFETY: every call either fails with null or is passed to `System` unchanged.
unsafe impl GlobalAlloc for Watched {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        if !grant(layout.size()) {
            return std::ptr::null_mut();
        }
        count_allocator_call(layout.size() as isize);
        // SAFETY: the caller's contract is the same.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, ptr: *mut u8, layout: Layout) {
        give_back(layout.size());
        count_allocator_call(-(layout.size() as isize));
        // SAFETY: `ptr` came from `System` with this layout.
        unsafe { System.dealloc(ptr, layout) }
    }
}

/// The linker prefers these to the C library's. Sanitizers define the same symbols.
#[cfg(all(
    target_os = "linux",
    target_env = "gnu",
    target_pointer_width = "64",
    not(any(asan, tsan))
))]
mod kernel {
    use libc::{c_int, c_long, c_void, off_t, syscall};

    macro_rules! define_mmap {
        ($($name:ident),*) => {$(
            #[no_mangle]
            unsafe extern "C" fn $name(
                address: *mut c_void,
                len: usize,
                protection: c_int,
                flags: c_int,
                file: c_int,
                offset: off_t,
            ) -> *mut c_void {
                // A mapping at a fixed address replaces pages; a file is a backtrace being read.
                let is_new_memory = flags & libc::MAP_FIXED == 0 && file == -1;
                if is_new_memory && !super::grant(len) {
                    // SAFETY: the location of this thread's `errno` is always writable.
                    unsafe { *libc::__errno_location() = libc::ENOMEM };
                    return libc::MAP_FAILED;
                }
                let [protection, flags, file] = [protection, flags, file].map(c_long::from);
                // SAFETY: this is the system call that the caller asked for.
                unsafe { syscall(libc::SYS_mmap, address, len, protection, flags, file, offset) as _ }
            }
        )*};
    }
    define_mmap!(mmap, mmap64);

    /// Variadic in C, with a fifth argument that only `MREMAP_FIXED` uses.
    #[no_mangle]
    unsafe extern "C" fn mremap(
        address: *mut c_void,
        old: usize,
        new: usize,
        flags: c_int,
    ) -> *mut c_void {
        if !super::grant(new) {
            return libc::MAP_FAILED;
        }
        super::give_back(old);
        // SAFETY: this is the system call that the caller asked for.
        unsafe { syscall(libc::SYS_mremap, address, old, new, c_long::from(flags)) as _ }
    }

    #[no_mangle]
    unsafe extern "C" fn munmap(address: *mut c_void, len: usize) -> c_int {
        if super::REFUSES_TO_UNMAP.get() {
            return -1;
        }
        super::give_back(len);
        // SAFETY: this is the system call that the caller asked for.
        unsafe { syscall(libc::SYS_munmap, address, len) as c_int }
    }
}
