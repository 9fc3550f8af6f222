//! Frames whose header gives their length.
//!
//! By default the header is a big-endian `u32` that counts the bytes after it. A [`Builder`]
//! describes other layouts. To decode, the codec
//!
//! 1. reads a number `n` from the [`length_field_length`](Builder::length_field_length) bytes at
//!    [`length_field_offset`](Builder::length_field_offset),
//! 2. refuses it if it is over [`max_frame_length`](Builder::max_frame_length),
//! 3. drops [`num_skip`](Builder::num_skip) bytes, by default up to the end of the length field,
//! 4. yields the next `n` + [`length_adjustment`](Builder::length_adjustment) bytes.
//!
//! To encode, it writes the item's length minus the adjustment, and then the item.
//!
//! ```
//! use pooled_bytes::codec::{Decoder, LengthDelimitedCodec};
//! use pooled_bytes::PooledByteBuf;
//!
//! // PostgreSQL: a tag, then a length that counts itself. Keep the whole message.
//! let mut messages = LengthDelimitedCodec::builder()
//!     .length_field_offset(1)
//!     .length_adjustment(1)
//!     .num_skip(0)
//!     .new_codec();
//! let mut wire = PooledByteBuf::from(&b"Z\0\0\0\x05Inext"[..]);
//! assert_eq!(messages.decode(&mut wire)?.unwrap(), b"Z\0\0\0\x05I"[..]);
//! # Ok::<(), std::io::Error>(())
//! ```

mod builder;

use std::{fmt, io};

use bytes::{Buf, Bytes};

pub use builder::Builder;

use super::{padded_head, reserve_frame};
use crate::codec::traits::CrateOnly;
use crate::codec::{Decoder, Encoder, WriteQueue};
use crate::{CompositeByteBuf, Payload, PooledByteBuf, PooledBytes};

/// Frames whose header gives their length, as the [module's page](self) describes.
///
/// A header commits no memory: the read buffer grows only as the frame's bytes arrive.
#[derive(Clone, Debug)]
pub struct LengthDelimitedCodec {
    layout: Builder,
    /// The length of a frame whose header has been consumed.
    awaited: Option<usize>,
}

/// Inside the `io::Error` for a frame that is over the maximum length.
#[derive(Debug)]
#[non_exhaustive]
pub struct LengthDelimitedCodecError;

impl LengthDelimitedCodec {
    /// A big-endian `u32` before each frame, and frames of up to 8 MiB.
    pub fn new() -> Self {
        Builder::new().new_codec()
    }

    /// Starts describing another layout.
    pub fn builder() -> Builder {
        Builder::new()
    }

    /// The longest frame that is decoded or encoded.
    pub fn max_frame_length(&self) -> usize {
        self.layout.max_frame_length
    }

    /// Changes the maximum, from the next header on. It is lowered to what the length field can
    /// express.
    pub fn set_max_frame_length(&mut self, val: usize) {
        let layout = &mut self.layout;
        let field_max = u64::MAX >> (64 - 8 * layout.field_length);
        let expressible = field_max.saturating_add_signed(layout.adjustment as i64);
        layout.max_frame_length = val.min(usize::try_from(expressible).unwrap_or(usize::MAX));
    }

    /// Consumes a whole header, if there is one, and returns the length of its frame.
    #[inline]
    fn take_header(&self, src: &mut PooledByteBuf) -> io::Result<Option<usize>> {
        let layout = &self.layout;
        let field_end = layout.field_offset.saturating_add(layout.field_length);
        let skip = layout.skip.unwrap_or(field_end);
        if src.len() < field_end.max(skip) {
            return Ok(None);
        }
        let stated = self.read_field(&src[layout.field_offset..]);
        if stated > layout.max_frame_length as u64 {
            return Err(too_big(io::ErrorKind::InvalidData));
        }
        let len = (stated as usize)
            .checked_add_signed(layout.adjustment)
            .ok_or_else(adjustment_overflow)?;
        src.advance(skip);
        Ok(Some(len))
    }

