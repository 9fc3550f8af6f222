//! Release where the system's pages are larger than the pool's. This is compiled into the library's
//! own tests, since only they can set the page size.

use std::time::Duration;

use crate::memory::system_page_size;
use crate::{Backing, Pool, PooledByteBuf};

const PAGE: usize = 8 << 10;
const CHUNK: usize = 16 << 20;

fn resident_bytes(start: *const u8) -> usize {
    // With room for an emulator that reports its host's smaller pages.
    let mut pages = vec![0; CHUNK / 4096];
    // SAFETY: `mincore` only writes to `pages`, which has a byte for each page of the range.
    let status = unsafe { libc::mincore(start as *mut _, CHUNK, pages.as_mut_ptr()) };
    assert_eq!(status, 0);
    let page = if pages[CHUNK / system_page_size()..].contains(&1) {
        4096
    } else {
        system_page_size()
    };
    pages.iter().filter(|&&page| page & 1 == 1).count() * page
}

fn pools() -> impl Iterator<Item = (Pool, usize)> {
    let sizes = [16 << 10, 64 << 10].map(|size: usize| size.max(system_page_size()));
    sizes.into_iter().flat_map(|system_page| {
        [Backing::Mapped, Backing::Heap].map(|backing| {
            let builder = Pool::builder().system_page(system_page).backing(backing);
            (
                builder.release_delay(Duration::MAX).build().unwrap(),
                system_page,
            )
        })
    })
}

fn filled(pool: &Pool, len: usize, byte: u8) -> PooledByteBuf {
    let mut buf = pool.alloc(len);
    buf.resize(len, byte);
    buf
}

#[test]
fn each_wholly_free_system_page_is_released_and_the_rest_are_counted() {
    const COUNT: usize = CHUNK / PAGE;
    for (pool, system_page) in pools() {
        let byte = |index: usize| index as u8 | 1;
        let mut bufs: Vec<_> = (0..COUNT)
            .map(|it| Some(filled(&pool, PAGE, byte(it))))
            .collect();
        let chunk = bufs[0].as_ref().unwrap().as_ptr();
        // An odd stride visits every page once, and page 0 last.
        let order: Vec<_> = (1..COUNT).map(|step| step * 773 % COUNT).collect();
        for eighth in order.chunks(COUNT / 8) {
            eighth.iter().for_each(|&index| bufs[index] = None);
            pool.trim();
            let groups = bufs.chunks(system_page / PAGE);
            let pinned = groups.filter(|it| it.iter().any(Option::is_some)).count() * system_page;
            assert_eq!(pool.usage().reserved_bytes(), pinned);
            assert_eq!(resident_bytes(chunk), pinned);
            for (index, buf) in bufs.iter().enumerate() {
                assert!(buf
                    .as_ref()
                    .is_none_or(|buf| *buf == [byte(index); PAGE][..]));
            }
        }
        drop(bufs);
        pool.trim();
        assert_eq!(pool.usage().reserved_bytes(), 0);
    }
}

#[test]
fn a_huge_block_that_ends_inside_a_system_page_is_released_in_full() {
    for (pool, _) in pools() {
        drop(filled(&pool, CHUNK + 3 * PAGE, 1));
        pool.trim();
        assert_eq!(
            (pool.usage().reserved_bytes(), pool.metrics().mapped_bytes()),
            (0, 0)
        );
    }
}
