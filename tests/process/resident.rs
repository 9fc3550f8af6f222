//! Resident memory, as the kernel counts it, with default settings.

use bytes::BufMut;
use pooled_bytes::{Pool, PooledByteBuf};

use crate::fresh::*;
use crate::support::random::{seeded, Draw};
use crate::support::threads::Worker;
use crate::support::{eventually, limited, system_page, KIB, MIB};

/// Measures from now.
fn growth() -> impl Fn() -> usize {
    let before = resident();
    move || resident().saturating_sub(before)
}

fn park_64_threads_after_a_burst() -> Vec<Worker> {
    let burst = |seed| {
        let worker = Worker::spawn();
        worker.run(&(), move |()| {
            let mut rng = seeded(seed);
            let fill = |_| filled(Pool::global(), KIB + rng.below(511 * KIB));
            drop((0..200).map(fill).collect::<Vec<_>>());
        });
        worker
    };
    (0..64).map(burst).collect()
}

#[test]
fn parked_threads_give_their_memory_back_in_time_or_at_a_trim() {
    in_fresh_process(|| {
        let growth = growth();
        let parked = park_64_threads_after_a_burst();
        assert!(growth() > 32 * MIB);
        eventually("the memory is back", || growth() <= 8 * MIB);

        for worker in &parked {
            worker.run(&(), |()| fill_and_drop(Pool::global(), 8, 256 * KIB));
        }
        Pool::global().trim();
        assert!(growth() <= 8 * MIB, "{}", growth());
    });
}

#[test]
fn a_silent_process_gives_its_memory_back() {
    in_fresh_process(|| {
        let growth = growth();
        for size in [512, 64 * KIB, 64 * MIB] {
            fill_and_drop(Pool::global(), 256 * MIB / size, size);
            eventually("the memory is back", || growth() <= 8 * MIB);
        }
    });
}

#[test]
fn a_buffer_that_grows_large_is_resident_about_once() {
    in_fresh_process(|| {
        let (piece, mut buf) = (vec![7; 64 * KIB], PooledByteBuf::new());
        let before = peak_resident();
        for len in [40 * MIB, 150 * MIB, 600 * MIB] {
            while buf.len() < len {
                buf.put_slice(&piece);
            }
            let peak = peak_resident() - before;
            assert!(peak <= len + len / 10, "{peak} for {len}");
        }
        assert!(buf.chunks(piece.len()).all(|it| it == piece));
        assert_eq!(Pool::global().metrics().huge_created(), 1);
    });
}

#[test]
fn zeroed_leaves_fresh_pages_alone() {
    in_fresh_process(|| {
        let growth = growth();
        for size in [256 * MIB, 256 * MIB, 4 * MIB, 128 * KIB] {
            let bufs: Vec<_> = (0..256 * MIB / size)
                .map(|_| PooledByteBuf::zeroed(size))
                .collect();
            assert!(bufs
                .iter()
                .all(|buf| buf.len() == size && buf[size / 2] == 0));
            assert!(growth() <= 4 * MIB, "{} with buffers of {size}", growth());
            drop(bufs);
            if size < 256 * MIB {
                Pool::global().trim();
            }
        }
    });
}

#[test]
fn zeroed_gives_zeroes_on_pages_that_were_written_released_or_both() {
    in_fresh_process(|| {
        let (mut rng, mut live) = (seeded(9), Vec::new());
        let zeroes = vec![0; 20 * MIB];
        for _ in 0..1500 {
            let most = [64 * KIB, 2 * MIB, 20 * MIB][rng.size_up_to(64).ilog2() as usize / 3];
            let mut buf = PooledByteBuf::zeroed(rng.size_up_to(most));
            assert!(buf == zeroes[..buf.len()]);
            let capacity = buf.capacity();
            buf.clear();
            buf.resize(capacity + rng.below(2) * rng.below(capacity), 0xff);
            live.push(buf);
            if live.len() > 20 {
                live.swap_remove(rng.below(20));
            }
            if rng.below(40) == 0 {
                Pool::global().trim();
            }
        }
    });
}

#[test]
fn sparse_buffers_stay_sparse_however_often_their_pages_are_reused() {
    in_fresh_process(|| {
        let growth = growth();
        let sparse = |_| {
            let mut buf = PooledByteBuf::with_capacity(2 * MIB);
            buf.put_bytes(1, 64);
            buf
        };
        for _ in 0..20 {
            let _bufs: Vec<_> = (0..1000).map(sparse).collect();
            // The background thread looks for huge pages to make meanwhile.
            std::thread::sleep(std::time::Duration::from_millis(10));
            assert!(growth() <= 1000 * system_page() + 3 * MIB, "{}", growth());
        }
    });
}

#[test]
fn a_limit_bounds_resident_memory_for_the_smallest_buffers_too() {
    in_fresh_process(|| {
        const LIMIT: usize = 32 * MIB;
        // The program's own handles are not the pool's memory.
        let mut bufs: Vec<_> = (0..LIMIT / 64).map(|_| PooledByteBuf::new()).collect();
        let growth = growth();
        for size in [MIB, 8 * KIB, 512, 128, 48, 16] {
            bufs.clear();
            let pool = limited(LIMIT);
            while let Ok(mut buf) = pool.try_alloc(size) {
                buf.put_bytes(1, size);
                bufs.push(buf);
            }
            assert!(growth() <= LIMIT + LIMIT / 4, "{} with {size}", growth());
            let cost = if size < 512 { size + 48 } else { size };
            assert!(bufs.len() >= LIMIT / cost, "{} of {size}", bufs.len());
        }
    });
}

#[test]
fn a_pool_that_has_served_one_small_buffer_is_small() {
    in_fresh_process(|| {
        let growth = growth();
        let serve = |_| {
            let pool = Pool::builder().arenas(64).build().unwrap();
            fill_and_drop(&pool, 1, 100);
            pool
        };
        let pools: Vec<_> = (0..2000).map(serve).collect();
        let each = growth() / pools.len();
        println!("{each} bytes for each pool");
        assert!(each <= 24 * KIB + system_page(), "{each}");
    });
}
