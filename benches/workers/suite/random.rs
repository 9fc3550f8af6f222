//! A seeded generator, so that every contender gets the same sequence.

use std::ops::Range;

/// SplitMix64.
#[derive(Default)]
pub struct Random(u64);

impl Random {
    #[inline]
    pub fn next(&mut self) -> u64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ (self.0 >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        mixed ^ (mixed >> 31)
    }

    pub fn uniform(&mut self, range: Range<usize>) -> usize {
        range.start + (self.next() % range.len() as u64) as usize
    }

    /// Every doubling within `range` is equally likely.
    pub fn log_uniform(&mut self, range: Range<usize>) -> usize {
        let fraction = (self.next() >> 32) as f64 / (1u64 << 32) as f64;
        let (start, end) = (range.start as f64, range.end as f64);
        (start * (end / start).powf(fraction)) as usize
    }

    pub fn shuffle<T>(&mut self, items: &mut [T]) {
        for last in 1..items.len() {
            items.swap(last, self.uniform(0..last + 1));
        }
    }
}
