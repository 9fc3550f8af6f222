//! The buffers that a composite can link.

#![forbid(unsafe_code)]

use bytes::{Buf, Bytes};

use super::piece::Piece;
use super::CompositeByteBuf;
use crate::buffer::{PooledByteBuf, PooledBytes};

/// A buffer that can be linked without copying: a [`Bytes`], a [`PooledBytes`], a
/// [`PooledByteBuf`] or a [`CompositeByteBuf`].
///
/// Other crates cannot implement this. [`Bytes::from`] and [`Bytes::from_owner`] turn other owners
/// of bytes into a payload, also without copying.
///
/// ```
/// use bytes::{BufMut, Bytes};
/// use pooled_bytes::{CompositeByteBuf, Payload};
///
/// fn put_counted(message: &mut CompositeByteBuf, field: impl Payload) {
///     message.put_u64(field.remaining() as u64);
///     message.push(field);
/// }
///
/// let mut message = CompositeByteBuf::new();
/// put_counted(&mut message, Bytes::from(vec![0; 5000]));
/// assert_eq!(message.len(), 5008);
/// ```
pub trait Payload: Buf + Sealed {}

/// Cannot be named by other crates.
pub trait Sealed: Sized {
    #[doc(hidden)]
    fn link_to(self, target: Target<'_>);

    /// Like `BufMut::put`, with no loop for a single piece.
    #[doc(hidden)]
    fn copy_into(&self, dst: &mut PooledByteBuf);
}

/// A composite whose tail is empty. Other crates cannot make one, and so cannot call `link_to`.
pub struct Target<'a>(pub(super) &'a mut CompositeByteBuf);

macro_rules! single_piece {
    ($($buffer:ty => $variant:ident),*) => {$(
        impl Payload for $buffer {}

        impl Sealed for $buffer {
            #[inline]
            fn link_to(self, target: Target<'_>) {
                target.0.pieces.push_back(Piece::$variant(self));
            }

            #[inline]
            fn copy_into(&self, dst: &mut PooledByteBuf) {
                dst.extend_from_slice(self);
            }
        }
    )*};
}

single_piece!(Bytes => Foreign, PooledBytes => Shared, PooledByteBuf => Mutable);

impl Payload for CompositeByteBuf {}

impl Sealed for CompositeByteBuf {
    fn link_to(self, target: Target<'_>) {
        target.0.pieces.append(self.pieces);
        target.0.pieces.push_back(Piece::Mutable(self.tail));
    }

    fn copy_into(&self, dst: &mut PooledByteBuf) {
        self.chunks().for_each(|chunk| dst.extend_from_slice(chunk));
    }
}