    /// Loads eight bytes and shifts the surplus out, which beats a copy of variable length.
    #[inline]
    fn read_field(&self, bytes: &[u8]) -> u64 {
        let word = padded_head(bytes);
        let surplus = 64 - 8 * self.layout.field_length;
        if self.layout.big_endian {
            u64::from_be_bytes(word) >> surplus
        } else {
            u64::from_le_bytes(word) << surplus >> surplus
        }
    }

    /// Appends the header of a frame of `len` bytes, and leaves room for `room` bytes after it.
    /// After an error `dst` is unchanged.
    #[inline(always)]
    fn put_header(&self, len: usize, room: usize, dst: &mut PooledByteBuf) -> io::Result<()> {
        let layout = &self.layout;
        if len > layout.max_frame_length {
            return Err(too_big(io::ErrorKind::InvalidInput));
        }
        let stated = u64::try_from(len as i128 - layout.adjustment as i128)
            .map_err(|_| adjustment_overflow())?;
        let word = if layout.big_endian {
            (stated << (64 - 8 * layout.field_length)).to_be_bytes()
        } else {
            stated.to_le_bytes()
        };
        // As in `read_field`, a whole word is quicker than part of one.
        let field_end = dst.len() + layout.field_length;
        reserve_frame(dst, word.len().max(layout.field_length + room))?;
        dst.extend_from_slice(&word);
        dst.truncate(field_end);
        Ok(())
    }

    #[inline]
    fn copy_frame(&self, data: impl Payload, dst: &mut PooledByteBuf) -> io::Result<()> {
        self.put_header(data.remaining(), data.remaining(), dst)?;
        data.copy_into(dst);
        Ok(())
    }
}

impl Default for LengthDelimitedCodec {
    fn default() -> Self {
        Self::new()
    }
}

impl Decoder for LengthDelimitedCodec {
    type Item = PooledByteBuf;
    type Error = io::Error;

    #[inline]
    fn decode(&mut self, src: &mut PooledByteBuf) -> io::Result<Option<PooledByteBuf>> {
        let awaited = match self.awaited.take() {
            None => self.take_header(src)?,
            known => known,
        };
        match awaited {
            Some(len) if len <= src.len() => Ok(Some(src.split_to(len))),
            _ => {
                self.awaited = awaited;
                Ok(None)
            }
        }
    }

    #[inline]
    fn awaited_len(&self, _: CrateOnly) -> usize {
        self.awaited.unwrap_or(0)
    }
}

// This must stay the only impl for a reference, or `send(data.as_ref())` no longer infers its type.
impl Encoder<&[u8]> for LengthDelimitedCodec {
    type Error = io::Error;

    #[inline]
    fn encode(&mut self, data: &[u8], dst: &mut PooledByteBuf) -> io::Result<()> {
        self.put_header(data.len(), data.len(), dst)?;
        dst.extend_from_slice(data);
        Ok(())
    }
}

macro_rules! encode_payloads {
    ($($item:ty),*) => {$(
        impl Encoder<$item> for LengthDelimitedCodec {
            type Error = io::Error;

            #[inline]
            fn encode(&mut self, data: $item, dst: &mut PooledByteBuf) -> io::Result<()> {
                self.copy_frame(data, dst)
            }

            #[inline]
            fn encode_vectored(&mut self, data: $item, dst: &mut WriteQueue) -> io::Result<()> {
                if data.len() < WriteQueue::LINK_FROM {
                    return self.copy_frame(data, dst.buffer_mut());
                }
                self.put_header(data.len(), 0, dst.buffer_mut())?;
                dst.push(data);
                Ok(())
            }
        }
    )*};
}

encode_payloads!(Bytes, PooledBytes, PooledByteBuf, CompositeByteBuf);

#[cold]
fn too_big(kind: io::ErrorKind) -> io::Error {
    io::Error::new(kind, LengthDelimitedCodecError)
}

#[cold]
fn adjustment_overflow() -> io::Error {
    io::Error::new(
        io::ErrorKind::InvalidInput,
        "provided length would overflow after adjustment",
    )
}

impl fmt::Display for LengthDelimitedCodecError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("frame size too big")
    }
}

impl std::error::Error for LengthDelimitedCodecError {}
