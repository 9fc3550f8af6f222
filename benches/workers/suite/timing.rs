//! Hands batches of operations to divan.

use divan::counter::ItemsCount;
use divan::Bencher;

/// Operations in one sample. The fastest sample counts, so it must be long enough to include an
/// allocator's periodic upkeep, and to make the clock's cost vanish.
pub const BATCH: usize = 1 << 16;

/// Warms up with one batch, then times batches of `operations` each.
pub fn measure(bencher: Bencher, operations: usize, mut batch: impl FnMut()) {
    // Without `--bench` divan runs a single batch, and `instructions.sh` needs its size.
    if !std::env::args().any(|arg| arg == "--bench") {
        eprintln!("operations: {operations}");
    }
    batch();
    bencher
        .counter(ItemsCount::new(operations))
        .bench_local(|| timed_batch(&mut batch));
}

/// Has a symbol of its own, so that a profiler can leave out set-up and warm-up.
#[inline(never)]
fn timed_batch(batch: &mut dyn FnMut()) {
    std::hint::black_box(batch)();
}
