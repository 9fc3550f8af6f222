//! A composite beside a plain queue of bytes, in a pool with a limit or without.

#![no_main]

#[path = "../../composite/model.rs"]
mod model;

use std::sync::LazyLock;

use pooled_bytes::Pool;

/// Each step compares all the contents, so a long run is slow and finds no more than a short one.
const MAX_STEPS: usize = 48;

static POOLS: LazyLock<[Pool; 2]> = LazyLock::new(|| {
    let limited = Pool::builder().memory_limit(128 << 10);
    [Pool::new(), limited.build().unwrap()]
});

libfuzzer_sys::fuzz_target!(|input: (bool, Vec<model::Step>)| {
    let (limited, mut steps) = input;
    steps.truncate(MAX_STEPS);
    model::run(&POOLS[usize::from(limited)], &steps);
});
