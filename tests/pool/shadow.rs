//! A shadow model of the live address intervals finds overlap, misalignment and leaks.

use std::collections::BTreeMap;

use pooled_bytes::{AllocErrorKind, Backing, Pool, PoolBuilder, PooledByteBuf};
use quickcheck::{Arbitrary, Gen};

use crate::support::random::{check, noise, Draw};
use crate::support::threads::on_thread;
use crate::support::{assert_drained, KIB};

const CASES: u64 = 120;

/// How much of each buffer is written: enough to show pages released or moved under it.
const WRITTEN: usize = 20 * KIB;

#[derive(Clone, Debug)]
struct Geometry {
    page_size: usize,
    max_order: u32,
    alignment: usize,
    backing: Backing,
    arenas: usize,
    thread_cache: bool,
    release_at_once: bool,
}

impl Arbitrary for Geometry {
    fn arbitrary(rng: &mut Gen) -> Self {
        let shapes = [
            (4, 0),
            (4, 1),
            (4, 3),
            (4, 14),
            (8, 5),
            (8, 11),
            (16, 6),
            (64, 2),
        ];
        let (page_kib, max_order) = *rng.choose(&shapes).unwrap();
        let page_size = page_kib * KIB;
        Self {
            page_size,
            max_order,
            alignment: *rng.choose(&[1, 1, 16, 32, 64, 1024, page_size]).unwrap(),
            backing: *rng.choose(&[Backing::Mapped, Backing::Heap]).unwrap(),
            arenas: 1 + rng.below(3),
            thread_cache: bool::arbitrary(rng),
            release_at_once: bool::arbitrary(rng),
        }
    }
}

impl Geometry {
    fn chunk_size(&self) -> usize {
        self.page_size << self.max_order
    }

    fn build(&self, builder: PoolBuilder) -> Pool {
        let builder = match self.release_at_once {
            true => builder.release_delay(std::time::Duration::ZERO),
            false => builder,
        };
        builder
            .page_size(self.page_size)
            .max_order(self.max_order)
            .alignment(self.alignment)
            .backing(self.backing)
            .arenas(self.arenas)
            .thread_cache(self.thread_cache)
            .build()
            .unwrap()
    }
}

#[derive(Clone, Debug)]
enum Step {
    Alloc { size: usize, count: usize },
    AllocElsewhere { size: usize },
    Grow { pick: usize, size: usize },
    Shrink { pick: usize, size: usize },
    Free { pick: usize, count: usize },
    FreeElsewhere { pick: usize },
    Trim,
}

impl Arbitrary for Step {
    fn arbitrary(rng: &mut Gen) -> Self {
        let (pick, size) = (rng.below(10_000), rng.size_up_to(2048 * KIB));
        let count = rng.size_up_to(12);
        match rng.below(40) {
            0..15 => Self::Alloc { size, count },
            15..19 => Self::Grow { pick, size },
            19..22 => Self::Shrink { pick, size },
            22 => Self::AllocElsewhere { size },
            23 => Self::FreeElsewhere { pick },
            24 => Self::Trim,
            _ => Self::Free { pick, count },
        }
    }
}

struct Live {
    buf: PooledByteBuf,
    tag: usize,
}

struct Shadow<'a> {
    pool: &'a Pool,
    geometry: &'a Geometry,
    live: Vec<Live>,
    /// The start and end address of each live block.
    intervals: BTreeMap<usize, usize>,
    chunk_bases: BTreeMap<u64, usize>,
    next_tag: usize,
}

