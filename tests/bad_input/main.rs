//! Impossible sizes, and callers that lie or panic. Arithmetic wraps silently in release builds,
//! so run these there too: `cargo test --release --test bad_input`.

#[path = "../support/mod.rs"]
mod support;

mod hostile_callers;
mod overflow;
