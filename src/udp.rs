//! Codecs on UDP: the API of `tokio_util::udp` over [`PooledByteBuf`].

#![forbid(unsafe_code)]

use std::borrow::Borrow;
use std::io;
use std::mem::{self, MaybeUninit};
use std::net::SocketAddr;
use std::pin::Pin;
use std::task::{ready, Context, Poll};

use futures_core::Stream;
use futures_sink::Sink;
use tokio::io::ReadBuf;
use tokio::net::UdpSocket;

use crate::buffer::Claim;
use crate::codec::{CrateOnly, Decoder, Encoder};
use crate::intake::{empty_in, outside_any_limit};
use crate::{Pool, PooledByteBuf};

/// UDP's length field has 16 bits.
const MAX_DATAGRAM: usize = 64 * 1024;
/// The least room that an encoder starts with.
const MIN_ENCODING_ROOM: usize = 256;

/// A [`Stream`] and a [`Sink`] of frames on a UDP socket, each with its peer's address.
///
/// Each item that is sent becomes one datagram. Each datagram that arrives goes to
/// [`Decoder::decode_eof`] until that returns `None`, so it can hold several frames, and what is
/// left of it then is dropped. The stream never ends. After an error the decoder sees the same
/// buffer again, so one that rejects a datagram should clear it.
///
/// `T` is the socket, or anything that borrows as one, such as an `Arc<UdpSocket>`.
///
/// ```
/// use futures_util::{SinkExt, StreamExt};
/// use pooled_bytes::{codec::LinesCodec, udp::UdpFramed};
/// use tokio::net::UdpSocket;
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let mut client = UdpFramed::new(UdpSocket::bind("127.0.0.1:0").await?, LinesCodec::new());
/// let mut server = UdpFramed::new(UdpSocket::bind("127.0.0.1:0").await?, LinesCodec::new());
///
/// client.send(("hello", server.get_ref().local_addr()?)).await?;
/// let (line, sender) = server.next().await.unwrap()?;
/// assert_eq!(line, "hello");
/// assert_eq!(sender, client.get_ref().local_addr()?);
/// # Ok(())
/// # }
/// ```
///
/// # Memory
///
/// An idle socket holds no buffer. A datagram is received into 64 KiB of the stack and copied to a
/// block of its own size, which is all that its frames keep in use.
///
/// At the pool's limit, one datagram waits its turn on the heap. Later ones stay in the socket's
/// buffer, which the system lets overflow as it does for any slow receiver. A datagram that cannot
/// get a block, because it is larger than the limit, is dropped with an
/// [`OutOfMemory`](io::ErrorKind::OutOfMemory) error that wraps an
/// [`AllocError`](crate::AllocError), and the stream goes on. Sending never waits for memory, as in
/// [`codec`](crate::codec#memory).
#[derive(Debug)]
#[must_use = "streams and sinks do nothing unless polled"]
pub struct UdpFramed<C, T = UdpSocket> {
    socket: T,
    codec: C,
    incoming: Incoming,
    outgoing: Outgoing,
}

// Nothing inside is ever pinned.
impl<C, T> Unpin for UdpFramed<C, T> {}

impl<C, T: Borrow<UdpSocket>> UdpFramed<C, T> {
    /// Frames `socket` with `codec`, in buffers from the global pool.
    #[track_caller]
    pub fn new(socket: T, codec: C) -> Self {
        Self {
            socket,
            codec,
            incoming: Incoming {
                buf: PooledByteBuf::new(),
                state: Receiving::Idle,
                claim: Claim::new(Pool::global().clone()),
            },
            outgoing: Outgoing::default(),
        }
    }

    /// Takes buffers from `pool` from now on. A datagram that has one already keeps it.
    #[track_caller]
    pub fn with_pool(mut self, pool: Pool) -> Self {
        self.incoming.claim = Claim::new(pool);
        self.incoming.release_if_empty();
        self
    }

    /// The socket.
    pub fn get_ref(&self) -> &T {
        &self.socket
    }

