//! Seeded randomness: the same cases on every run.

use std::sync::LazyLock;

use quickcheck::{Arbitrary, Gen, QuickCheck, Testable};

use super::MIB;

/// The longest slice that `noise` returns.
pub const MAX_NOISE: usize = 4 * MIB;

const NOISE_STARTS: usize = 65_521;

static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut rng = seeded(0);
    let mut bytes = Vec::with_capacity(MAX_NOISE + NOISE_STARTS + 16);
    while bytes.len() < MAX_NOISE + NOISE_STARTS {
        bytes.extend_from_slice(&rng.word().to_le_bytes());
    }
    bytes
});

/// Random bytes that differ with `tag`. Writing and checking them is fast in a debug build.
pub fn noise(tag: usize, len: usize) -> &'static [u8] {
    &NOISE[tag % NOISE_STARTS..][..len]
}

pub fn seeded(seed: u64) -> Gen {
    Gen::from_size_and_seed(200, seed)
}

pub trait Draw {
    fn word(&mut self) -> u64;

    fn below(&mut self, bound: usize) -> usize {
        (self.word() % bound as u64) as usize
    }

    /// A log-uniform size in `1..=max`, often a power of two or next to one.
    fn size_up_to(&mut self, max: usize) -> usize {
        let power = 1 << self.below(max.ilog2() as usize + 1);
        let size = match self.below(4) {
            0 => power + self.below(3) - 1,
            _ => power + self.below(power),
        };
        size.clamp(1, max)
    }
}

impl Draw for Gen {
    fn word(&mut self) -> u64 {
        // One integer in ten from quickcheck is an extreme; mixing two evens that out.
        let mixed = u64::arbitrary(self).rotate_left(29) ^ u64::arbitrary(self);
        mixed.wrapping_mul(0x9e37_79b9_7f4a_7c15).swap_bytes()
    }
}

/// Checks a property on `cases` inputs, and shrinks a failure.
///
/// `QUICKCHECK_SEED` picks other inputs.
pub fn check(cases: u64, property: impl Testable) {
    let seed = std::env::var("QUICKCHECK_SEED").map_or(1, |seed| {
        seed.parse().expect("QUICKCHECK_SEED must be a number")
    });
    QuickCheck::new()
        .rng(seeded(seed))
        .tests(cases)
        .quickcheck(property);
}
