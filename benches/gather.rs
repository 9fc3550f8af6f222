//! Gathering writes.

fn main() {}
