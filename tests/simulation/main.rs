//! A seeded, deterministic simulation of many streams on pools that are too small for them.
//!
//! It uses only the public API, runs on one thread in virtual time, and polls a task only after its
//! waker has been called, so a lost wake-up shows as a hang. It checks every byte, the bound on
//! memory, and the rules of `docs/limit.md`.
//!
//! `SIMULATION_SEEDS=1000000` runs more seeds, and `SIMULATION_SEEDS=41..42` runs one again and
//! prints its steps.

// Virtual time replaces a function of the C library, which sanitizers replace too.
#![cfg(all(target_os = "linux", target_pointer_width = "64", not(any(asan, tsan))))]

mod callers;
mod clock;
mod dice;
mod pages;
mod peer;
mod proxies;
mod readers;
mod rules;
mod scenario;
mod streams;
mod world;

use std::collections::BTreeMap;
use std::ops::Range;
use std::panic;
use std::sync::LazyLock;

use rules::Broken;
use world::Tally;

const DEFAULT_SEEDS: Range<u64> = 0..2000;

static IS_TRACING: LazyLock<bool> = LazyLock::new(|| seeds().count() == 1);

fn seeds() -> Range<u64> {
    let Ok(text) = std::env::var("SIMULATION_SEEDS") else {
        return DEFAULT_SEEDS;
    };
    let (start, end) = text.split_once("..").unwrap_or(("0", &text));
    match (start.parse(), end.parse()) {
        (Ok(start), Ok(end)) => start..end,
        _ => panic!("SIMULATION_SEEDS is {text:?}, which is neither a count nor FIRST..END"),
    }
}

#[test]
fn every_seed_keeps_the_rules() {
    let mut total = Tally::new();
    let mut broken: BTreeMap<String, Vec<u64>> = BTreeMap::new();
    for seed in seeds() {
        match panic::catch_unwind(|| scenario::run(seed)) {
            Ok(tally) => (tally.into_iter()).for_each(|(k, n)| *total.entry(k).or_default() += n),
            Err(payload) => {
                let rule = (payload.downcast_ref()).map_or("a panic", |Broken(rule)| rule);
                broken.entry(rule.into()).or_default().push(seed);
            }
        }
    }
    println!("{total:#?}");
    for (rule, seeds) in &broken {
        let first = &seeds[..seeds.len().min(5)];
        println!("{rule}: {} seeds, from {first:?}", seeds.len());
    }
    assert!(broken.is_empty());
    if seeds().count() >= DEFAULT_SEEDS.count() {
        for event in scenario::EXPECTED_EVENTS {
            assert!(total.contains_key(event), "no seed had this: {event}");
        }
    }
}

#[test]
fn a_seed_runs_the_same_way_each_time() {
    for seed in 0..40 {
        assert_eq!(scenario::run(seed), scenario::run(seed), "seed {seed}");
    }
}
