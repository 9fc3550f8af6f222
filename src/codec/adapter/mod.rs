//! Runs codecs that were written for `BytesMut`.

mod mirror;

use tokio_util::codec as foreign;

use super::formats::append;
use super::traits::CrateOnly;
use super::{Decoder, Encoder, WriteQueue};
use crate::buffer::with_scratch;
use crate::PooledByteBuf;
use mirror::Mirror;

/// Runs any [`tokio_util::codec::Decoder`] or [`tokio_util::codec::Encoder`] in this crate's
/// streams.
///
/// The codec works on a `BytesMut`, so each byte is copied once in each direction, and decoded
/// frames live on the heap, outside the pool. An idle connection still holds nothing.
///
/// An encoder writes to the buffer that [`PooledByteBuf::extend_with`] uses, so an item needs no
/// allocation. A [`vectored`](super::FramedWrite::vectored) sink links a long item instead of
/// copying it.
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
}

impl<C> Adapter<C> {
    /// Wraps `codec`.
    pub fn new(codec: C) -> Self {
        Self {
            codec,
            mirror: Mirror::default(),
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

    #[inline]
    fn decode(&mut self, src: &mut PooledByteBuf) -> Result<Option<C::Item>, C::Error> {
        self.mirror
            .decode(src, false, |bytes| self.codec.decode(bytes))
    }

    fn decode_eof(&mut self, src: &mut PooledByteBuf) -> Result<Option<C::Item>, C::Error> {
        self.mirror
            .decode(src, true, |bytes| self.codec.decode_eof(bytes))
    }

    #[inline]
    fn expected_len(&self, _: CrateOnly) -> usize {
        self.mirror.expected_len()
    }

    #[inline]
    fn copies_frames(&self, _: CrateOnly) -> bool {
        true
    }

    fn note_edits(&mut self, src: &[u8], _: CrateOnly) {
        self.mirror.note_edits(src);
    }
}

impl<I, C: foreign::Encoder<I>> Encoder<I> for Adapter<C> {
    type Error = C::Error;

    #[inline]
    fn encode(&mut self, item: I, dst: &mut PooledByteBuf) -> Result<(), C::Error> {
        let write = |bytes: &mut _| self.codec.encode(item, bytes);
        with_scratch(write, |outcome, written| {
            append(dst, [written.bytes()])?;
            outcome
        })
    }

    #[inline]
    fn encode_vectored(&mut self, item: I, dst: &mut WriteQueue) -> Result<(), C::Error> {
        let write = |bytes: &mut _| self.codec.encode(item, bytes);
        with_scratch(write, |outcome, written| {
            let is_long = written.bytes().len() >= WriteQueue::LINK_FROM;
            match is_long.then(|| written.try_take()).flatten() {
                Some(bytes) => dst.push(bytes),
                None => append(dst.buffer_mut(), [written.bytes()])?,
            }
            outcome
        })
    }
}
