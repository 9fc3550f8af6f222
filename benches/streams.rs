//! The `io` feature beside tokio.

fn main() {}
