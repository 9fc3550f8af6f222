//! What a request is rounded to, and how its handle is laid out.

use pooled_bytes::{Pool, PoolBuilder, PooledByteBuf, Tier};

use crate::support::{alloc_many, block_size, presets, small_chunks, CHUNK, KIB, MIB};

/// Every class up to `chunk_size`, found by asking for one byte more than the last.
fn classes(pool: &Pool, chunk_size: usize) -> Vec<usize> {
    let next = |&class: &usize| (class < chunk_size).then(|| block_size(&pool.alloc(class + 1)));
    std::iter::successors(Some(0), next).skip(1).collect()
}

fn handle(buf: &PooledByteBuf) -> u64 {
    buf.allocation().unwrap().handle().into()
}

#[test]
fn netty_preset_has_the_classic_classes() {
    let tiny = (16..512).step_by(16);
    let expected: Vec<_> = tiny.chain((9..=24).map(|shift| 1 << shift)).collect();
    assert_eq!(
        classes(&PoolBuilder::netty().build().unwrap(), CHUNK),
        expected
    );
}

#[test]
fn a_request_for_514_bytes_takes_640() {
    assert_eq!(block_size(&Pool::new().alloc(514)), 640);
}

#[test]
fn rounding_wastes_at_most_a_fifth_above_64_bytes() {
    for (page_size, max_order) in [(8 * KIB, 11), (4 * KIB, 14), (4 * KIB, 3), (64 * KIB, 4)] {
        let pool = Pool::builder()
            .page_size(page_size)
            .max_order(max_order)
            .build()
            .unwrap();
        let classes = classes(&pool, page_size << max_order);
        assert_eq!(classes.last(), Some(&(page_size << max_order)));
        for pair in classes.windows(2).filter(|pair| pair[0] >= 64) {
            let (request, class) = (pair[0] + 1, pair[1]);
            assert!((class - request) * 5 <= class, "{request} takes {class}");
        }
    }
}

#[test]
fn every_request_takes_the_smallest_class_that_fits() {
    for builder in presets() {
        let pool = builder.build().unwrap();
        let classes = classes(&pool, CHUNK);
        let edges = classes.iter().flat_map(|&class| [class - 1, class]);
        for request in (1..10 * KIB).chain(edges) {
            let expected = classes[classes.partition_point(|&class| class < request)];
            assert_eq!(block_size(&pool.alloc(request)), expected, "{request}");
        }
    }
}

#[test]
fn the_bytes_saved_by_a_finer_class_are_not_reserved_anyway() {
    for class in [
        640,
        5 * KIB,
        10 * KIB,
        20 * KIB,
        40 * KIB,
        320 * KIB,
        5 * MIB,
    ] {
        let pool = Pool::builder().thread_cache(false).build().unwrap();
        let count = (4 * MIB / class).max(4);
        let _held = alloc_many(&pool, count, class);
        let reserved = pool.metrics().reserved_bytes();
        assert!(
            reserved <= count * class * 11 / 10,
            "{count} × {class} reserve {reserved}"
        );
    }
}

#[test]
fn handles_keep_the_netty_layout_in_both_presets() {
    const SLOT_FLAG: u64 = 0x4000_0000_0000_0000;
    for builder in presets() {
        let pool = builder.thread_cache(false).build().unwrap();
        let half = pool.alloc(CHUNK / 2);
        let quarter = pool.alloc(CHUNK / 4);
        assert_eq!([handle(&half), handle(&quarter)], [2, 6]);

        let first_free_leaf = 2048 + 1536;
        for (slot, buf) in alloc_many(&pool, 3, 64).iter().enumerate() {
            assert_eq!(
                handle(buf),
                SLOT_FLAG | (slot as u64) << 32 | first_free_leaf
            );
            assert_eq!(
                buf.allocation().unwrap().offset(),
                CHUNK / 4 * 3 + slot * 64
            );
        }
    }
}

#[test]
fn only_requests_above_a_chunk_are_huge() {
    for builder in presets() {
        let pool = small_chunks(builder, 2).build().unwrap();
        let (whole, huge) = (pool.alloc(16 * KIB), pool.alloc(16 * KIB + 1));
        assert_eq!(handle(&whole), 1);
        assert!(huge.allocation().is_none());
        let metrics = pool.metrics();
        assert_eq!(
            [
                metrics.allocations(Tier::Normal),
                metrics.allocations(Tier::Huge)
            ],
            [1, 1]
        );
        assert_eq!([metrics.chunks_created(), metrics.huge_created()], [1, 1]);
    }
}
