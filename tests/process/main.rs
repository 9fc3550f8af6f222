//! What the pool does to a whole process: its threads, its forks and its resident memory. Each test
//! runs in a process of its own.

// A sanitizer has threads and memory of its own.
#![cfg(all(target_os = "linux", not(any(asan, tsan))))]

#[path = "../support/mod.rs"]
mod support;

mod fresh;
mod resident;
mod sandbox;
mod thread;