impl Shadow<'_> {
    fn admit(&mut self, mut buf: PooledByteBuf) {
        let start = buf.as_ptr() as usize;
        assert_eq!(start % self.geometry.alignment, 0, "misaligned");
        let size = match buf.allocation() {
            Some(block) => {
                assert!(block.size() >= buf.capacity());
                assert!(block.offset() + block.size() <= self.geometry.chunk_size());
                let base = start - block.offset();
                assert_eq!(
                    *self.chunk_bases.entry(block.chunk_id()).or_insert(base),
                    base
                );
                block.size()
            }
            None => buf.capacity(),
        };
        if let Some((_, &end)) = self.intervals.range(..start + size).next_back() {
            assert!(end <= start, "{:?} overlaps a live block", buf.allocation());
        }
        self.intervals.insert(start, start + size);

        self.next_tag += 1;
        buf.clear();
        buf.extend_from_slice(noise(self.next_tag, buf.capacity().min(WRITTEN)));
        self.live.push(Live {
            buf,
            tag: self.next_tag,
        });
    }

    fn retire(&mut self, pick: usize) -> Option<Live> {
        let live = self.live.swap_remove(pick.checked_rem(self.live.len())?);
        live.assert_intact();
        self.intervals
            .remove(&(live.buf.as_ptr() as usize))
            .unwrap();
        Some(live)
    }

    fn apply(&mut self, step: &Step) -> Option<()> {
        // Sizes wrap at three chunks, so that small geometries are not all huge buffers.
        let wrap = |size: usize| 1 + (size - 1) % (3 * self.geometry.chunk_size());
        match *step {
            Step::Alloc { size, count } => {
                for size in vec![wrap(size); count] {
                    self.admit(try_alloc(self.pool, size)?);
                }
            }
            Step::AllocElsewhere { size } => {
                let (pool, size) = (self.pool, wrap(size));
                self.admit(on_thread(|| try_alloc(pool, size))?);
            }
            Step::Grow { pick, size } => {
                let size = wrap(size);
                let mut live = self.retire(pick)?;
                let grown = live.buf.try_reserve(size).is_ok();
                assert!(grown || self.pool.memory_limit().is_some());
                live.assert_intact();
                self.admit(live.buf);
            }
            Step::Shrink { pick, size } => {
                let mut live = self.retire(pick)?;
                live.buf.truncate(size);
                live.buf.shrink_to_fit();
                live.assert_intact();
                self.admit(live.buf);
            }
            Step::Free { pick, count } => {
                (0..count).try_for_each(|_| self.retire(pick).map(drop))?
            }
            Step::FreeElsewhere { pick } => {
                let live = self.retire(pick)?;
                on_thread(|| drop(live));
            }
            Step::Trim => self.pool.trim(),
        }
        Some(())
    }

    fn check_accounts(&self) {
        let metrics = self.pool.metrics();
        let live: usize = self.intervals.iter().map(|(start, end)| end - start).sum();
        if self.live.iter().all(|live| live.buf.allocation().is_some()) {
            assert_eq!(metrics.in_use_bytes(), live);
        } else {
            // A huge block's size is not public, and may exceed the buffer's capacity.
            assert!(metrics.in_use_bytes() >= live);
        }
        assert!(metrics.in_use_bytes() + metrics.cached_bytes() <= metrics.reserved_bytes());
        assert!(metrics.reserved_bytes() <= metrics.mapped_bytes());
        assert!(metrics.reserved_bytes() <= metrics.peak_bytes());
        assert!(metrics.peak_bytes() <= self.pool.memory_limit().unwrap_or(usize::MAX));
    }
}

impl Live {
    fn assert_intact(&self) {
        assert!(
            self.buf == noise(self.tag, self.buf.len()),
            "bytes changed under a buffer"
        );
    }
}

fn try_alloc(pool: &Pool, size: usize) -> Option<PooledByteBuf> {
    let buf = pool.try_alloc(size).inspect_err(|error| {
        assert!(matches!(
            error.kind(),
            AllocErrorKind::Limit | AllocErrorKind::NeverFits
        ));
        assert_eq!(error.limit(), Some(pool.memory_limit().unwrap()));
    });
    buf.inspect(|buf| assert_eq!(buf.capacity(), size)).ok()
}

fn run(builder: PoolBuilder, geometry: &Geometry, steps: &[Step]) {
    let pool = &geometry.build(builder);
    let mut shadow = Shadow {
        pool,
        geometry,
        live: Vec::new(),
        intervals: BTreeMap::new(),
        chunk_bases: BTreeMap::new(),
        next_tag: 0,
    };
    for (index, step) in steps.iter().enumerate() {
        shadow.apply(step);
        if index % 8 == 0 {
            shadow.check_accounts();
        }
    }
    while shadow.retire(0).is_some() {}
    assert_drained(pool);
}

type Property = fn(Geometry, Vec<Step>);

#[test]
fn default_preset_never_overlaps_misaligns_or_leaks() {
    let property: Property = |geometry, steps| run(Pool::builder(), &geometry, &steps);
    check(CASES, property);
}

#[test]
fn netty_preset_never_overlaps_misaligns_or_leaks() {
    let property: Property = |geometry, steps| run(PoolBuilder::netty(), &geometry, &steps);
    check(CASES, property);
}

#[test]
fn limited_pools_never_overlap_misalign_leak_or_pass_their_limit() {
    let property: Property = |geometry, steps| {
        let limit = (geometry.chunk_size() * 5).min(1500 * KIB);
        for builder in crate::support::presets() {
            run(builder.memory_limit(limit), &geometry, &steps);
        }
    };
    check(CASES / 2, property);
}
