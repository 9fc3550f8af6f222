//! `pooled_bytes::io`: beside tokio's, what it holds, and at a pool's limit.

#[path = "../support/mod.rs"]
mod support;

mod behaviour;
mod differential;
mod limit;
mod memory;
mod task;
mod transport;
