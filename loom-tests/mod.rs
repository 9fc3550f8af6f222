//! loom models of the production code. `docs/concurrency.md` says what each one shows.
//!
//! This folder is compiled into the library's own tests, where `primitives.rs` replaces the
//! locks, atomics and thread-locals that ship.

mod caches;
mod chunk_lists;
mod harness;
mod heads;
mod limit;
mod references;
mod visits;
