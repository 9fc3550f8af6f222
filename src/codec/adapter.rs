//! Runs codecs that were written for `BytesMut`.

use bytes::{Buf, BytesMut};
use tokio_util::codec as foreign;

use super::formats::{append, padded_head};
use super::traits::CrateOnly;
use super::{Decoder, Encoder};
use crate::PooledByteBuf;

/// An unfinished frame up to this long is copied anew at each read, so that no copy is kept.
const RECOPY_MAX: usize = 1024;

/// Runs any [`tokio_util::codec::Decoder`] or [`tokio_util::codec::Encoder`] in this crate's
/// streams.
///
/// The codec works on a `BytesMut`, so each byte is copied once in each direction, and decoded
/// frames live on the heap, outside the pool. An idle connection still holds nothing.
///
/// ```
/// use futures_util::StreamExt;
/// use pooled_bytes::codec::{Adapter, FramedRead};
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() {
/// let theirs = tokio_util::codec::LinesCodec::new();
/// let mut lines = FramedRead::new(&b"one\ntwo\n"[..], Adapter::new(theirs));
/// assert_eq!(lines.next().await.unwrap().unwrap(), "one");
/// # }
/// ```
///
/// Bytes that the codec has not consumed stay in the stream's read buffer, where they count toward
/// the pool's limit. You may remove bytes from it or append to it, but the codec may not see a
/// change made in place to bytes that it was already shown.
#[derive(Clone, Debug, Default)]
pub struct Adapter<C> {
    codec: C,
    mirror: Mirror,
    /// A guess at the next frame's length, which saves the encoder's buffer from growing in steps.
    last_encoded_len: usize,
}

impl<C> Adapter<C> {
    /// Wraps `codec`.
    pub fn new(codec: C) -> Self {
        Self {
            codec,
            mirror: Mirror::default(),
            last_encoded_len: 0,
        }
    }

    /// The wrapped codec.
    pub fn get_ref(&self) -> &C {
        &self.codec
    }

    /// The wrapped codec, to change.
    pub fn get_mut(&mut self) -> &mut C {
        &mut self.codec
    }

    /// Unwraps the codec.
    pub fn into_inner(self) -> C {
        self.codec
    }
}

impl<C: foreign::Decoder> Decoder for Adapter<C> {
    type Item = C::Item;
    type Error = C::Error;

    fn decode(&mut self, src: &mut PooledByteBuf) -> Result<Option<C::Item>, C::Error> {
        self.mirror.lend(src, |bytes| self.codec.decode(bytes))
    }

    fn decode_eof(&mut self, src: &mut PooledByteBuf) -> Result<Option<C::Item>, C::Error> {
        self.mirror.lend(src, |bytes| self.codec.decode_eof(bytes))
    }

    fn note_edits(&mut self, src: &[u8], _: CrateOnly) {
        // Once a read has made up the length, a removal can look like no change at all.
        if src.len() < self.mirror.bytes.len() {
            self.mirror.catch_up(src);
            self.mirror.remember(src);
        }
    }
}

impl<I, C: foreign::Encoder<I>> Encoder<I> for Adapter<C> {
    type Error = C::Error;

    fn encode(&mut self, item: I, dst: &mut PooledByteBuf) -> Result<(), C::Error> {
        let mut encoded = BytesMut::with_capacity(self.last_encoded_len);
        let outcome = self.codec.encode(item, &mut encoded);
        self.last_encoded_len = encoded.len();
        append(dst, [&encoded])?;
        outcome
    }
}

/// A `BytesMut` that follows the read buffer from call to call, so that only new bytes are copied.
#[derive(Clone, Debug, Default)]
struct Mirror {
    bytes: BytesMut,
    /// Where the read buffer ended after the last call, and how it began.
    source_end: usize,
    source_head: [u8; 16],
}

impl Mirror {
    #[inline]
    fn lend<T, E: From<std::io::Error>>(
        &mut self,
        src: &mut PooledByteBuf,
        decode: impl FnOnce(&mut BytesMut) -> Result<Option<T>, E>,
    ) -> Result<Option<T>, E> {
        if end_of(src) != self.source_end || src.len() != self.bytes.len() {
            self.catch_up(src);
        }
        let end_before = end_of(&self.bytes);
        let outcome = decode(&mut self.bytes);

        let left = self.bytes.len();
        let keep = match outcome {
            Ok(Some(_)) => left > 0,
            Ok(None) => left > RECOPY_MAX,
            Err(_) => false,
        };
        if keep && end_of(&self.bytes) == end_before && left <= src.len() {
            src.advance(src.len() - left);
        } else {
            self.write_back(src)?;
            if !keep {
                self.bytes = BytesMut::new();
            }
        }
        self.remember(src);
        outcome
    }

    #[inline]
    fn remember(&mut self, src: &[u8]) {
        self.source_end = end_of(src);
        self.source_head = padded_head(src);
    }

    /// Repeats what has happened to `src` since the last call.
    fn catch_up(&mut self, src: &[u8]) {
        let known = self.bytes.len();
        if src.len() < known && end_of(src) == self.source_end {
            self.bytes.advance(known - src.len());
        } else if src.len() >= known && padded_head(&src[..known]) == self.source_head {
            self.bytes.extend_from_slice(&src[known..]);
        } else {
            self.bytes = BytesMut::from(src);
        }
    }

    /// Makes `src` equal to the mirror, which the codec was free to rewrite.
    fn write_back(&self, src: &mut PooledByteBuf) -> std::io::Result<()> {
        src.advance(src.len().saturating_sub(self.bytes.len()));
        let (overwritten, added) = self.bytes.split_at(src.len());
        src.copy_from_slice(overwritten);
        append(src, [added])
    }
}

#[inline]
fn end_of(bytes: &[u8]) -> usize {
    bytes.as_ptr_range().end as usize
}
