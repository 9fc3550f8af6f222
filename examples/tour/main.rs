//! This crate beside tokio-util.

fn main() {}
