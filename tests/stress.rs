//! More threads than cores, coming and going, that split, freeze, grow and drop each other's buffers.
//!
//! Each test runs for two seconds, or for `STRESS_SECONDS`.

mod support;

use std::sync::atomic::Ordering::{AcqRel, Relaxed};
use std::sync::atomic::{AtomicPtr, AtomicU64, AtomicUsize};
use std::time::{Duration, Instant};
use std::{ptr, thread};

use bytes::{Buf, BufMut, Bytes};
use futures_util::FutureExt;
use pooled_bytes::{Backing, Pool, PoolBuilder, PooledByteBuf, PooledBytes};
use quickcheck::Gen;

use support::random::{noise, seeded, Draw};
use support::threads::on_thread;
use support::{assert_drained, small_chunks, KIB, MIB, TIERS};

/// Chunks of 128 KiB, so that they are created and destroyed all the time.
const MAX_ORDER: u32 = 5;
const MAX_SIZE: usize = 300 * KIB;
const MAX_HELD: usize = 24;

enum Held {
    Mutable(PooledByteBuf),
    Shared(PooledBytes),
    Frozen(Bytes),
}

/// A buffer, and a pattern that starts with what it must hold and goes on with what to append.
struct Item {
    bytes: Held,
    pattern: &'static [u8],
}

impl Item {
    fn contents(&self) -> &[u8] {
        match &self.bytes {
            Held::Mutable(buf) => buf,
            Held::Shared(view) => view,
            Held::Frozen(frozen) => frozen,
        }
    }

    fn verify(&self) {
        assert!(
            self.pattern.starts_with(self.contents()),
            "a buffer lost its pattern"
        );
    }
}

/// Slots through which threads swap items.
///
/// It synchronises through atomics alone, one slot at a time: ThreadSanitizer cannot see the locks
/// of an uninstrumented standard library, and a shared lock would hide races in the pool.
struct Exchange([AtomicPtr<Item>; 64]);

impl Exchange {
    fn swap(&self, slot: usize, item: Option<Item>) -> Option<Item> {
        let new = item.map_or(ptr::null_mut(), |item| Box::into_raw(Box::new(item)));
        let old = self.0[slot].swap(new, AcqRel);
        // SAFETY: a slot is null or owns a `Box<Item>`, and the swap passed that to this thread.
        (!old.is_null()).then(|| *unsafe { Box::from_raw(old) })
    }
}

struct Worker<'a> {
    pool: &'a Pool,
    exchange: &'a Exchange,
    rng: Gen,
    held: Vec<Item>,
}

impl Worker<'_> {
    fn step(&mut self) {
        if self.held.is_empty() || (self.held.len() < MAX_HELD && self.rng.below(3) == 0) {
            return self.allocate();
        }
        let item = self.held.swap_remove(self.rng.below(self.held.len()));
        item.verify();
        match self.rng.below(1000) {
            0 => self.pool.trim(),
            1 => assert!(self.pool.metrics().in_use_bytes() < 1024 * MIB),
            2..300 => {}
            300..550 => {
                let slot = self.rng.below(self.exchange.0.len());
                self.held.extend(self.exchange.swap(slot, Some(item)));
            }
            _ => match item.bytes {
                Held::Mutable(buf) => self.change(buf, item.pattern),
                Held::Shared(view) => self.change_view(view, item.pattern),
                Held::Frozen(frozen) => {
                    self.hold(Held::Frozen(frozen.clone()), item.pattern);
                    self.hold(Held::Frozen(frozen), item.pattern);
                }
            },
        }
    }

    fn hold(&mut self, bytes: Held, pattern: &'static [u8]) {
        self.held.push(Item { bytes, pattern });
    }

    fn allocate(&mut self) {
        let size = self.rng.size_up_to(MAX_SIZE);
        let buf = match self.rng.below(8) {
            0 => Some(self.pool.alloc(size)),
            1 => {
                // Waits for a moment and then cancels, as the memory may be this thread's own.
                let mut future = self.pool.alloc_async(size);
                let early = (&mut future).now_or_never();
                early
                    .or_else(|| {
                        thread::yield_now();
                        future.now_or_never()
                    })
                    .map(Result::unwrap)
            }
            _ => self.pool.try_alloc(size).ok(),
        };
        assert!(buf.is_some() || self.pool.memory_limit().is_some());
        if let Some(mut buf) = buf {
            let pattern = noise(self.rng.below(usize::MAX), 2 * MAX_SIZE);
            buf.put_slice(&pattern[..size]);
            self.hold(Held::Mutable(buf), pattern);
        }
    }

    fn change(&mut self, mut buf: PooledByteBuf, mut pattern: &'static [u8]) {
        let at = self.rng.below(buf.len() + 1);
        match self.rng.below(9) {
            0 => return self.hold(Held::Shared(buf.share()), pattern),
            1 => return self.hold(Held::Frozen(buf.freeze()), pattern),
            2 => self.hold(Held::Mutable(buf.split_off(at)), &pattern[at..]),
            3 => {
                self.hold(Held::Mutable(buf.split_to(at)), pattern);
                pattern.advance(at);
            }
            4 => {
                let back = buf.split_off(at);
                buf.unsplit(back);
            }
            5 => {
                buf.truncate(at);
                buf.shrink_to_fit();
            }
            6 => {
                // Once its siblings are gone, this overwrites the part of the block that was theirs.
                let wanted = buf.capacity() + 1;
                buf.clear();
                _ = buf.try_reclaim(wanted);
                pattern = noise(self.rng.below(usize::MAX), 2 * MAX_SIZE);
                buf.put_slice(&pattern[..buf.capacity().min(MAX_SIZE)]);
            }
            _ => {
                let end = pattern
                    .len()
                    .min(buf.len() + self.rng.size_up_to(MAX_SIZE / 4));
                buf.put_slice(&pattern[buf.len()..end]);
            }
        }
        self.hold(Held::Mutable(buf), pattern);
    }

    fn change_view(&mut self, view: PooledBytes, pattern: &'static [u8]) {
        match view.try_into_mut() {
            Ok(buf) if self.rng.below(2) == 0 => self.change(buf, pattern),
            thawed => {
                let view = thawed.map_or_else(|view| view, PooledByteBuf::share);
                let at = self.rng.below(view.len() + 1);
                self.hold(Held::Shared(view.slice(at..)), &pattern[at..]);
                self.hold(Held::Shared(view), pattern);
            }
        }
    }
}

