//! The system refuses a mapping: nothing is corrupted or leaked, and the pool goes on working.

use std::io::{ErrorKind, Write};
use std::ops::Range;

use bytes::BufMut;
use pooled_bytes::{AllocError, AllocErrorKind, Pool, PoolBuilder, PooledByteBuf};

use crate::ledger::{builder, Ledger, BACKINGS, CHUNK};
use crate::support::random::noise;
use crate::support::threads::block_on;
use crate::support::{assert_drained, attempt, exhaust, expect_panic, holding, KIB};

/// Buffers that each hold `noise(index, len)`.
struct Scenario<'a> {
    pool: &'a Pool,
    live: Vec<PooledByteBuf>,
    failures: usize,
}

impl Scenario<'_> {
    fn add(&mut self, result: Result<PooledByteBuf, AllocError>) {
        let mut buf = result.unwrap_or_else(|error| {
            assert_eq!(error.kind(), AllocErrorKind::System, "{error}");
            self.failures += 1;
            self.pool.alloc(0)
        });
        buf.put_slice(noise(self.live.len(), buf.capacity().min(20 * KIB)));
        self.live.push(buf);
    }

    /// Applies `grow`, which says whether it succeeded. If not, the buffer must be as it was.
    fn grow(&mut self, index: usize, grow: impl FnOnce(&mut PooledByteBuf) -> bool) {
        let buf = &mut self.live[index];
        let before = (buf.as_ptr(), buf.len(), buf.capacity());
        if !grow(buf) {
            assert_eq!((buf.as_ptr(), buf.len(), buf.capacity()), before);
            self.failures += 1;
        }
    }

    /// Every step needs a new chunk or huge buffer, by a different route.
    fn run(&mut self) {
        let pool = self.pool;
        self.add(pool.try_alloc(64));
        self.add(pool.try_alloc(CHUNK));
        self.add(pool.try_alloc(CHUNK + 1));
        self.add(block_on(pool.alloc_async(CHUNK)));
        self.add(pool.try_alloc_bounded(CHUNK, 4 * CHUNK));
        self.add(pool.try_alloc(640));
        self.grow(0, |buf| buf.try_reserve(CHUNK - KIB).is_ok());
        self.grow(2, |buf| buf.try_reserve(3 * CHUNK).is_ok());
        self.grow(5, |buf| attempt(|| buf.reserve(2 * CHUNK)).is_some());
        self.grow(4, |buf| buf.try_reserve(3 * CHUNK).is_ok());
        self.grow(3, |buf| {
            buf.write(&noise(3, 4 * CHUNK)[buf.len()..]).is_ok()
        });
        pool.trim();
        self.live[1].shrink_to_fit();
        self.add(pool.try_alloc(5 * KIB));
    }
}

/// Runs the scenario, and returns how many mappings it asked for and how many calls failed.
fn run_refusing(builder: &PoolBuilder, refused: Range<usize>) -> (usize, usize) {
    let ledger = Ledger::open(refused);
    let pool = builder.clone().build().unwrap();
    let mut scenario = Scenario {
        pool: &pool,
        live: Vec::new(),
        failures: 0,
    };
    scenario.run();

    let Scenario { live, failures, .. } = scenario;
    for (index, buf) in live.into_iter().enumerate() {
        assert!(buf == noise(index, buf.len()), "buffer {index} changed");
    }
    assert_drained(&pool);
    let mappings = ledger.mappings();

    Ledger::open(0..0);
    if let Some(limit) = pool.memory_limit() {
        assert_eq!(
            exhaust(&pool, CHUNK).len(),
            limit / CHUNK,
            "a failure used up some of the limit"
        );
    }
    assert_eq!(holding(&pool, b"recovered"), "recovered");
    (mappings, failures)
}

