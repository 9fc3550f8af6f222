//! The proxy on tokio alone.

fn main() {}