fn duration() -> Duration {
    let seconds = std::env::var("STRESS_SECONDS").map_or(2, |seconds| {
        seconds
            .parse()
            .expect("STRESS_SECONDS must be a whole number")
    });
    Duration::from_secs(seconds)
}

fn stress(builder: PoolBuilder) -> pooled_bytes::Metrics {
    let pool = &small_chunks(builder, MAX_ORDER).arenas(3).build().unwrap();
    let exchange = &Exchange([const { AtomicPtr::new(ptr::null_mut()) }; 64]);
    let (lives, steps) = (AtomicU64::new(0), AtomicUsize::new(0));
    let live_briefly = || {
        let mut rng = seeded(lives.fetch_add(1, Relaxed));
        let lifetime = rng.size_up_to(30_000);
        let mut worker = Worker {
            pool,
            exchange,
            rng,
            held: Vec::new(),
        };
        (0..lifetime).for_each(|_| worker.step());
        worker.held.iter().for_each(Item::verify);
        steps.fetch_add(lifetime, Relaxed);
    };

    // Threads must not race to make the pattern: ThreadSanitizer cannot see into its `LazyLock`.
    noise(0, 0);
    let threads = 2 * thread::available_parallelism().unwrap().get() + 2;
    let deadline = Instant::now() + duration();
    thread::scope(|scope| {
        let succession = || {
            while Instant::now() < deadline || steps.load(Relaxed) < 20_000 {
                on_thread(live_briefly);
            }
        };
        let successions: Vec<_> = (0..threads).map(|_| scope.spawn(succession)).collect();
        successions
            .into_iter()
            .for_each(|thread| thread.join().unwrap());
    });

    (0..exchange.0.len())
        .filter_map(|slot| exchange.swap(slot, None))
        .for_each(|item| item.verify());
    assert_drained(pool);
    let metrics = pool.metrics();
    assert!(
        TIERS.iter().all(|&tier| metrics.allocations(tier) > 0),
        "{metrics}"
    );
    println!("{steps:?} steps on {lives:?} threads\n{metrics}");
    if cfg!(tsan) {
        // The trimming thread may drop the last `Arc`, whose fence ThreadSanitizer cannot see.
        std::mem::forget(pool.clone());
    }
    metrics
}

#[test]
fn the_default_preset_survives_with_pages_being_released() {
    let builder = Pool::builder().release_delay(Duration::from_millis(2));
    assert!(stress(builder.background_trim(true)).cache_hits() > 0);
}

#[test]
fn the_netty_preset_survives_on_the_heap() {
    assert!(stress(PoolBuilder::netty().backing(Backing::Heap)).chunks_created() > 10);
}

#[test]
fn a_pool_at_its_limit_survives_while_it_wipes_and_samples() {
    let builder = Pool::builder().memory_limit(3 * MIB).wipe_on_free(true);
    let metrics = stress(builder.sample_sites(64 * KIB));
    assert!(
        metrics.refusals() > 0 && metrics.sites().is_empty(),
        "{metrics}"
    );
}
