//! Many live buffers of mixed sizes, replaced at random.

use std::hint::black_box;
use std::ops::Range;

use divan::Bencher;

use super::random::Random;
use super::timing::{measure, BATCH};
use super::{Buffer, KIB, MIB};

const SIZES: Range<usize> = 64..64 * KIB;

/// Batches before the sequence repeats: too long for a branch predictor to learn.
const DISTINCT_BATCHES: usize = 8;

/// Four bytes, so that the sequence takes little of the processor's cache.
struct Step {
    slot: u16,
    size: u16,
}

struct Window<B: Buffer> {
    slots: Vec<B>,
}

impl<B: Buffer> Window<B> {
    fn new(live: usize, random: &mut Random) -> Self {
        let buffer = |slot| Self::buffer(slot, random.log_uniform(SIZES));
        let slots = (0..live).map(buffer).collect();
        Self { slots }
    }

    #[inline(always)]
    fn buffer(slot: usize, size: usize) -> B {
        B::tagged(size, (slot as u64) << 32 | size as u64)
    }

    fn replace(&mut self, steps: &[Step]) {
        let slots = &mut self.slots[..];
        for step in steps {
            let slot = usize::from(step.slot);
            slots[slot] = Self::buffer(slot, step.size.into());
        }
    }
}

/// Checks the result when the timing is over: two buffers that overlapped would share a tag.
impl<B: Buffer> Drop for Window<B> {
    fn drop(&mut self) {
        for (slot, buffer) in self.slots.iter().enumerate() {
            assert_eq!(buffer.tag() >> 32, slot as u64);
            assert!(buffer.capacity() >= buffer.tag() as u32 as usize);
        }
    }
}

/// A batch of: replace a random one of `live` buffers with one of a random size.
pub fn window<B: Buffer>(live: usize) -> impl FnMut() {
    let mut random = Random::default();
    let mut window = Window::<B>::new(live, &mut random);
    let step = |_| Step {
        slot: random.uniform(0..live).try_into().expect("slots fit u16"),
        size: random.log_uniform(SIZES).try_into().expect("sizes fit u16"),
    };
    let steps: Vec<Step> = (0..DISTINCT_BATCHES * BATCH).map(step).collect();
    let mut start = 0;
    move || {
        window.replace(black_box(&steps[start..start + BATCH]));
        start = (start + BATCH) % steps.len();
    }
}

/// Times the usual window while `bystanders` stay allocated. The window is the same however many
/// they are, so the allocator's search is measured and not the processor's cache.
pub fn window_beside<B: Buffer>(bencher: Bencher, bystanders: Vec<B>) {
    measure(bencher, BATCH, window::<B>(1024));
    drop(black_box(bystanders));
}

/// `live` buffers of mixed sizes, scattered by as many random replacements.
pub fn aged<B: Buffer>(live: usize) -> Vec<B> {
    let mut random = Random::default();
    let buffer = |random: &mut Random| B::with_capacity(random.log_uniform(SIZES));
    let mut buffers: Vec<B> = (0..live).map(|_| buffer(&mut random)).collect();
    for _ in 0..live {
        let slot = random.uniform(0..live);
        buffers[slot] = buffer(&mut random);
    }
    buffers
}

/// Buffers on every other page of `chunks` default chunks. Each is half free and has no room for
/// two pages together, so a search that walks the chunks visits them all in vain.
pub fn perforated<B: Buffer>(chunks: usize) -> Vec<B> {
    const PAGE: usize = 8 * KIB;
    let pages = chunks * (16 * MIB / PAGE);
    let all: Vec<B> = (0..pages).map(|_| B::with_capacity(PAGE)).collect();
    all.into_iter().step_by(2).collect()
}
