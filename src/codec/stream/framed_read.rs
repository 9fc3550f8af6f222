//! Frames from a reader.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};

use futures_sink::Sink;

use super::members::{codec_methods, decoding_stream, reader_methods, transport_methods};
use super::reader::Reader;
use super::{FramedParts, DEFAULT_CAPACITY};
use crate::{Pool, PooledByteBuf};

pin_project_lite::pin_project! {
    /// The reading half of a [`Framed`](super::Framed), with the same behaviour.
    ///
    /// If the transport is a [`Sink`], so is this.
    pub struct FramedRead<T, D> {
        #[pin]
        io: T,
        codec: D,
        reader: Reader,
    }
}

impl<T, D> FramedRead<T, D> {
    /// Decodes `inner` with `decoder`, on the global pool. This takes no buffer yet.
    pub fn new(inner: T, decoder: D) -> Self {
        Self::with_capacity(inner, decoder, DEFAULT_CAPACITY)
    }

    /// Like [`new`](Self::new), with `capacity` as the size of the first read.
    pub fn with_capacity(inner: T, decoder: D, capacity: usize) -> Self {
        Self {
            io: inner,
            codec: decoder,
            reader: Reader::new(Pool::global().clone(), PooledByteBuf::new(), capacity),
        }
    }

    /// Takes buffers from `pool` from now on.
    #[must_use]
    pub fn with_pool(mut self, pool: Pool) -> Self {
        self.reader.inbox.set_pool(pool);
        self
    }

    /// Replaces the decoder, and keeps the buffered bytes and the pool.
    pub fn map_decoder<C, F: FnOnce(D) -> C>(self, map: F) -> FramedRead<T, C> {
        let Self { io, codec, reader } = self;
        let codec = map(codec);
        FramedRead { io, codec, reader }
    }

    /// Takes the stream apart, with the bytes that it has not decoded.
    pub fn into_parts(mut self) -> FramedParts<T, D> {
        let mut parts = FramedParts::empty(self.io, self.codec, self.reader.inbox.pool());
        (parts.read_buf, parts.lost) = self.reader.take_bytes();
        parts
    }

    transport_methods!();
    codec_methods!(D: decoder, decoder_mut, decoder_pin_mut);
    reader_methods!();
}

decoding_stream!(FramedRead);

impl<T: Sink<I>, I, D> Sink<I> for FramedRead<T, D> {
    type Error = T::Error;

    fn poll_ready(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<(), T::Error>> {
        self.get_pin_mut().poll_ready(cx)
    }

    fn start_send(self: Pin<&mut Self>, item: I) -> Result<(), T::Error> {
        self.get_pin_mut().start_send(item)
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<(), T::Error>> {
        self.get_pin_mut().poll_flush(cx)
    }

    fn poll_close(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<(), T::Error>> {
        self.get_pin_mut().poll_close(cx)
    }
}

impl<T: fmt::Debug, D: fmt::Debug> fmt::Debug for FramedRead<T, D> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FramedRead")
            .field("io", &self.io)
            .field("decoder", &self.codec)
            .field("buffer", self.read_buffer())
            .finish()
    }
}
