//! Chunks that end at any byte of a set.

use bytes::{Buf, Bytes};

use super::delimited_error;
use super::scanner::{Scan, Scanner};
use super::text::Text;
use crate::codec::{Decoder, Encoder, WriteQueue};
use crate::PooledByteBuf;

/// Chunks that end at any one of a set of bytes.
///
/// The default decodes at `,`, `;`, `\n` and `\r`, and encodes with `,`. It sends the same
/// items as a [`LinesCodec`](crate::codec::LinesCodec): text, and pooled buffers.
///
/// ```
/// use pooled_bytes::codec::{AnyDelimiterCodec, Decoder};
/// use pooled_bytes::PooledByteBuf;
///
/// let mut fields = AnyDelimiterCodec::new(b"=&".to_vec(), b"&".to_vec());
/// let mut query = PooledByteBuf::from("page=2");
/// assert_eq!(fields.decode(&mut query)?.unwrap(), "page");
/// assert_eq!(fields.decode_eof(&mut query)?.unwrap(), "2");
/// # Ok::<(), pooled_bytes::codec::AnyDelimiterCodecError>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct AnyDelimiterCodec {
    scanner: Scanner,
    delimiters: Delimiters,
    terminator: Vec<u8>,
}

delimited_error! {
    /// Why an [`AnyDelimiterCodec`] failed.
    AnyDelimiterCodecError, MaxChunkLengthExceeded, "max chunk length exceeded"
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Delimiters {
    /// As many as memchr searches for at once. A smaller set repeats a byte.
    Few([u8; 3]),
    /// Whether each byte value is in the set.
    Table(Box<[bool; 256]>),
}

impl Delimiters {
    fn new(set: &[u8]) -> Self {
        match *set {
            [a] => Self::Few([a, a, a]),
            [a, b] => Self::Few([a, b, b]),
            [a, b, c] => Self::Few([a, b, c]),
            _ => Self::Table(Box::new(std::array::from_fn(|byte| {
                set.contains(&(byte as u8))
            }))),
        }
    }

    #[inline]
    fn find(&self, bytes: &[u8]) -> Option<usize> {
        match self {
            &Self::Few([a, b, c]) => memchr::memchr3(a, b, c, bytes),
            Self::Table(table) => bytes.iter().position(|&byte| table[usize::from(byte)]),
        }
    }
}

impl AnyDelimiterCodec {
    /// Decodes at any byte of `seek_delimiters`, and encodes with all of `sequence_writer` after
    /// each chunk. Chunks may have any length: with a peer that you do not trust, set a maximum.
    pub fn new(seek_delimiters: Vec<u8>, sequence_writer: Vec<u8>) -> Self {
        Self::new_with_max_length(seek_delimiters, sequence_writer, usize::MAX)
    }

    /// Like [`new`](Self::new), for chunks of up to `max_length` bytes.
    ///
    /// A longer chunk gives one error. Later calls drop the rest of it and go on with the next
    /// chunk.
    pub fn new_with_max_length(
        seek_delimiters: Vec<u8>,
        sequence_writer: Vec<u8>,
        max_length: usize,
    ) -> Self {
        Self {
            scanner: Scanner::new(max_length),
            delimiters: Delimiters::new(&seek_delimiters),
            terminator: sequence_writer,
        }
    }

    /// The longest chunk that decodes: `usize::MAX` if no maximum was set.
    pub fn max_length(&self) -> usize {
        self.scanner.max_length
    }
}

impl Default for AnyDelimiterCodec {
    fn default() -> Self {
        Self::new(b",;\n\r".to_vec(), b",".to_vec())
    }
}

impl Decoder for AnyDelimiterCodec {
    type Item = Bytes;
    type Error = AnyDelimiterCodecError;

    #[inline]
    fn decode(&mut self, src: &mut PooledByteBuf) -> Result<Option<Bytes>, Self::Error> {
        match self.scanner.scan(src, |bytes| self.delimiters.find(bytes)) {
            Scan::TooLong => Err(AnyDelimiterCodecError::MaxChunkLengthExceeded),
            Scan::Incomplete => Ok(None),
            Scan::Frame(len) => {
                let chunk = src.split_to(len).freeze();
                src.advance(1);
                Ok(Some(chunk))
            }
        }
    }

    fn decode_eof(&mut self, src: &mut PooledByteBuf) -> Result<Option<Bytes>, Self::Error> {
        let chunk = self.decode(src)?;
        Ok(chunk.or_else(|| (!src.is_empty()).then(|| self.scanner.take_rest(src).freeze())))
    }
}

impl<T: Text> Encoder<T> for AnyDelimiterCodec {
    type Error = AnyDelimiterCodecError;

    #[inline]
    fn encode(&mut self, chunk: T, dst: &mut PooledByteBuf) -> Result<(), Self::Error> {
        Ok(chunk.copy_to(dst, &self.terminator)?)
    }

    #[inline]
    fn encode_vectored(&mut self, chunk: T, dst: &mut WriteQueue) -> Result<(), Self::Error> {
        Ok(chunk.link_to(dst, &self.terminator)?)
    }
}
