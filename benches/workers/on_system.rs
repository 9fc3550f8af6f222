//! The contenders that run on the system allocator.

mod suite;

suite::contenders! {
    pooled: pooled_bytes::PooledByteBuf,
    bytes: bytes::BytesMut,
    #[cfg(bench_rivals)]
    ntex: ntex_bytes::BytesMut,
}
