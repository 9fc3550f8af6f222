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
        /// The bytes that have been encoded and not written.
        pub fn write_buffer(&self) -> &crate::PooledByteBuf {
            &self.writer.buf
        }

        /// The bytes that the next flush writes, to change. Spare capacity lasts until then.
        pub fn write_buffer_mut(&mut self) -> &mut crate::PooledByteBuf {
            self.writer.expose()
        }

        /// How many buffered bytes make the sink flush before it takes another item.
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
