//! What the workloads need of a buffer. Every method is the type's own call, inlined away.

use std::hint::black_box;
use std::ops::Deref;

use bytes::{Bytes, BytesMut};
use pooled_bytes::{PooledByteBuf, PooledBytes};

pub trait Buffer: Deref<Target = [u8]> + Send + Sized + 'static {
    type Piece: Deref<Target = [u8]>;
    /// The type's usual immutable view.
    type Frozen: Deref<Target = [u8]>;
    /// The type's cheapest immutable view.
    type Shared: Deref<Target = [u8]>;

    fn new() -> Self;
    fn with_capacity(capacity: usize) -> Self;
    fn capacity(&self) -> usize;
    fn clear(&mut self);
    fn reserve(&mut self, additional: usize);
    fn resize(&mut self, len: usize, byte: u8);
    fn extend_from_slice(&mut self, bytes: &[u8]);
    fn put_u32(&mut self, value: u32);
    fn put_u64(&mut self, value: u64);
    fn split_to(&mut self, at: usize) -> Self::Piece;
    fn split_frozen(&mut self, at: usize) -> Self::Frozen;
    fn split_shared(&mut self, at: usize) -> Self::Shared;

    /// A buffer of `capacity` that holds the eight bytes of `tag`.
    #[inline(always)]
    fn tagged(capacity: usize, tag: u64) -> Self {
        let mut buffer = Self::with_capacity(black_box(capacity));
        buffer.put_u64(tag);
        buffer
    }

    fn tag(&self) -> u64 {
        u64::from_be_bytes(self[..].try_into().expect("a tag is eight bytes"))
    }

    /// A buffer with every page written, each byte derived from `len`.
    fn filled(len: usize) -> Self {
        let mut buffer = Self::with_capacity(black_box(len));
        buffer.fill_to(len);
        black_box(buffer)
    }

    fn fill_to(&mut self, len: usize) {
        self.resize(len, fill_byte(len));
    }

    fn check_filled(&self) {
        let byte = fill_byte(self.len());
        assert_eq!([self[0], self[self.len() - 1]], [byte; 2]);
    }
}

/// Never zero, which fresh pages hold anyway.
fn fill_byte(len: usize) -> u8 {
    len as u8 | 1
}

macro_rules! implement {
    (
        $buffer:ty: $buf_mut:path,
        piece: $piece:ty,
        frozen: $frozen:ty = $freeze:path,
        shared: $shared:ty = $share:path,
    ) => {
        impl Buffer for $buffer {
            type Piece = $piece;
            type Frozen = $frozen;
            type Shared = $shared;

            #[inline(always)]
            fn new() -> Self {
                <$buffer>::new()
            }
            #[inline(always)]
            fn with_capacity(capacity: usize) -> Self {
                <$buffer>::with_capacity(capacity)
            }
            #[inline(always)]
            fn capacity(&self) -> usize {
                <$buffer>::capacity(self)
            }
            #[inline(always)]
            fn clear(&mut self) {
                <$buffer>::clear(self);
            }
            #[inline(always)]
            fn reserve(&mut self, additional: usize) {
                <$buffer>::reserve(self, additional);
            }
            #[inline(always)]
            fn resize(&mut self, len: usize, byte: u8) {
                <$buffer>::resize(self, len, byte);
            }
            #[inline(always)]
            fn extend_from_slice(&mut self, bytes: &[u8]) {
                <$buffer>::extend_from_slice(self, bytes);
            }
            #[inline(always)]
            fn put_u32(&mut self, value: u32) {
                <Self as $buf_mut>::put_u32(self, value);
            }
            #[inline(always)]
            fn put_u64(&mut self, value: u64) {
                <Self as $buf_mut>::put_u64(self, value);
            }
            #[inline(always)]
            fn split_to(&mut self, at: usize) -> $piece {
                <$buffer>::split_to(self, at)
            }
            #[inline(always)]
            fn split_frozen(&mut self, at: usize) -> $frozen {
                $freeze(<$buffer>::split_to(self, at))
            }
            #[inline(always)]
            fn split_shared(&mut self, at: usize) -> $shared {
                $share(<$buffer>::split_to(self, at))
            }
        }
    };
}

implement! {
    PooledByteBuf: bytes::BufMut,
    piece: PooledByteBuf,
    frozen: Bytes = PooledByteBuf::freeze,
    shared: PooledBytes = PooledByteBuf::share,
}

implement! {
    BytesMut: bytes::BufMut,
    piece: BytesMut,
    frozen: Bytes = BytesMut::freeze,
    shared: Bytes = BytesMut::freeze,
}

// Its `split_to` already gives an immutable view.
#[cfg(bench_rivals)]
implement! {
    ntex_bytes::BytesMut: ntex_bytes::BufMut,
    piece: ntex_bytes::Bytes,
    frozen: ntex_bytes::Bytes = std::convert::identity,
    shared: ntex_bytes::Bytes = std::convert::identity,
}
