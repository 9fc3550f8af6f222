//! The trait that turns bytes into frames.

use std::io;

use tokio::io::{AsyncRead, AsyncWrite};

use crate::codec::Framed;
use crate::PooledByteBuf;

/// Cuts frames out of the bytes that a [`Framed`] or [`FramedRead`](crate::codec::FramedRead) has read.
///
/// ```
/// use bytes::Buf;
/// use pooled_bytes::{codec::Decoder, PooledByteBuf};
///
/// /// Frames with a length of one byte in front.
/// struct Short;
///
/// impl Decoder for Short {
///     type Item = PooledByteBuf;
///     type Error = std::io::Error;
///
///     fn decode(&mut self, src: &mut PooledByteBuf) -> std::io::Result<Option<PooledByteBuf>> {
///         match src.first().map(|&len| usize::from(len)) {
///             Some(len) if src.len() > len => {
///                 src.advance(1);
///                 Ok(Some(src.split_to(len)))
///             }
///             _ => Ok(None),
///         }
///     }
/// }
///
/// let mut wire = PooledByteBuf::from(&b"\x02hi\x05wor"[..]);
/// assert_eq!(Short.decode(&mut wire)?.unwrap(), "hi");
/// assert_eq!(Short.decode(&mut wire)?, None);
/// # Ok::<(), std::io::Error>(())
/// ```
pub trait Decoder {
    /// What one frame decodes to.
    type Item;

    /// What ends the stream: a failure of the transport, of the pool or of the format.
    type Error: From<io::Error>;

    /// Removes one frame from the front of `src`, or returns `None` to ask for more bytes.
    ///
    /// After each read, a stream calls this until it returns `None`, so `src` may be empty. What is
    /// left in `src` is there at the next call, at the same offsets but perhaps at another address.
    ///
    /// There is no need to `reserve` room for the rest of a frame, and it is better not to: the
    /// stream grows `src` as bytes come and can wait at the pool's limit, which `reserve` cannot.
    fn decode(&mut self, src: &mut PooledByteBuf) -> Result<Option<Self::Item>, Self::Error>;

    /// Takes the place of [`decode`](Self::decode) once the transport has reported its end.
    ///
    /// A stream calls this until it returns `None`, and then not again unless more bytes arrive. By
    /// default it decodes as usual, and fails if that leaves part of a frame behind.
    fn decode_eof(&mut self, buf: &mut PooledByteBuf) -> Result<Option<Self::Item>, Self::Error> {
        let frame = self.decode(buf)?;
        if frame.is_none() && !buf.is_empty() {
            return Err(io::Error::other("bytes remaining on stream").into());
        }
        Ok(frame)
    }

    /// Shorthand for [`Framed::new`].
    fn framed<T: AsyncRead + AsyncWrite + Sized>(self, io: T) -> Framed<T, Self>
    where
        Self: Sized,
    {
        Framed::new(io, self)
    }

    /// The length that the buffer must reach for the next frame, or 0 if that is unknown.
    #[doc(hidden)]
    fn awaited_len(&self, _: CrateOnly) -> usize {
        0
    }

    /// A guess at [`awaited_len`](Self::awaited_len), or 0. It may size reads and room, but a frame
    /// is never refused for it.
    #[doc(hidden)]
    fn expected_len(&self, _: CrateOnly) -> usize {
        0
    }

    /// Whether frames are always copies, so that none keeps the buffer's block in use.
    #[doc(hidden)]
    fn copies_frames(&self, _: CrateOnly) -> bool {
        false
    }

    /// Shows what the user has made of the buffer, before a read adds to it.
    #[doc(hidden)]
    fn note_edits(&mut self, _src: &[u8], _: CrateOnly) {}
}

/// Cannot be named by other crates, so they can neither call nor override a method that takes it.
#[derive(Debug)]
pub struct CrateOnly;
