//! The trait that turns items into bytes.

use std::io;

use crate::codec::WriteQueue;
use crate::PooledByteBuf;

/// Turns items into the bytes that a [`Framed`](crate::codec::Framed) or [`FramedWrite`](crate::codec::FramedWrite) sends.
pub trait Encoder<Item> {
    /// A failure of the transport, of the pool or of the format.
    type Error: From<io::Error>;

    /// Appends `item` to `dst`, which may still hold earlier frames.
    fn encode(&mut self, item: Item, dst: &mut PooledByteBuf) -> Result<(), Self::Error>;

    /// Takes the place of [`encode`](Self::encode) in a [`vectored`](crate::codec::Framed::vectored)
    /// sink, where a payload can be linked instead of copied. By default it calls `encode`.
    ///
    /// Both methods must produce the same bytes. An encoder that wraps another should pass this
    /// call on.
    ///
    /// ```
    /// use bytes::{BufMut, Bytes};
    /// use pooled_bytes::codec::{Encoder, WriteQueue};
    /// use pooled_bytes::PooledByteBuf;
    ///
    /// struct Counted;
    ///
    /// impl Encoder<Bytes> for Counted {
    ///     type Error = std::io::Error;
    ///
    ///     fn encode(&mut self, body: Bytes, dst: &mut PooledByteBuf) -> std::io::Result<()> {
    ///         dst.put_u64(body.len() as u64);
    ///         dst.put_slice(&body);
    ///         Ok(())
    ///     }
    ///
    ///     fn encode_vectored(&mut self, body: Bytes, dst: &mut WriteQueue) -> std::io::Result<()> {
    ///         dst.buffer_mut().put_u64(body.len() as u64);
    ///         dst.push(body);
    ///         Ok(())
    ///     }
    /// }
    /// ```
    #[inline]
    fn encode_vectored(&mut self, item: Item, dst: &mut WriteQueue) -> Result<(), Self::Error> {
        self.encode(item, dst.buffer_mut())
    }
}
