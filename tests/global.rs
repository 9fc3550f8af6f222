//! Configuring the global pool, which a process can do once.

use std::sync::Barrier;
use std::thread;

use pooled_bytes::{Pool, PooledByteBuf, PooledBytes};

const LIMIT: usize = 1 << 20;

#[test]
fn the_global_pool_is_configured_once_and_serves_the_constructors() {
    // Neither an empty buffer nor a refused configuration uses up the one chance.
    let mut early = PooledByteBuf::new();
    let error = Pool::builder().max_order(15).build_global().unwrap_err();
    assert_eq!(error.setting(), "max_order");

    let start = Barrier::new(4);
    let winners: Vec<_> = thread::scope(|scope| {
        let configure = || {
            start.wait();
            Pool::builder()
                .alignment(256)
                .memory_limit(LIMIT)
                .build_global()
        };
        let racers = [(); 4].map(|()| scope.spawn(configure));
        racers
            .into_iter()
            .filter_map(|racer| racer.join().unwrap().ok())
            .collect()
    });
    assert_eq!(winners.len(), 1);
    let pool = Pool::global();
    assert!(std::ptr::eq(winners[0], pool));
    assert_eq!(pool.memory_limit(), Some(LIMIT));

    early.extend_from_slice(b"grown");
    let buffers = [
        early,
        PooledByteBuf::with_capacity(10),
        PooledByteBuf::zeroed(10),
        PooledByteBuf::from("text"),
        (0..10).collect(),
    ];
    let view = PooledBytes::copy_from_slice(b"view");
    assert_eq!(pool.metrics().in_use_bytes(), 6 * 256);
    assert!(PooledByteBuf::new().try_reserve(2 * LIMIT).is_err());

    drop((buffers, view));
    assert_eq!(pool.metrics().in_use_bytes(), 0);
}
