//! One buffer that grows to many megabytes, as a body or a long frame is read into it.

use std::hint::black_box;
use std::time::Instant;

use super::resident::Baseline;
use super::single_thread::pattern;
use super::{Buffer, KIB, MIB};

const READ: usize = 64 * KIB;

pub fn append<B: Buffer>() {
    let baseline = Baseline::now();
    println!("ms {}", milliseconds_to_read::<B>(600 * MIB, |_| {}));
    println!("peak_mib {}", baseline.peak_growth_mib());
}

/// A decoder that has seen a header, and asks for the frame's whole length each time it is called.
pub fn reserve_before_each_read<B: Buffer>() {
    const FRAME: usize = 16 * MIB;
    let reserve = |buffer: &mut B| buffer.reserve(black_box(FRAME));
    println!("ms {}", milliseconds_to_read(FRAME, reserve));
}

fn milliseconds_to_read<B: Buffer>(len: usize, before_read: impl Fn(&mut B)) -> f64 {
    let read = pattern(READ);
    let start = Instant::now();
    let mut buffer = B::new();
    while buffer.len() < len {
        before_read(&mut buffer);
        buffer.extend_from_slice(black_box(&read));
    }
    let elapsed = start.elapsed();
    assert!(buffer.chunks(READ).all(|chunk| chunk == read));
    elapsed.as_secs_f64() * 1e3
}
