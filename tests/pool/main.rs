//! The pool and its buffers, through the public API.

#[path = "../support/mod.rs"]
mod support;

mod arenas;
mod buffer;
mod caches;
mod config;
mod growth;
mod io;
mod limits;
mod metrics;
mod release;
// ThreadSanitizer's shadow memory faults on its own schedule.
#[cfg(all(target_os = "linux", not(tsan)))]
mod residency;
mod safety;
mod shadow;
mod shared_bytes;
mod sites;
mod size_classes;
mod traces;
mod usage;
mod waiters;
mod wipe;