#[test]
fn the_nth_mapping_fails_for_every_n() {
    noise(0, 0);
    for &backing in BACKINGS {
        let default = builder(backing);
        let netty = crate::support::small_chunks(PoolBuilder::netty(), 8).backing(backing);
        for builder in [default.clone().memory_limit(32 * CHUNK), default, netty] {
            let (mappings, failures) = run_refusing(&builder, 0..0);
            assert!(
                mappings >= 10 && failures == 0,
                "{mappings} mappings, {failures} failures"
            );
            let mut lasting_failures = 0;
            for nth in 0..mappings {
                assert!(run_refusing(&builder, nth..nth + 1).1 <= 1);
                lasting_failures += run_refusing(&builder, nth..usize::MAX).1;
            }
            assert!(lasting_failures >= mappings);
        }
    }
}

#[test]
fn a_refusal_by_the_system_is_an_error_or_a_clear_panic() {
    for &backing in BACKINGS {
        let pool = builder(backing).build().unwrap();
        Ledger::open(0..usize::MAX);
        let error = pool.try_alloc(12_345).unwrap_err();
        assert_eq!(
            (error.kind(), error.requested()),
            (AllocErrorKind::System, 12_345)
        );
        assert!(error.to_string().contains("12345"), "{error}");
        let message = expect_panic(|| pool.alloc(12_345));
        assert!(message.starts_with(&format!("{error}, in the call at {}", file!())));
        assert_eq!(std::io::Error::from(error).kind(), ErrorKind::OutOfMemory);
        assert_eq!(pool.metrics().chunks_created(), 0);
    }
}

#[test]
fn a_waiter_whose_mapping_fails_gets_the_error_and_does_not_block_the_queue() {
    for &backing in BACKINGS {
        Ledger::open(0..0);
        let pool = builder(backing).memory_limit(4 * CHUNK).build().unwrap();
        let held = pool.alloc(4 * CHUNK);
        let [mut first, mut second] = [(); 2].map(|()| pool.alloc_async(CHUNK));
        for future in [&mut first, &mut second] {
            assert!(futures_util::FutureExt::now_or_never(future).is_none());
        }
        Ledger::open(0..usize::MAX);
        drop(held);
        for future in [first, second] {
            assert_eq!(block_on(future).unwrap_err().kind(), AllocErrorKind::System);
        }
        assert_drained(&pool);
    }
}

#[test]
fn a_refusal_is_retried_once_free_memory_has_been_unmapped() {
    for &backing in BACKINGS {
        let pool = builder(backing).build().unwrap();
        Ledger::open(1..2);
        drop(pool.alloc(2 * CHUNK));
        let larger = pool.try_alloc(3 * CHUNK).unwrap();
        assert_eq!(pool.metrics().mapped_bytes(), larger.capacity());
    }
}

#[test]
#[cfg(all(
    target_os = "linux",
    target_env = "gnu",
    target_pointer_width = "64",
    not(any(asan, tsan))
))]
fn memory_that_cannot_be_unmapped_is_released_or_else_still_counted() {
    use crate::ledger::REFUSES_TO_UNMAP;
    const LEN: usize = 64 * KIB;

    let netty = crate::support::small_chunks(PoolBuilder::netty(), 2);
    for (builder, is_locked) in [builder(pooled_bytes::Backing::Mapped), netty]
        .into_iter()
        .flat_map(|it| [(it.clone(), false), (it, true)])
    {
        let pool = builder.build().unwrap();
        let buf = holding(&pool, noise(1, LEN));
        let start = buf.as_ptr().cast_mut().cast();
        // SAFETY: locking pages changes no contents.
        assert!(!is_locked || unsafe { libc::mlock(start, LEN) } == 0);
        REFUSES_TO_UNMAP.set(true);
        drop(buf);
        pool.trim();
        REFUSES_TO_UNMAP.set(false);

        let mut pages = [0; LEN / 4096];
        // SAFETY: `mincore` only writes to `pages`, which has a byte for each page of the range.
        assert_eq!(unsafe { libc::mincore(start, LEN, pages.as_mut_ptr()) }, 0);
        assert_eq!(pages.contains(&1), is_locked);
        assert_eq!(
            pool.usage().reserved_bytes(),
            if is_locked { LEN } else { 0 }
        );
    }
}
