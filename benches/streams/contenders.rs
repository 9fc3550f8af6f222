//! The two implementations behind one trait, and what the rows share.

use std::future::Future;
use std::{io, net};

use bytes::Bytes;
use futures_util::Stream;
use tokio::io::{AsyncBufRead, AsyncRead, AsyncWrite};
use tokio::net::TcpStream;

pub trait Duplex: AsyncRead + AsyncWrite + Send + Unpin + 'static {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin + 'static> Duplex for T {}

pub trait Contender: 'static {
    fn proxy(a: impl Duplex, b: impl Duplex) -> impl Future<Output = (u64, u64)> + Send;
    fn reader(inner: impl AsyncRead + Unpin) -> impl AsyncBufRead + Unpin;
    fn writer(inner: impl AsyncWrite + Unpin) -> impl AsyncWrite + Unpin;
    fn chunks(inner: impl AsyncRead + Unpin) -> impl Stream<Item = io::Result<Bytes>> + Unpin;
}

macro_rules! contender {
    ($name:ident, $io:ident, $util:ident) => {
        pub struct $name;

        impl Contender for $name {
            async fn proxy(mut a: impl Duplex, mut b: impl Duplex) -> (u64, u64) {
                $io::io::copy_bidirectional(&mut a, &mut b).await.unwrap()
            }

            fn reader(inner: impl AsyncRead + Unpin) -> impl AsyncBufRead + Unpin {
                $io::io::BufReader::new(inner)
            }

            fn writer(inner: impl AsyncWrite + Unpin) -> impl AsyncWrite + Unpin {
                $io::io::BufWriter::new(inner)
            }

            fn chunks(
                inner: impl AsyncRead + Unpin,
            ) -> impl Stream<Item = io::Result<Bytes>> + Unpin {
                $util::io::ReaderStream::new(inner)
            }
        }
    };
}
contender!(Pooled, pooled_bytes, pooled_bytes);
contender!(Tokio, tokio, tokio_util);

pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    let mut builder = tokio::runtime::Builder::new_current_thread();
    builder.enable_all().build().unwrap().block_on(future)
}

/// The two ends of a new connection: one that blocks, and one on the current runtime.
pub fn connection() -> (net::TcpStream, TcpStream) {
    let listener = net::TcpListener::bind("127.0.0.1:0").unwrap();
    let peer = net::TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    peer.set_nodelay(true).unwrap();
    (peer, on_runtime(listener.accept().unwrap().0))
}

pub fn on_runtime(socket: net::TcpStream) -> TcpStream {
    socket.set_nodelay(true).unwrap();
    socket.set_nonblocking(true).unwrap();
    TcpStream::from_std(socket).unwrap()
}
