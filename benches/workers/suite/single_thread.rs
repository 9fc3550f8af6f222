//! Workloads on one buffer at a time.

use std::hint::black_box;
use std::ops::Deref;

use divan::Bencher;

use super::timing::{measure, BATCH};
use super::{Buffer, KIB};

/// A batch of: allocate `size` bytes, write eight, drop.
pub fn churn<B: Buffer>(size: usize) -> impl FnMut() {
    move || {
        let mut written = 0;
        for tag in 1..BATCH as u64 {
            // Not `B::tagged`: moving the buffer just after writing to it stalls the processor.
            let mut buffer = B::with_capacity(black_box(size));
            buffer.put_u64(tag);
            black_box(&buffer);
            written += buffer.len();
        }
        assert_eq!(written, (BATCH - 1) * 8);
        let last = B::tagged(size, written as u64);
        assert_eq!(black_box(&last).tag(), written as u64);
    }
}

/// Refills 16 KiB, and takes it off again in frames of 128 bytes that are read and dropped.
pub fn frames<B: Buffer, F: Deref<Target = [u8]>>(
    bencher: Bencher,
    split: impl Fn(&mut B, usize) -> F,
) {
    const FRAME: usize = 128;
    const FRAMES_IN_REFILL: usize = 16 * KIB / FRAME;
    const REFILLS: usize = BATCH / FRAMES_IN_REFILL;

    let input = pattern(FRAME * FRAMES_IN_REFILL);
    let first_bytes = input.iter().step_by(FRAME).map(|&byte| usize::from(byte));
    let expected = first_bytes.sum::<usize>() * REFILLS;
    let mut buffer = B::with_capacity(input.len());
    measure(bencher, BATCH, || {
        let buffer = black_box(&mut buffer);
        let mut sum = 0;
        for _ in 0..REFILLS {
            buffer.extend_from_slice(black_box(&input));
            for _ in 0..FRAMES_IN_REFILL {
                let frame = split(buffer, black_box(FRAME));
                black_box(&frame);
                sum += usize::from(frame[0]);
            }
        }
        assert_eq!((sum, buffer.len()), (expected, 0));
    });
}

/// Grows an empty buffer to 64 KiB in writes of 512 bytes.
pub fn grow<B: Buffer>(bencher: Bencher) {
    const BUFFERS: usize = 256;
    const FULL: usize = 64 * KIB;

    let write = pattern(512);
    let grown = || {
        let mut buffer = B::new();
        for _ in 0..FULL / write.len() {
            buffer.extend_from_slice(black_box(&write));
        }
        buffer
    };
    measure(bencher, BUFFERS, || {
        for _ in 0..BUFFERS {
            assert_eq!(black_box(&grown()).len(), FULL);
        }
    });
    assert!(grown().chunks(write.len()).all(|chunk| chunk == write));
}

/// Appends integers to a buffer that has room for them.
pub fn encode<B: Buffer>(bencher: Bencher) {
    const VALUES: u32 = 4096;

    let mut buffer = B::with_capacity(VALUES as usize * 4);
    measure(bencher, BATCH, || {
        for _ in 0..BATCH / VALUES as usize {
            let buffer = black_box(&mut buffer);
            buffer.clear();
            for value in 0..black_box(VALUES) {
                buffer.put_u32(value);
            }
        }
    });
    let expected = (0..VALUES).flat_map(u32::to_be_bytes);
    assert!(buffer.iter().copied().eq(expected));
}

pub fn pattern(len: usize) -> Vec<u8> {
    (0..len).map(|index| (index % 251) as u8).collect()
}
