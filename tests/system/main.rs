//! What the pool asks of the global allocator and the kernel, and what it does when they refuse.

#[path = "../support/mod.rs"]
mod support;

mod faults;
mod ledger;
mod lifetime;
mod warm_path;
