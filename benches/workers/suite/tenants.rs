//! One thread that serves many pools.

use std::hint::black_box;

use bytes::BufMut;
use pooled_bytes::Pool;

use super::timing::BATCH;

/// A batch of: allocate 256 bytes from the next of `pools` pools, write eight, drop.
pub fn in_turn(pools: usize) -> impl FnMut() {
    let pools: Vec<Pool> = (0..pools).map(|_| Pool::new()).collect();
    move || {
        let mut written = 0;
        for (tag, pool) in (0..BATCH as u64).zip(pools.iter().cycle()) {
            let mut buffer = pool.alloc(black_box(256));
            buffer.put_u64(tag);
            black_box(&buffer);
            written += buffer.len();
        }
        assert_eq!(written, BATCH * 8);
    }
}
