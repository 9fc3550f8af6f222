//! Bytes with no framing.

use std::io;

use bytes::Bytes;

use super::append_payload;
use crate::codec::{Decoder, Encoder, WriteQueue};
use crate::{CompositeByteBuf, PooledByteBuf, PooledBytes};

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

macro_rules! encode_payloads {
    ($($item:ty),*) => {$(
        impl Encoder<$item> for BytesCodec {
            type Error = io::Error;

            #[inline]
            fn encode(&mut self, data: $item, dst: &mut PooledByteBuf) -> io::Result<()> {
                append_payload(dst, data, &[])
            }

            #[inline]
            fn encode_vectored(&mut self, data: $item, dst: &mut WriteQueue) -> io::Result<()> {
                if data.len() < WriteQueue::LINK_FROM {
                    return self.encode(data, dst.buffer_mut());
                }
                dst.push(data);
                Ok(())
            }
        }
    )*};
}

encode_payloads!(Bytes, PooledBytes, PooledByteBuf, CompositeByteBuf);
