//! The trait that turns items into bytes.

use std::io;

use crate::PooledByteBuf;

/// Turns items into the bytes that a [`Framed`](crate::codec::Framed) or [`FramedWrite`](crate::codec::FramedWrite) sends.
pub trait Encoder<Item> {
    /// A failure of the transport, of the pool or of the format.
    type Error: From<io::Error>;

    /// Appends `item` to `dst`, which may still hold earlier frames.
    fn encode(&mut self, item: Item, dst: &mut PooledByteBuf) -> Result<(), Self::Error>;
}
