//! What `Framed`, `FramedRead` and `FramedWrite` have in common, written once.
//!
//! Each macro expects the fields that it names: `io`, `codec`, `reader` or `writer`.

macro_rules! transport_methods {
    () => {
        /// The transport.
        pub fn get_ref(&self) -> &T {
            &self.io
        }

        /// The transport. Bytes that you read or write through it bypass the buffers.
        pub fn get_mut(&mut self) -> &mut T {
            &mut self.io
        }

        /// Like [`get_mut`](Self::get_mut), through a pin.
        pub fn get_pin_mut(self: std::pin::Pin<&mut Self>) -> std::pin::Pin<&mut T> {
            self.project().io
        }

        /// Returns the transport and drops any buffered bytes, which
        /// [`into_parts`](Self::into_parts) would keep.
        pub fn into_inner(self) -> T {
            self.io
        }
    };
}

macro_rules! codec_methods {
    ($codec:ident: $get:ident, $get_mut:ident, $pin_mut:ident) => {
        #[doc = concat!("The ", stringify!($get), ".")]
        pub fn $get(&self) -> &$codec {
            &self.codec
        }

        #[doc = concat!("The ", stringify!($get), ", to change.")]
        pub fn $get_mut(&mut self) -> &mut $codec {
            &mut self.codec
        }

        #[doc = concat!("Like [`", stringify!($get_mut), "`](Self::", stringify!($get_mut), "), through a pin.")]
        pub fn $pin_mut(self: std::pin::Pin<&mut Self>) -> &mut $codec {
            self.project().codec
        }
    };
}

macro_rules! reader_methods {
    () => {
        /// The bytes that have been read and not decoded.
        ///
        /// While the pool is at its limit, some may be set aside and not show here.
        /// [`read_buffer_mut`](Self::read_buffer_mut) always has them all.
        pub fn read_buffer(&self) -> &crate::PooledByteBuf {
            self.reader.inbox.buffered()
        }

        /// The bytes that have been read and not decoded, to change. Spare capacity does not last.
        pub fn read_buffer_mut(&mut self) -> &mut crate::PooledByteBuf {
            self.reader.inbox.expose()
        }
    };
}

macro_rules! writer_methods {
    () => {
        /// Turns on gathering writes: large payloads are linked instead of copied, and written from
        /// where they are. The bytes on the wire are the same.
        ///
        /// The sink then calls [`Encoder::encode_vectored`](crate::codec::Encoder::encode_vectored),
        /// and [`write_buffer`](Self::write_buffer) no longer shows all the unwritten bytes. If the
        /// transport has no vectored writes, short pieces are joined for it.
        ///
        /// ```
        /// use futures_util::SinkExt;
        /// use pooled_bytes::codec::{FramedWrite, LengthDelimitedCodec};
        ///
        /// # #[tokio::main(flavor = "current_thread")]
        /// # async fn main() -> std::io::Result<()> {
        /// let message = bytes::Bytes::from(vec![0; 100_000]);
        /// let mut sink = FramedWrite::new(Vec::new(), LengthDelimitedCodec::new()).vectored();
        /// sink.send(message.clone()).await?;
        /// assert_eq!(sink.get_ref().len(), 100_004);
        /// # Ok(())
        /// # }
        /// ```
        #[must_use]
        pub fn vectored(mut self) -> Self {
            self.writer.mode = super::writer::Mode::Vectored;
            self
        }

        /// The bytes that have been encoded and not written.
        ///
        /// In a [`vectored`](Self::vectored) sink, these are only the ones after the last linked
        /// payload. [`unwritten_len`](Self::unwritten_len) counts them all, and
        /// [`write_buffer_mut`](Self::write_buffer_mut) has them all.
        pub fn write_buffer(&self) -> &crate::PooledByteBuf {
            &self.writer.queue.buffer
        }

        /// The bytes that the next flush writes, to change. Spare capacity lasts until then.
        ///
        /// Any linked payloads are first copied into the buffer, even at the pool's limit.
        pub fn write_buffer_mut(&mut self) -> &mut crate::PooledByteBuf {
            self.writer.expose()
        }

        /// How many bytes have been encoded and not written, linked ones included.
        pub fn unwritten_len(&self) -> usize {
            self.writer.queue.len()
        }

        /// How many unwritten bytes make the sink flush before it takes another item.
        pub fn backpressure_boundary(&self) -> usize {
            self.writer.boundary
        }

        /// Sets the [`backpressure_boundary`](Self::backpressure_boundary), which is 8 KiB by
        /// default.
        pub fn set_backpressure_boundary(&mut self, boundary: usize) {
            self.writer.boundary = boundary;
        }
    };
}

macro_rules! decoding_stream {
    ($framed:ident) => {
        impl<T, D> futures_core::Stream for $framed<T, D>
        where
            T: tokio::io::AsyncRead,
            D: crate::codec::Decoder,
        {
            type Item = Result<D::Item, D::Error>;

            #[inline]
            fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
                let this = self.project();
                this.reader.poll_next(cx, this.io, this.codec)
            }
        }
    };
}

macro_rules! encoding_sink {
    ($framed:ident) => {
        impl<T, I, E> futures_sink::Sink<I> for $framed<T, E>
        where
            T: tokio::io::AsyncWrite,
            E: crate::codec::Encoder<I>,
        {
            type Error = E::Error;

            #[inline]
            fn start_send(self: Pin<&mut Self>, item: I) -> Result<(), E::Error> {
                let this = self.project();
                this.writer.encode(this.codec, item)
            }

            encoding_sink!(@poll poll_ready poll_flush poll_close);
        }
    };
    (@poll $($poll:ident)*) => {$(
        #[inline]
        fn $poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<(), E::Error>> {
            let this = self.project();
            this.writer.$poll(cx, this.io).map_err(Into::into)
        }
    )*};
}

pub(super) use {
    codec_methods, decoding_stream, encoding_sink, reader_methods, transport_methods,
    writer_methods,
};
