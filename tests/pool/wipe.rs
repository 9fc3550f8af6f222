//! `wipe_on_free` leaves no secret in a freed block.

use bytes::{Buf, BufMut};
use pooled_bytes::{Backing, Pool, PoolBuilder, PooledByteBuf};

use crate::support::threads::on_thread;
use crate::support::{holding, small_chunks, KIB, NEVER};

const SECRET: u8 = 0xa5;

/// Tiny, small, normal and huge in the geometry of `secret_survives`.
const SIZES: [usize; 4] = [64, 2 * KIB, 16 * KIB, 128 * KIB];

/// Fills a block, lets `free` give it up, and looks into it when the pool hands it out again.
fn secret_survives<T>(
    builder: PoolBuilder,
    size: usize,
    free: impl FnOnce(PooledByteBuf) -> T,
) -> bool {
    let pool = small_chunks(builder, 4)
        .arenas(1)
        .release_delay(NEVER)
        .build()
        .unwrap();
    let buf = holding(&pool, &vec![SECRET; size]);
    let start = buf.as_ptr();
    // The neighbour stops the buffer from growing in place.
    let _neighbour = pool.alloc(size);
    let _remains = free(buf);

    let mut candidates = crate::support::alloc_many(&pool, 300, size);
    let reused = candidates
        .iter_mut()
        .find(|buf| buf.as_ptr() == start)
        .expect("the block is reused");
    // SAFETY: this is the block that was filled above, and its pages have not been released.
    unsafe { reused.set_len(size) };
    reused.contains(&SECRET)
}

fn wiping() -> PoolBuilder {
    Pool::builder().wipe_on_free(true)
}

#[test]
fn a_dropped_block_is_wiped_only_when_asked() {
    for size in SIZES {
        assert!(secret_survives(Pool::builder(), size, drop));
        for builder in [
            wiping(),
            wiping().thread_cache(false),
            wiping().backing(Backing::Heap),
        ] {
            assert!(!secret_survives(builder, size, drop), "{size}");
        }
    }
}

#[test]
fn bytes_outside_the_last_piece_are_wiped_too() {
    for size in SIZES {
        assert!(!secret_survives(wiping(), size, |mut buf| {
            buf.advance(10);
            let last = buf.split_to(10).freeze();
            drop(buf);
            on_thread(|| drop(last));
        }));
    }
}

#[test]
fn the_block_that_a_buffer_moves_out_of_is_wiped() {
    for size in SIZES {
        assert!(!secret_survives(wiping(), size, |mut buf| {
            buf.put_bytes(0, 3 * size);
            buf
        }));
        assert!(!secret_survives(wiping(), size, |mut buf| {
            buf.truncate(1);
            buf.shrink_to_fit();
            buf
        }));
    }
}

#[test]
fn a_block_is_not_wiped_while_a_piece_of_it_lives() {
    let mut buf = holding(&wiping().build().unwrap(), &[SECRET; 64]);
    drop(buf.split_to(32));
    assert_eq!(buf, [SECRET; 32][..]);
}
