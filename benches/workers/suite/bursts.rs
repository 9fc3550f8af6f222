//! Large buffers that are all filled and then all dropped.

use std::ops::Range;
use std::time::Instant;

use divan::Bencher;

use super::random::Random;
use super::timing::measure;
use super::{Buffer, KIB, MIB};

const BUFFERS: usize = 64;
const SIZES: Range<usize> = 256 * KIB..4 * MIB;

/// Sizes for `bursts` bursts. They are drawn in pairs that mirror each other and then shuffled, so
/// the total is fixed and the fastest sample is not merely the smallest.
fn sizes(bursts: usize, random: &mut Random) -> Vec<usize> {
    let pair = |_| {
        let size = random.uniform(SIZES);
        [size, SIZES.start + SIZES.end - size]
    };
    let mut sizes: Vec<usize> = (0..bursts * BUFFERS / 2).flat_map(pair).collect();
    random.shuffle(&mut sizes);
    sizes
}

fn fill<B: Buffer>(sizes: &[usize]) -> Vec<B> {
    let buffers: Vec<B> = sizes.iter().map(|&size| B::filled(size)).collect();
    buffers.iter().for_each(B::check_filled);
    buffers
}

pub fn same_sizes<B: Buffer>(bencher: Bencher) {
    let sizes = sizes(1, &mut Random::default());
    measure(bencher, BUFFERS, || drop(fill::<B>(&sizes)));
}

/// No burst repeats. Drawing a size takes nanoseconds, and filling it tens of microseconds.
pub fn random_sizes<B: Buffer>(bencher: Bencher) {
    const BURSTS: usize = 6;
    let mut random = Random::default();
    measure(bencher, BURSTS * BUFFERS, || {
        for burst in sizes(BURSTS, &mut random).chunks(BUFFERS) {
            drop(fill::<B>(burst));
        }
    });
}

/// The first burst of a process, which pays for every page.
pub fn first_touch<B: Buffer>() {
    let sizes = sizes(1, &mut Random::default());
    let start = Instant::now();
    let buffers = fill::<B>(&sizes);
    println!("ns {}", start.elapsed().as_nanos() / buffers.len() as u128);
}
