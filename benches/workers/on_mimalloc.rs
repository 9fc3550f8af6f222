//! `BytesMut` on mimalloc. Needs `--cfg bench_rivals`, which `cargo bench` passes.

mod suite;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

suite::contenders! {
    bytes: bytes::BytesMut,
}
