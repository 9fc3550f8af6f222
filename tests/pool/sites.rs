//! Live bytes by allocating call site.

use bytes::BufMut;
use pooled_bytes::{Pool, PooledByteBuf};

use crate::support::threads::{block_on, on_thread};
use crate::support::{CHUNK, KIB, MIB};

fn sampling(every_bytes: usize) -> Pool {
    Pool::builder().sample_sites(every_bytes).build().unwrap()
}

/// Each site's line and live bytes. All must be in this file, not inside the crate.
fn sites(pool: &Pool) -> Vec<(u32, usize)> {
    let metrics = pool.metrics();
    assert!(
        metrics.sites().iter().all(|site| site.file() == file!()),
        "{metrics}"
    );
    metrics
        .sites()
        .iter()
        .map(|site| (site.line(), site.live_bytes()))
        .collect()
}

#[test]
fn no_sites_are_kept_by_default() {
    let pool = Pool::new();
    let _held = pool.alloc(4 * MIB);
    assert_eq!(sites(&pool), []);
}

#[test]
fn sites_are_listed_largest_first_until_their_blocks_are_freed() {
    let pool = sampling(1);
    let (small, small_line) = ([(); 3].map(|()| pool.alloc(KIB)), line!());
    let (huge, huge_line) = (pool.alloc(2 * CHUNK), line!());
    let (mut middle, middle_line) = (pool.alloc(MIB), line!());
    assert_eq!(
        sites(&pool),
        [
            (huge_line, 2 * CHUNK),
            (middle_line, MIB),
            (small_line, 3 * KIB)
        ]
    );
    assert!(pool
        .metrics()
        .to_string()
        .contains(&format!("{}:{huge_line}", file!())));

    let piece = middle.split_off(100);
    on_thread(|| drop((huge, small, middle)));
    assert_eq!(sites(&pool), [(middle_line, MIB)]);
    drop(piece);
    assert_eq!(sites(&pool), []);
}

#[test]
fn a_reused_block_belongs_to_its_new_site() {
    let pool = sampling(1);
    drop(pool.alloc(KIB));
    let (_held, line) = (pool.alloc(KIB), line!());
    assert_eq!(sites(&pool), [(line, KIB)]);
}

#[test]
fn every_way_to_allocate_or_grow_is_charged_to_its_caller() {
    const SIZE: usize = 64 * KIB;
    let ways: [fn(&Pool, &mut PooledByteBuf); 10] = [
        |pool, buf| *buf = pool.try_alloc(SIZE).unwrap(),
        |pool, buf| *buf = pool.alloc_bounded(SIZE, SIZE),
        |pool, buf| *buf = block_on(pool.alloc_async(SIZE)).unwrap(),
        |_, buf| buf.reserve(SIZE),
        |_, buf| buf.try_reserve(SIZE).unwrap(),
        |_, buf| buf.resize(SIZE, 0),
        |_, buf| buf.extend_from_slice(&vec![0; SIZE]),
        |_, buf| buf.put_slice(&vec![0; SIZE]),
        |_, buf| buf.put_bytes(0, SIZE),
        |_, buf| _ = buf.read_from(&mut std::io::repeat(0), SIZE),
    ];
    for (index, way) in ways.iter().enumerate() {
        let pool = sampling(1);
        let mut buf = pool.alloc(16);
        way(&pool, &mut buf);
        assert!(
            matches!(sites(&pool)[..], [(_, SIZE)]),
            "way {index}: {}",
            pool.metrics()
        );
    }
}

#[test]
fn sampling_estimates_the_live_bytes_of_each_site() {
    let pool = sampling(64 * KIB);
    // A fixed stride through this repeating pattern would always land on the same site.
    let allocate = |_| {
        drop(pool.alloc(4 * KIB));
        let major = (pool.alloc(3 * KIB), line!());
        let minor = (pool.alloc(KIB), line!());
        [major, minor]
    };
    let held: Vec<_> = (0..8 * KIB).map(allocate).collect();
    let sites = sites(&pool);
    assert_eq!(sites.len(), 2, "{sites:?}");
    for ((line, estimate), (buf, expected_line)) in sites.into_iter().zip(&held[0]) {
        let truth = held.len() * buf.capacity();
        assert_eq!(line, *expected_line);
        assert!(
            (truth / 2..truth * 2).contains(&estimate),
            "{estimate} for {truth}"
        );
    }
}
