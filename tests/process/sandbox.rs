//! The pool in a process that has forbidden itself `membarrier`.

use std::io;
use std::os::unix::process::CommandExt;
use std::process::Command;

use pooled_bytes::Pool;

use crate::fresh::*;
use crate::support::threads::Worker;
use crate::support::{assert_drained, KIB, MIB, NEVER};

/// From now on the call fails on this thread, and on the threads and programs that it starts.
fn forbid_membarrier() -> io::Result<()> {
    use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_K, BPF_LD, BPF_RET, BPF_W};
    let step = |code: u32, jf, k| libc::sock_filter {
        code: code as u16,
        jt: 0,
        jf,
        k,
    };
    let mut steps = [
        step(BPF_LD | BPF_W | BPF_ABS, 0, 0),
        step(BPF_JMP | BPF_JEQ | BPF_K, 1, libc::SYS_membarrier as u32),
        step(
            BPF_RET | BPF_K,
            0,
            libc::SECCOMP_RET_ERRNO | libc::EPERM as u32,
        ),
        step(BPF_RET | BPF_K, 0, libc::SECCOMP_RET_ALLOW),
    ];
    let filter = libc::sock_fprog {
        len: steps.len() as u16,
        filter: steps.as_mut_ptr(),
    };
    // SAFETY: the kernel only reads `filter` and its steps, which outlive the call.
    let worked = unsafe {
        libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0
            && libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &filter) == 0
    };
    worked.then_some(()).ok_or_else(io::Error::last_os_error)
}

fn pool_with_a_parked_cache() -> (Pool, Worker) {
    let builder = Pool::builder().memory_limit(2 * MIB).release_delay(NEVER);
    let (pool, parked) = (builder.build().unwrap(), Worker::spawn());
    parked.run(&pool, |pool| fill_and_drop(pool, 16, 64 * KIB));
    assert_eq!(pool.usage().cached_bytes(), MIB);
    (pool, parked)
}

#[test]
fn without_membarrier_a_parked_threads_cache_is_still_reached() {
    // SAFETY: the closure makes two system calls and allocates nothing.
    let sandboxed = |child: &mut Command| _ = unsafe { child.pre_exec(forbid_membarrier) };
    in_fresh_process_with(sandboxed, || {
        let (pool, parked) = pool_with_a_parked_cache();
        drop(pool.try_alloc(2 * MIB).unwrap());
        parked.run(&pool, |pool| fill_and_drop(pool, 16, 64 * KIB));
        assert_drained(&pool);
        parked.exit();
    });
}

#[test]
fn once_membarrier_is_withdrawn_each_thread_changes_to_the_lock_at_its_next_call() {
    in_fresh_process(|| {
        let (pool, parked) = pool_with_a_parked_cache();
        forbid_membarrier().unwrap();
        pool.trim();
        assert_eq!(
            pool.usage().cached_bytes(),
            MIB,
            "the cache was entered with no fence"
        );
        parked.run(&pool, |pool| fill_and_drop(pool, 1, 8 * KIB));
        assert_eq!(pool.usage().cached_bytes(), 8 * KIB);
        assert_drained(&pool);
        parked.exit();
    });
}
