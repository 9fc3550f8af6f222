//! The file as frames, encoded beforehand so that the clients only write and compare.

use crate::MIB;

/// Mostly small, as messages are, with a few large ones.
const FRAME_SIZES: [usize; 20] = [
    24, 100, 48, 512, 16, 200, 64, 1500, 32, 16_000, 128, 80, 300, 40, 4096, 160, 9000, 700, 250,
    60_000,
];

/// A short file is repeated up to this length, so that it fills frames of every size.
const MIN_PAYLOAD: usize = 4 * MIB;

pub struct Wire {
    bytes: Vec<u8>,
    /// Where each frame starts, and then where the last one ends.
    bounds: Vec<usize>,
}

impl Wire {
    /// `file` is not empty.
    pub fn of(file: &[u8]) -> Self {
        let payload = file.repeat(MIN_PAYLOAD.div_ceil(file.len()));
        let (mut bytes, mut bounds) = (Vec::new(), vec![0]);
        let mut rest = &payload[..];
        for &size in FRAME_SIZES.iter().cycle() {
            if rest.is_empty() {
                break;
            }
            let (frame, after) = rest.split_at(rest.len().min(size));
            bytes.extend_from_slice(&(frame.len() as u32).to_be_bytes());
            bytes.extend_from_slice(frame);
            bounds.push(bytes.len());
            rest = after;
        }
        Self { bytes, bounds }
    }

    pub fn frame_count(&self) -> usize {
        self.bounds.len() - 1
    }

    /// Up to `count` frames from the one at `cursor`, which moves past them. The first frame
    /// follows the last.
    pub fn take(&self, cursor: &mut usize, count: usize) -> &[u8] {
        let start = *cursor % self.frame_count();
        let end = (start + count).min(self.frame_count());
        *cursor += end - start;
        &self.bytes[self.bounds[start]..self.bounds[end]]
    }
}
