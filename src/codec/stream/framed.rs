//! Frames in both directions.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::{fmt, mem};

use super::members::*;
use super::reader::Reader;
use super::writer::{Mode, Writer};
use super::{empty_in, DEFAULT_CAPACITY};
use crate::codec::Encoder;
use crate::{AllocError, Pool, PooledByteBuf};

pin_project_lite::pin_project! {
    /// A [`Stream`](futures_core::Stream) of the frames that a transport brings, and a
    /// [`Sink`](futures_sink::Sink) for frames to send on it.
    ///
    /// After an error, and at the end of the input, the stream yields `None`. Polled again, it
    /// reads on, which suits a file that grows. Only an error for lack of memory is final.
    ///
    /// # Cancel safety
    ///
    /// Dropping a `next()` loses nothing. Dropping a `send()` loses its item if that had not been
    /// encoded yet; otherwise the next flush writes the rest of it. A frame is never torn.
    pub struct Framed<T, U> {
        #[pin]
        io: T,
        codec: U,
        reader: Reader,
        writer: Writer,
    }
}

impl<T, U> Framed<T, U> {
    /// Frames `inner` with `codec`, on the global pool. This takes no buffer yet.
    pub fn new(inner: T, codec: U) -> Self {
        Self::with_capacity(inner, codec, DEFAULT_CAPACITY)
    }

    /// Like [`new`](Self::new), with `capacity` as the size of the first read and as the
    /// [`backpressure_boundary`](Self::backpressure_boundary).
    pub fn with_capacity(inner: T, codec: U, capacity: usize) -> Self {
        Self::assemble(FramedParts::empty(inner, codec, Pool::global()), capacity)
    }

    /// Carries on from `parts`: what is in its buffers is decoded and written first.
    pub fn from_parts(parts: FramedParts<T, U>) -> Self {
        Self::assemble(parts, DEFAULT_CAPACITY)
    }

    fn assemble(parts: FramedParts<T, U>, capacity: usize) -> Self {
        let mut reader = Reader::new(parts.pool.clone(), parts.read_buf, capacity);
        if let Some(error) = parts.lost {
            reader.fail(error);
        }
        Self {
            io: parts.io,
            codec: parts.codec,
            reader,
            writer: Writer::new(parts.pool, parts.write_buf, capacity, parts.mode),
        }
    }

    /// Takes buffers from `pool` from now on.
    ///
    /// ```
    /// use pooled_bytes::codec::{Framed, LinesCodec};
    /// use pooled_bytes::Pool;
    ///
    /// let clients = Pool::builder().memory_limit(64 << 20).build()?;
    /// # let (socket, _) = tokio::io::duplex(1);
    /// let lines = Framed::new(socket, LinesCodec::new()).with_pool(clients.clone());
    /// # Ok::<(), pooled_bytes::ConfigError>(())
    /// ```
    #[must_use]
    pub fn with_pool(mut self, pool: Pool) -> Self {
        self.reader.inbox.set_pool(pool.clone());
        self.writer.set_pool(pool);
        self
    }

    /// Replaces the codec, and keeps the buffered bytes and the pool.
    ///
    /// As after [`from_parts`](Self::from_parts), those bytes are decoded first, and the
    /// [`backpressure_boundary`](Self::backpressure_boundary) is the default again.
    pub fn map_codec<C, F: FnOnce(U) -> C>(mut self, map: F) -> Framed<T, C> {
        self.reader.restart();
        self.writer.boundary = DEFAULT_CAPACITY;
        Framed {
            io: self.io,
            codec: map(self.codec),
            reader: self.reader,
            writer: self.writer,
        }
    }

    /// Takes the stream apart, with its buffered bytes. Linked payloads are copied into
    /// [`write_buf`](FramedParts::write_buf), so that it has all the unwritten bytes.
    pub fn into_parts(mut self) -> FramedParts<T, U> {
        let (read_buf, lost) = self.reader.take_bytes();
        FramedParts {
            io: self.io,
            codec: self.codec,
            read_buf,
            lost,
            write_buf: mem::take(self.writer.expose()),
            pool: self.writer.queue.pool,
            mode: self.writer.mode,
        }
    }

    transport_methods!();
    codec_methods!(U: codec, codec_mut, codec_pin_mut);
    reader_methods!();
    writer_methods!();
}

decoding_stream!(Framed);
encoding_sink!(Framed);

impl<T: fmt::Debug, U: fmt::Debug> fmt::Debug for Framed<T, U> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Framed")
            .field("io", &self.io)
            .field("codec", &self.codec)
            .finish()
    }
}

/// The pieces of a framed stream, for [`Framed::from_parts`]. They remember the stream's pool,
/// and whether it was [`vectored`](Framed::vectored).
#[derive(Debug)]
pub struct FramedParts<T, U> {
    /// The transport.
    pub io: T,
    /// The codec.
    pub codec: U,
    /// Bytes that have been read and not decoded.
    pub read_buf: PooledByteBuf,
    /// Bytes that have been encoded and not written.
    pub write_buf: PooledByteBuf,
    pool: Pool,
    pub(super) mode: Mode,
    /// Why part of a frame is missing from `read_buf`, so that the stream cannot go on.
    pub(super) lost: Option<AllocError>,
}

impl<T, U> FramedParts<T, U> {
    /// Parts with empty buffers, on the global pool.
    pub fn new<I>(io: T, codec: U) -> Self
    where
        U: Encoder<I>,
    {
        Self::empty(io, codec, Pool::global())
    }

    pub(super) fn empty(io: T, codec: U, pool: &Pool) -> Self {
        Self {
            io,
            codec,
            read_buf: empty_in(pool),
            write_buf: empty_in(pool),
            pool: pool.clone(),
            mode: Mode::Plain,
            lost: None,
        }
    }
}
