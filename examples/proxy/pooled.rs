//! A TCP proxy.

fn main() {}
