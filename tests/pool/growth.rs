//! Growth copies little, whatever the pattern of calls, and wastes little.

use bytes::{Buf, BufMut};
use pooled_bytes::{Backing, Pool, PooledByteBuf};

use crate::support::random::noise;
use crate::support::{block_size, limited, presets, small_chunks, CHUNK, KIB, MIB, NEVER};

/// Makes room, and returns how many bytes moved for it.
fn reserve(buf: &mut PooledByteBuf, additional: usize) -> usize {
    let before = buf.as_ptr();
    buf.reserve(additional);
    if buf.as_ptr() == before {
        0
    } else {
        buf.len()
    }
}

/// With the heap as backing, no block moves without a copy.
fn pools() -> impl Iterator<Item = Pool> {
    let both = |preset: pooled_bytes::PoolBuilder| [small_chunks(preset.clone(), 4), preset];
    (presets().into_iter().flat_map(both)).map(|it| it.backing(Backing::Heap).build().unwrap())
}

#[test]
fn reserving_a_whole_frame_before_each_read_is_amortised() {
    for (frame, read) in [(16 * MIB, 64 * KIB), (3 * MIB, 4 * KIB), (100 * KIB, 100)] {
        for pool in pools() {
            let (mut buf, mut moved) = (pool.alloc(0), 0);
            while buf.len() < frame {
                moved += reserve(&mut buf, frame);
                buf.put_slice(noise(0, read));
            }
            assert!(moved <= 2 * frame, "{moved} for {frame}");
        }
    }
}

#[test]
fn reserving_a_little_more_each_time_is_amortised() {
    for pool in pools() {
        let mut buf = pool.alloc(0);
        buf.put_slice(noise(0, 64 * KIB));
        let moved: usize = (1..4096)
            .map(|step| reserve(&mut buf, step * 8 * KIB))
            .sum();
        assert!(moved <= 12 * buf.len(), "{moved}");
    }
}

#[test]
fn reserving_behind_a_long_backlog_is_amortised_whether_or_not_frames_are_kept() {
    const STEP: usize = 4 * KIB;
    for (keeps_frames, room) in [(false, MIB), (true, MIB), (true, 4 * MIB), (false, 4 * MIB)] {
        for pool in pools() {
            let (mut buf, mut _frame, mut moved) = (pool.alloc(0), None, 0);
            buf.put_slice(noise(0, MIB));
            for _ in 0..2000 {
                moved += reserve(&mut buf, room);
                buf.put_slice(noise(0, STEP));
                match keeps_frames {
                    true => _frame = Some(buf.split_to(STEP)),
                    false => buf.advance(STEP),
                }
            }
            assert!(moved <= 4 * 2000 * STEP, "{moved}");
        }
    }
}

#[test]
#[cfg(target_os = "linux")]
fn a_huge_buffer_grows_to_the_whole_limit_since_it_needs_no_second_block() {
    let pool = limited(4 * CHUNK);
    drop(pool.alloc(CHUNK));
    let mut buf = pool.alloc(2 * CHUNK + MIB);
    buf.put_slice(noise(1, MIB));
    buf.advance(5);
    buf.try_reserve(4 * CHUNK - 2 * MIB).unwrap();
    assert!(buf == noise(1, MIB)[5..]);
    assert_eq!(pool.metrics().huge_created(), 1);
    assert!(pool.metrics().peak_bytes() <= 4 * CHUNK);
}

/// Returns the buffer, and how many bytes moved on the way.
fn grown_to(pool: &Pool, len: usize) -> (PooledByteBuf, usize) {
    let (mut buf, mut moved) = (pool.alloc(0), 0);
    for piece in noise(len, len).chunks(300) {
        moved += reserve(&mut buf, piece.len());
        buf.put_slice(piece);
    }
    assert!(buf == noise(len, len));
    (buf, moved)
}

#[test]
fn a_buffer_skips_ahead_to_the_block_that_the_last_one_ended_in() {
    let pool = Pool::builder().release_delay(NEVER).build().unwrap();
    assert!(grown_to(&pool, 100 * KIB).1 > 8 * KIB);
    for len in [90 * KIB, 3 * KIB, 20 * KIB, 100 * KIB].repeat(300) {
        assert!(grown_to(&pool, len).1 < 3 * KIB);
    }
}

#[test]
fn small_buffers_that_are_kept_do_not_pin_the_blocks_of_large_ones() {
    let pool = Pool::builder().release_delay(NEVER).build().unwrap();
    let after_a_large_one = |_| {
        drop(grown_to(&pool, 60 * KIB));
        grown_to(&pool, 2 * KIB).0
    };
    let kept: Vec<_> = (0..600).map(after_a_large_one).collect();
    let held: usize = kept.iter().map(block_size).sum();
    assert!(held <= kept.len() * 3 * KIB, "{held}");
}
