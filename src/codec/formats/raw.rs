//! Bytes with no framing.

use std::io;

use bytes::Bytes;

use super::append;
use crate::codec::{Decoder, Encoder};
use crate::PooledByteBuf;

/// No framing: yields whatever each read brought, and writes items as they are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BytesCodec(());

impl BytesCodec {
    /// Creates the codec, which has no settings.
    pub fn new() -> Self {
        Self(())
    }
}

impl Decoder for BytesCodec {
    type Item = PooledByteBuf;
    type Error = io::Error;

    #[inline]
    fn decode(&mut self, src: &mut PooledByteBuf) -> io::Result<Option<PooledByteBuf>> {
        Ok((!src.is_empty()).then(|| src.split()))
    }
}

impl Encoder<Bytes> for BytesCodec {
    type Error = io::Error;

    #[inline]
    fn encode(&mut self, data: Bytes, dst: &mut PooledByteBuf) -> io::Result<()> {
        append(dst, [&data])
    }
}

impl Encoder<PooledByteBuf> for BytesCodec {
    type Error = io::Error;

    #[inline]
    fn encode(&mut self, data: PooledByteBuf, dst: &mut PooledByteBuf) -> io::Result<()> {
        append(dst, [&data])
    }
}
