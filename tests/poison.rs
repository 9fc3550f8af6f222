//! Under AddressSanitizer, a use of a freed block is reported although the pool still owns it.
//!
//! Each test runs itself again in a child process, which makes the mistake. `.ci/sanitizers` builds
//! this; other builds have no tests here.

#![cfg(asan)]

use std::process::Command;

use pooled_bytes::{Backing, Pool, PooledByteBuf};

const IN_CHILD: &str = "POOLED_BYTES_MISUSE";

/// Has a child fill a buffer, pass it to `free`, and read its last byte through a stale pointer.
fn child_reads_after<T>(
    pool: Pool,
    size: usize,
    free: fn(PooledByteBuf) -> T,
) -> Result<(), String> {
    if std::env::var_os(IN_CHILD).is_some() {
        let mut buf = pool.alloc(size);
        // Keeps the chunk mapped, so that only poisoning can catch the read.
        let _neighbour = pool.alloc(size);
        buf.resize(size, 1);
        let last = &raw const buf[size - 1];
        let _remains = free(buf);
        // SAFETY: none unless `free` kept the block. The sanitizer is to stop this read.
        std::process::exit(i32::from(unsafe { last.read_volatile() }) - 1);
    }
    let test = std::thread::current().name().unwrap().to_owned();
    let child = Command::new(std::env::current_exe().unwrap())
        .args(["--exact", &test])
        .env(IN_CHILD, "1")
        .env("ASAN_OPTIONS", "symbolize=0")
        .output()
        .unwrap();
    match child.status.success() {
        true => Ok(()),
        false => Err(String::from_utf8_lossy(&child.stderr).into_owned()),
    }
}

macro_rules! reported {
    ($($test:ident: $builder:expr, $size:expr, $free:expr;)*) => {$(
        #[test]
        fn $test() {
            let outcome = child_reads_after($builder.build().unwrap(), $size, $free);
            let report = outcome.expect_err("the read went unnoticed");
            assert!(report.contains("AddressSanitizer: use-after-poison"), "{report}");
        }
    )*};
}

reported! {
    a_read_of_a_cached_block_is_reported: Pool::builder(), 100, drop;
    a_read_of_a_freed_slot_is_reported: Pool::builder().thread_cache(false), 100, drop;
    a_read_of_a_freed_run_is_reported: Pool::builder().thread_cache(false), 100_000, drop;
    a_read_of_a_freed_heap_block_is_reported: Pool::builder().backing(Backing::Heap), 100, drop;
    a_read_of_a_freed_huge_buffer_is_reported: Pool::builder().max_order(2), 100_000, drop;
    a_read_of_the_block_that_a_buffer_outgrew_is_reported: Pool::builder(), 100, |mut buf| {
        buf.reserve(1000);
        buf
    };
}

#[test]
fn a_read_of_a_block_that_a_view_keeps_is_not_reported() {
    assert_eq!(
        child_reads_after(Pool::new(), 100, PooledByteBuf::share),
        Ok(())
    );
}
