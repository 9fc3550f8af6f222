//! Frames to a writer.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::{fmt, mem};

use futures_core::Stream;

use super::members::{codec_methods, encoding_sink, transport_methods, writer_methods};
use super::writer::{Mode, Writer};
use super::{FramedParts, DEFAULT_CAPACITY};
use crate::{Pool, PooledByteBuf};

pin_project_lite::pin_project! {
    /// The writing half of a [`Framed`](super::Framed), with the same behaviour.
    ///
    /// If the transport is a [`Stream`], so is this.
    pub struct FramedWrite<T, E> {
        #[pin]
        io: T,
        codec: E,
        writer: Writer,
    }
}

impl<T, E> FramedWrite<T, E> {
    /// Encodes to `inner` with `encoder`, on the global pool. This takes no buffer yet.
    pub fn new(inner: T, encoder: E) -> Self {
        Self::with_capacity(inner, encoder, DEFAULT_CAPACITY)
    }

    /// Like [`new`](Self::new), with `capacity` as the
    /// [`backpressure_boundary`](Self::backpressure_boundary).
    pub fn with_capacity(inner: T, encoder: E, capacity: usize) -> Self {
        Self {
            io: inner,
            codec: encoder,
            writer: Writer::new(
                Pool::global().clone(),
                PooledByteBuf::new(),
                capacity,
                Mode::Plain,
            ),
        }
    }

    /// Takes buffers from `pool` from now on.
    #[must_use]
    pub fn with_pool(mut self, pool: Pool) -> Self {
        self.writer.set_pool(pool);
        self
    }

    /// Replaces the encoder, and keeps the buffered bytes and the pool.
    pub fn map_encoder<C, F: FnOnce(E) -> C>(self, map: F) -> FramedWrite<T, C> {
        let Self { io, codec, writer } = self;
        let codec = map(codec);
        FramedWrite { io, codec, writer }
    }

    /// Takes the sink apart, with the bytes that it has not written. Linked payloads are copied
    /// into [`write_buf`](FramedParts::write_buf), so that it has them all.
    pub fn into_parts(mut self) -> FramedParts<T, E> {
        let mut parts = FramedParts::empty(self.io, self.codec, &self.writer.queue.pool);
        parts.mode = self.writer.mode;
        mem::swap(&mut parts.write_buf, self.writer.expose());
        parts
    }

    transport_methods!();
    codec_methods!(E: encoder, encoder_mut, encoder_pin_mut);
    writer_methods!();
}

encoding_sink!(FramedWrite);

impl<T: Stream, E> Stream for FramedWrite<T, E> {
    type Item = T::Item;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<T::Item>> {
        self.get_pin_mut().poll_next(cx)
    }
}

impl<T: fmt::Debug, E: fmt::Debug> fmt::Debug for FramedWrite<T, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FramedWrite")
            .field("io", &self.io)
            .field("encoder", &self.codec)
            .field("buffer", self.write_buffer())
            .finish()
    }
}
