//! What the kernel says is resident agrees with what the pool promises.

use std::ops::Range;
use std::time::{Duration, Instant};

use bytes::BufMut;
use pooled_bytes::{Backing, Pool, PooledByteBuf};

use crate::release::trickle_until;
use crate::support::{exhaust, limited, presets, system_page, CHUNK, KIB, MIB, NEVER};

/// What one touched byte can cost where transparent huge pages are always on.
const HUGE_PAGE: usize = 2 * MIB;

/// The addresses of the chunk that holds `buf`.
fn chunk_of(buf: &PooledByteBuf) -> Range<usize> {
    let base = buf.as_ptr() as usize - buf.allocation().unwrap().offset();
    base..base + CHUNK
}

fn resident_bytes(range: Range<usize>) -> usize {
    let mut pages = vec![0; range.len().div_ceil(system_page())];
    // SAFETY: `mincore` only writes to `pages`, which has a byte for each page of the range.
    let status = unsafe { libc::mincore(range.start as *mut _, range.len(), pages.as_mut_ptr()) };
    assert_eq!(status, 0, "{}", std::io::Error::last_os_error());
    pages.iter().filter(|&&page| page & 1 == 1).count() * system_page()
}

fn faults_of_this_thread() -> libc::c_long {
    // SAFETY: all zeros is a valid `rusage`, and `getrusage` writes only to it.
    unsafe {
        let mut usage: libc::rusage = std::mem::zeroed();
        assert_eq!(libc::getrusage(libc::RUSAGE_THREAD, &mut usage), 0);
        usage.ru_minflt
    }
}

fn touched(mut buf: PooledByteBuf) -> PooledByteBuf {
    buf.put_bytes(1, buf.capacity());
    buf
}

/// Writes to a whole chunk, and keeps only its first megabyte.
fn partly_used_chunk(pool: &Pool) -> PooledByteBuf {
    let mut all: Vec<_> = (0..16).map(|_| touched(pool.alloc(MIB))).collect();
    assert_eq!(resident_bytes(chunk_of(&all[0])), CHUNK);
    all.swap_remove(0)
}

#[test]
fn untouched_pages_are_not_resident() {
    for builder in presets() {
        let pool = builder.build().unwrap();
        let small = touched(pool.alloc(100));
        let _unwritten = pool.alloc(8 * MIB);
        assert!((1..=HUGE_PAGE).contains(&resident_bytes(chunk_of(&small))));

        let huge = pool.alloc(2 * CHUNK);
        let start = huge.as_ptr() as usize;
        assert!(resident_bytes(start..start + 2 * CHUNK) <= HUGE_PAGE);
    }
}

#[test]
fn trim_returns_the_free_pages_of_a_partly_used_chunk_to_the_kernel() {
    for backing in [Backing::Mapped, Backing::Heap] {
        let pool = Pool::builder()
            .backing(backing)
            .release_delay(NEVER)
            .build()
            .unwrap();
        let kept = partly_used_chunk(&pool);
        pool.trim();
        assert_eq!(resident_bytes(chunk_of(&kept)), MIB, "{backing:?}");
        assert!(kept == vec![1; MIB]);
    }
}

#[test]
fn ordinary_calls_return_the_free_pages_of_a_partly_used_chunk_to_the_kernel() {
    let pool = Pool::new();
    let kept = partly_used_chunk(&pool);
    trickle_until(&pool, "the pages are gone", || {
        resident_bytes(chunk_of(&kept)) <= MIB + 64 * KIB
    });
}

#[test]
fn a_limit_bounds_resident_pages_as_sizes_come_and_go() {
    let pool = limited(4 * MIB);
    let pin = touched(pool.alloc(64));
    let mut survivors = Vec::new();
    for size in [8 * KIB, 40 * KIB, 640, 320 * KIB, 5 * KIB, MIB] {
        let round: Vec<_> = exhaust(&pool, size).into_iter().map(touched).collect();
        assert!(
            resident_bytes(chunk_of(&pin)) <= 4 * MIB,
            "with buffers of {size}"
        );
        survivors.extend(round.into_iter().last());
    }
    assert_eq!(survivors.len(), 6);
}

#[test]
#[cfg_attr(asan, ignore = "poisoning faults in the sanitizer's shadow pages")]
fn steady_bursts_take_no_page_faults() {
    const DELAY: Duration = Duration::from_millis(150);
    let pool = Pool::builder().release_delay(DELAY).build().unwrap();
    let burst = || {
        let (start, before) = (Instant::now(), faults_of_this_thread());
        drop(
            [MIB, 256 * KIB, 4 * MIB, 3 * MIB, 8 * MIB, 6 * MIB]
                .map(|size| touched(pool.alloc(size))),
        );
        (start, faults_of_this_thread() - before)
    };
    let (_, cold_faults) = burst();
    assert!(cold_faults > 0);

    // A thread that was kept off the processor for a whole delay may rightly fault again, so the
    // count starts over after such a pause.
    let (mut previous, mut steady_since, mut faults) = (burst().0, Instant::now(), 0);
    crate::support::eventually("the bursts have run steadily for three delays", || {
        let (start, new_faults) = burst();
        faults += new_faults;
        if previous.elapsed() >= DELAY {
            (steady_since, faults) = (Instant::now(), 0);
        }
        previous = start;
        steady_since.elapsed() > 3 * DELAY
    });
    assert!(
        faults <= cold_faults / 20,
        "{faults} faults; the first burst took {cold_faults}"
    );
}

#[test]
#[cfg_attr(asan, ignore = "AddressSanitizer makes mlock do nothing")]
fn pages_that_cannot_be_released_do_not_keep_the_pool_closed() {
    let pool = limited(32 * KIB);
    let _keeps_the_chunk = pool.alloc(16);
    let overrun = pool.alloc(32 * KIB);
    // SAFETY: locking pages changes no contents.
    assert_eq!(unsafe { libc::mlock(overrun.as_ptr().cast(), 32 * KIB) }, 0);
    drop(overrun);
    assert!(pool.try_alloc(16).is_ok());
    assert!(pool.metrics().reserved_bytes() > 32 * KIB);
}
