//! `BytesMut` on jemalloc. Needs `--cfg bench_rivals`, which `cargo bench` passes.

mod suite;

#[global_allocator]
static ALLOCATOR: tikv_jemallocator::Jemalloc = tikv_jemallocator::Jemalloc;

suite::contenders! {
    bytes: bytes::BytesMut,
}
