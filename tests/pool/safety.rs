//! Faults of memory safety that other buffer pools shipped. `overflow` has those about sizes, and
//! `tests/system` shows that a dropped pool's memory goes.

use std::cell::RefCell;
use std::sync::atomic::{AtomicUsize, Ordering};

use bytes::BufMut;
use pooled_bytes::{Backing, Pool, PoolBuilder, PooledByteBuf};

use crate::support::random::noise;
use crate::support::threads::on_thread;
use crate::support::{assert_drained, holding, presets, small_chunks, KIB};

#[test]
fn neighbouring_allocations_are_copied_and_not_merged_by_unsplit() {
    for size in [64, 8 * KIB] {
        let pool = Pool::builder().thread_cache(false).build().unwrap();
        let (mut left, right) = (
            holding(&pool, noise(1, size)),
            holding(&pool, noise(2, size)),
        );
        assert_eq!(left.as_ptr_range().end, right.as_ptr(), "not neighbours");

        let right = left.try_unsplit(right).unwrap_err();
        left.unsplit(right);
        let _reused = [3, 4].map(|tag| holding(&pool, noise(tag, size)));
        assert!(left == [noise(1, size), noise(2, size)].concat());
        assert_eq!(pool.metrics().in_use_bytes(), 4 * size);
    }
}

#[test]
fn writing_to_a_clone_leaves_the_original_unchanged() {
    let mut original = PooledByteBuf::with_capacity(64);
    original.put_slice(b"original");
    let mut clone = original.clone();
    clone.fill(b'x');
    clone.put_slice(b" clone");
    original.put_slice(b" tail");
    assert_eq!([original, clone], ["original tail", "xxxxxxxx clone"]);
}

#[test]
fn a_reused_block_never_shows_its_earlier_bytes() {
    for size in [48, 3000, 64 * KIB] {
        let dirty = || PooledByteBuf::from(noise(1, size)).as_ptr();
        let resized = |size| {
            let mut buf = PooledByteBuf::with_capacity(size);
            assert!(buf.is_empty());
            buf.resize(size, 0);
            buf
        };
        for make in [PooledByteBuf::zeroed, resized] {
            // Another test may take the block in between, as this is the global pool.
            crate::support::eventually("the block is reused", || {
                let (block, buf) = (dirty(), make(size));
                assert!(buf == vec![0; size]);
                buf.as_ptr() == block
            });
        }
    }
}

#[test]
fn a_reused_huge_buffer_is_zeroed_too() {
    let size = crate::support::CHUNK + KIB;
    for _ in 0..2 {
        let mut buf = PooledByteBuf::zeroed(size);
        assert!(buf == vec![0; size]);
        buf.clear();
        buf.put_bytes(0xee, size);
    }
}

#[test]
fn aligned_buffers_of_every_size_are_disjoint_and_return_to_their_class() {
    let sizes = [
        0,
        1,
        16,
        17,
        63,
        64,
        65,
        80,
        496,
        514,
        4095,
        4097,
        20_000,
        32 * KIB,
        32 * KIB + 1,
    ];
    for backing in [Backing::Mapped, Backing::Heap] {
        for builder in presets() {
            let pool = small_chunks(builder, 3)
                .alignment(64)
                .backing(backing)
                .build()
                .unwrap();
            // Later rounds are served from what earlier ones freed.
            let rounds = [0, 1, 2].map(|_| {
                let requests = sizes.iter().cycle().take(4 * sizes.len()).enumerate();
                let live: Vec<_> = requests
                    .map(|(tag, &size)| holding(&pool, noise(tag, size)))
                    .collect();
                for (tag, buf) in live.iter().enumerate() {
                    assert_eq!(buf.as_ptr() as usize % 64, 0, "{} bytes", buf.len());
                    assert!(*buf == noise(tag, buf.len()));
                }
                live.iter()
                    .map(|buf| buf.allocation().map(|block| block.size()))
                    .collect::<Vec<_>>()
            });
            assert!(rounds.iter().all(|round| *round == rounds[0]));
            assert_drained(&pool);
        }
    }
}

static DESTRUCTORS_FINISHED: AtomicUsize = AtomicUsize::new(0);

/// A user's thread-local that owns a buffer and allocates as it is destroyed.
struct Scratch {
    pool: Pool,
    buf: PooledByteBuf,
}

impl Drop for Scratch {
    fn drop(&mut self) {
        self.buf.put_slice(noise(1, 5000));
        let fresh = holding(&self.pool, &self.buf);
        let global = PooledByteBuf::from(&fresh[..]);
        self.pool.trim();
        if global.ends_with(noise(1, 5000)) {
            DESTRUCTORS_FINISHED.fetch_add(1, Ordering::Relaxed);
        }
    }
}

#[test]
fn a_buffer_in_a_thread_local_returns_whichever_is_destroyed_first() {
    thread_local!(static SCRATCH: RefCell<Option<Scratch>> = const { RefCell::new(None) });
    let pool = Pool::new();
    let store = |buf| {
        SCRATCH.set(Some(Scratch {
            pool: pool.clone(),
            buf,
        }))
    };

    on_thread(|| store(pool.alloc(100)));
    on_thread(|| {
        SCRATCH.set(None);
        store(pool.alloc(100));
    });
    // This thread first meets the pool inside the destructor.
    let foreign = pool.alloc(100);
    on_thread(|| store(foreign));

    assert_eq!(DESTRUCTORS_FINISHED.load(Ordering::Relaxed), 3);
    assert_drained(&pool);
}

#[test]
fn buffers_and_views_outlive_their_pool_and_their_thread() {
    for builder in presets() {
        let (mut buf, mut empty, shared, frozen) = on_thread(|| {
            let pool = builder.build().unwrap();
            let [buf, shared, frozen] = [1, 2, 3].map(|tag| holding(&pool, noise(tag, 3000)));
            (buf, pool.alloc(0), shared.share(), frozen.freeze())
        });
        assert!(shared == noise(2, 3000) && frozen == noise(3, 3000));
        drop((shared, frozen));
        buf.put_slice(&noise(1, 90_000)[3000..]);
        assert!(buf == noise(1, 90_000));
        drop(buf);
        empty.put_slice(b"last");
        assert_eq!(empty, "last");
    }
}

/// The class of 496 bytes under the Netty preset has the number of the default's 7,168.
fn assert_no_block_crosses_pools_after(between: impl FnOnce()) {
    let netty = PoolBuilder::netty().build().unwrap();
    let small = netty.alloc(496);
    drop(netty);
    between();
    let pool = Pool::new();
    drop(pool.alloc(7168));
    drop(small);
    for buf in crate::support::alloc_many(&pool, 3, 7168) {
        assert_eq!(crate::support::block_size(&buf), 7168);
    }
}

#[test]
fn a_block_is_never_taken_for_that_of_a_later_pool() {
    for pools in 0..20 {
        assert_no_block_crosses_pools_after(|| (0..pools).for_each(|_| drop(Pool::new().alloc(1))));
    }
}

#[test]
#[ignore = "takes minutes in a debug build"]
fn a_block_is_never_taken_for_that_of_a_pool_two_to_the_27_builds_later() {
    assert_no_block_crosses_pools_after(|| {
        for _ in 1..1 << 27 {
            assert!(Pool::builder().arenas(0).build().is_err());
        }
    });
}