    /// The socket, to change.
    pub fn get_mut(&mut self) -> &mut T {
        &mut self.socket
    }

    /// The codec.
    pub fn codec(&self) -> &C {
        &self.codec
    }

    /// The codec, to change.
    pub fn codec_mut(&mut self) -> &mut C {
        &mut self.codec
    }

    /// What the decoder has left of the current datagram. One that waits for room is not here yet.
    pub fn read_buffer(&self) -> &PooledByteBuf {
        &self.incoming.buf
    }

    /// The [`read_buffer`](Self::read_buffer), to change. Clear it to skip the rest of a datagram.
    pub fn read_buffer_mut(&mut self) -> &mut PooledByteBuf {
        self.incoming.release_if_empty();
        &mut self.incoming.buf
    }

    /// Returns the socket. It drops a datagram that is received and not decoded, or encoded and
    /// not sent.
    pub fn into_inner(self) -> T {
        self.socket
    }
}

impl<C: Decoder, T: Borrow<UdpSocket>> Stream for UdpFramed<C, T> {
    type Item = Result<(C::Item, SocketAddr), C::Error>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let this = self.get_mut();
        loop {
            let sender = ready!(this.incoming.poll_datagram(cx, this.socket.borrow()))?;
            let decoded = this.codec.decode_eof(&mut this.incoming.buf).transpose();
            if let Some(decoded) = decoded {
                this.incoming.release_if_empty();
                return Poll::Ready(Some(decoded.map(|frame| (frame, sender))));
            }
            this.incoming.finish_datagram();
            this.codec.note_edits(&[], CrateOnly);
        }
    }
}

/// A datagram that the socket refuses is tried again at the next flush. An item that fails to
/// encode adds nothing to any datagram.
impl<I, C: Encoder<I>, T: Borrow<UdpSocket>> Sink<(I, SocketAddr)> for UdpFramed<C, T> {
    type Error = C::Error;

