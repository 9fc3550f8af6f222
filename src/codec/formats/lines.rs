//! Lines of text.

use std::io;

use bytes::Buf;

use super::delimited_error;
use super::scanner::{Scan, Scanner};
use super::text::Text;
use crate::codec::{Decoder, Encoder, WriteQueue};
use crate::PooledByteBuf;

/// Lines of UTF-8 text.
///
/// Decoding accepts `\n` and `\r\n`, leaves the ending out, and takes a last line that has none.
/// Encoding adds `\n` to anything that is `AsRef<str>`, or to a [`PooledByteBuf`], a
/// [`PooledBytes`](crate::PooledBytes) or a [`CompositeByteBuf`](crate::CompositeByteBuf). Only
/// those three can be [linked](crate::codec::Framed::vectored). They are not checked for UTF-8.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LinesCodec {
    scanner: Scanner,
}

delimited_error! {
    /// Why a [`LinesCodec`] failed.
    LinesCodecError, MaxLineLengthExceeded, "max line length exceeded"
}

impl LinesCodec {
    /// Accepts lines of any length. With a peer that you do not trust, set a maximum.
    pub fn new() -> Self {
        Self::new_with_max_length(usize::MAX)
    }

    /// Accepts up to `max_length` bytes before each `\n`.
    ///
    /// A longer line gives one error. Later calls drop the rest of it and go on with the next line.
    pub fn new_with_max_length(max_length: usize) -> Self {
        Self {
            scanner: Scanner::new(max_length),
        }
    }

    /// The longest line that decodes: `usize::MAX` if no maximum was set.
    pub fn max_length(&self) -> usize {
        self.scanner.max_length
    }
}

impl Default for LinesCodec {
    fn default() -> Self {
        Self::new()
    }
}

#[inline]
fn to_text(line: &[u8]) -> Result<Option<String>, LinesCodecError> {
    match std::str::from_utf8(line.strip_suffix(b"\r").unwrap_or(line)) {
        Ok(text) => Ok(Some(text.to_owned())),
        Err(_) => Err(not_utf8().into()),
    }
}

#[cold]
fn not_utf8() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "Unable to decode input as UTF8")
}

impl Decoder for LinesCodec {
    type Item = String;
    type Error = LinesCodecError;

    #[inline]
    fn decode(&mut self, src: &mut PooledByteBuf) -> Result<Option<String>, LinesCodecError> {
        match self.scanner.scan(src, |bytes| memchr::memchr(b'\n', bytes)) {
            Scan::Frame(len) => {
                let line = to_text(&src[..len]);
                src.advance(len + 1);
                line
            }
            Scan::Incomplete => Ok(None),
            Scan::TooLong => Err(LinesCodecError::MaxLineLengthExceeded),
        }
    }

    fn decode_eof(&mut self, src: &mut PooledByteBuf) -> Result<Option<String>, LinesCodecError> {
        match self.decode(src)? {
            None if !matches!(&src[..], b"" | b"\r") => to_text(&self.scanner.take_rest(src)),
            line => Ok(line),
        }
    }
}

impl<T: Text> Encoder<T> for LinesCodec {
    type Error = LinesCodecError;

    #[inline]
    fn encode(&mut self, line: T, dst: &mut PooledByteBuf) -> Result<(), LinesCodecError> {
        Ok(line.copy_to(dst, b"\n")?)
    }

    #[inline]
    fn encode_vectored(&mut self, line: T, dst: &mut WriteQueue) -> Result<(), LinesCodecError> {
        Ok(line.link_to(dst, b"\n")?)
    }
}
