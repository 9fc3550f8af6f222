//! One run of bytes in a composite.

#![forbid(unsafe_code)]

use bytes::{Buf, Bytes};

use crate::buffer::{PooledByteBuf, PooledBytes};

/// Each kind is kept as it came, because converting one to another would allocate.
pub(super) enum Piece {
    Mutable(PooledByteBuf),
    Shared(PooledBytes),
    Foreign(Bytes),
}

impl Piece {
    #[inline]
    pub(super) fn bytes(&self) -> &[u8] {
        match self {
            Self::Mutable(bytes) => bytes,
            Self::Shared(bytes) => bytes,
            Self::Foreign(bytes) => bytes,
        }
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.bytes().len()
    }

    #[inline]
    pub(super) fn advance(&mut self, count: usize) {
        match self {
            Self::Mutable(bytes) => bytes.advance(count),
            Self::Shared(bytes) => bytes.advance(count),
            Self::Foreign(bytes) => bytes.advance(count),
        }
    }

    pub(super) fn split_to(&mut self, at: usize) -> Self {
        match self {
            Self::Mutable(bytes) => Self::Mutable(bytes.split_to(at)),
            Self::Shared(bytes) => Self::Shared(bytes.split_to(at)),
            Self::Foreign(bytes) => Self::Foreign(bytes.split_to(at)),
        }
    }

    pub(super) fn into_bytes(self) -> Bytes {
        match self {
            Self::Mutable(bytes) => bytes.into(),
            Self::Shared(bytes) => bytes.into(),
            Self::Foreign(bytes) => bytes,
        }
    }
}