    fn poll_ready(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<(), C::Error>> {
        self.poll_flush(cx)
    }

    fn start_send(self: Pin<&mut Self>, (item, to): (I, SocketAddr)) -> Result<(), C::Error> {
        let this = self.get_mut();
        let pool = this.incoming.claim.pool();
        this.outgoing.encode(pool, &mut this.codec, item, to)
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<(), C::Error>> {
        let this = self.get_mut();
        let sent = this.outgoing.poll_send(cx, this.socket.borrow());
        sent.map_err(Into::into)
    }

    fn poll_close(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<(), C::Error>> {
        self.poll_flush(cx)
    }
}

/// The datagram that is being received.
#[derive(Debug)]
struct Incoming {
    buf: PooledByteBuf,
    state: Receiving,
    claim: Claim,
}

/// A datagram goes from `Idle` to `Decoding` and back, through `AwaitingRoom` at the pool's limit.
#[derive(Debug)]
enum Receiving {
    Idle,
    AwaitingRoom {
        bytes: PooledByteBuf,
        sender: SocketAddr,
    },
    Decoding {
        sender: SocketAddr,
    },
}

impl Incoming {
    /// Returns the sender of the datagram in `buf`, once there is one.
    #[inline]
    fn poll_datagram(
        &mut self,
        cx: &mut Context<'_>,
        socket: &UdpSocket,
    ) -> Poll<io::Result<SocketAddr>> {
        match mem::replace(&mut self.state, Receiving::Idle) {
            Receiving::Idle => self.poll_receive(cx, socket),
            Receiving::AwaitingRoom { bytes, sender } => {
                let stored = self.poll_store(cx, &bytes, sender);
                if stored.is_pending() {
                    self.state = Receiving::AwaitingRoom { bytes, sender };
                }
                stored
            }
            Receiving::Decoding { sender } => Poll::Ready(Ok(self.decode_from(sender))),
        }
    }

    /// A datagram's length is unknown until it has been received, and what does not fit is lost.
    /// The stack has room for any, even when the pool has none. Not inlined, so that no caller's
    /// frame grows by that much.
    #[inline(never)]
    fn poll_receive(
        &mut self,
        cx: &mut Context<'_>,
        socket: &UdpSocket,
    ) -> Poll<io::Result<SocketAddr>> {
        let mut stack = [MaybeUninit::uninit(); MAX_DATAGRAM];
        let mut datagram = ReadBuf::uninit(&mut stack);
        let sender = ready!(socket.poll_recv_from(cx, &mut datagram))?;
        let stored = self.poll_store(cx, datagram.filled(), sender);
        if stored.is_pending() {
            let mut bytes = outside_any_limit(datagram.filled().len());
            bytes.extend_from_slice(datagram.filled());
            self.state = Receiving::AwaitingRoom { bytes, sender };
        }
        stored
    }

    fn poll_store(
        &mut self,
        cx: &mut Context<'_>,
        bytes: &[u8],
        sender: SocketAddr,
    ) -> Poll<io::Result<SocketAddr>> {
        // `buf` is empty, unless the user has put bytes there.
        let len = self.buf.len() + bytes.len();
        let mut block = ready!(self.claim.poll_alloc(cx, len))?;
        block.extend_from_slice(&self.buf);
        block.extend_from_slice(bytes);
        self.buf = block;
        Poll::Ready(Ok(self.decode_from(sender)))
    }

    #[inline]
    fn decode_from(&mut self, sender: SocketAddr) -> SocketAddr {
        self.state = Receiving::Decoding { sender };
        sender
    }

    /// The stream may not be polled again for a long time. A decoder can still grow the buffer,
    /// so it stays in this pool.
    #[inline]
    fn release_if_empty(&mut self) {
        if self.buf.is_empty() {
            self.buf = empty_in(self.claim.pool());
        }
    }

    #[inline]
    fn finish_datagram(&mut self) {
        self.buf = PooledByteBuf::new();
        self.state = Receiving::Idle;
    }
}

/// The datagram that is being sent.
#[derive(Debug, Default)]
struct Outgoing {
    buf: PooledByteBuf,
    /// `None` when there is nothing to send. An empty `buf` can be a datagram.
    destination: Option<SocketAddr>,
    /// A guess at the next datagram's length.
    last_len: usize,
}

impl Outgoing {
    fn encode<I, E: Encoder<I>>(
        &mut self,
        pool: &Pool,
        encoder: &mut E,
        item: I,
        destination: SocketAddr,
    ) -> Result<(), E::Error> {
        if self.destination.is_none() {
            self.buf = self.take_buffer(pool)?;
        }
        let len = self.buf.len();
        let encoded = encoder.encode(item, &mut self.buf);
        match (&encoded, self.destination) {
            (Ok(()), _) => self.destination = Some(destination),
            (Err(_), Some(_)) => self.buf.truncate(len),
            (Err(_), None) => self.buf = PooledByteBuf::new(),
        }
        encoded
    }

    /// A full pool with a hard limit gives an error here, before an encoder's first `put` can
    /// panic.
    fn take_buffer(&self, pool: &Pool) -> io::Result<PooledByteBuf> {
        let guess = self.last_len.clamp(MIN_ENCODING_ROOM, MAX_DATAGRAM);
        pool.try_alloc(guess).or_else(|_| {
            let mut buf = pool.alloc(0);
            buf.reserve_or_refuse(MIN_ENCODING_ROOM)?;
            Ok(buf)
        })
    }

    fn poll_send(&mut self, cx: &mut Context<'_>, socket: &UdpSocket) -> Poll<io::Result<()>> {
        let Some(destination) = self.destination else {
            return Poll::Ready(Ok(()));
        };
        let sent = ready!(socket.poll_send_to(cx, &self.buf, destination))?;
        let len = mem::take(&mut self.buf).len();
        (self.destination, self.last_len) = (None, len);
        if sent < len {
            let cause = format!("the socket sent {sent} bytes of a datagram of {len}");
            return Poll::Ready(Err(io::Error::other(cause)));
        }
        Poll::Ready(Ok(()))
    }
}
