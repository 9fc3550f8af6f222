//! Framing for tokio: the API of `tokio_util::codec` 0.7 over [`PooledByteBuf`].
//!
//! A codec that you own moves here by changing its imports. One that you do not own runs inside
//! an [`Adapter`].
//!
//! ```
//! use futures_util::{SinkExt, StreamExt};
//! use pooled_bytes::codec::{Framed, LinesCodec};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let (near, far) = tokio::io::duplex(1024);
//! let mut client = Framed::new(near, LinesCodec::new());
//! let mut server = Framed::new(far, LinesCodec::new_with_max_length(80));
//!
//! client.send("hello").await?;
//! assert_eq!(server.next().await.unwrap()?, "hello");
//! # Ok(())
//! # }
//! ```
//!
//! # Memory
//!
//! A stream takes a buffer to read or write and gives it back when it is empty, so an idle
//! connection holds none. Buffers come from the global pool, or from the one given to
//! [`Framed::with_pool`].
//!
//! At the pool's limit, reading waits for room, and the transport pushes back on the peer. Where
//! waiting cannot help, the stream yields an [`OutOfMemory`](std::io::ErrorKind::OutOfMemory) error
//! that wraps an [`AllocError`](crate::AllocError), and ends. Writing never waits for memory: it
//! follows the pool's [`OverLimit`](crate::OverLimit) setting, with an error in place of a panic.
//!
//! # Sending without copying
//!
//! After [`Framed::vectored`], a sink links large payloads and writes them from where they are. A
//! message is then held once, however many connections send it.
//!
//! [`PooledByteBuf`]: crate::PooledByteBuf

#![forbid(unsafe_code)]

mod adapter;
mod formats;
mod stream;
mod traits;
mod write_queue;

pub use adapter::Adapter;
pub use formats::any_delimiter::{AnyDelimiterCodec, AnyDelimiterCodecError};
pub use formats::length_delimited;
pub use formats::lines::{LinesCodec, LinesCodecError};
pub use formats::raw::BytesCodec;
#[doc(no_inline)]
pub use length_delimited::{LengthDelimitedCodec, LengthDelimitedCodecError};
pub use stream::{Framed, FramedParts, FramedRead, FramedWrite};
#[cfg(feature = "net")]
pub(crate) use traits::CrateOnly;
pub use traits::{Decoder, Encoder};
pub use write_queue::WriteQueue;

#[cfg(doctest)]
#[doc = include_str!("../../docs/migrating.md")]
#[doc = include_str!("../../docs/codecs.md")]
#[doc = include_str!("../../docs/sending.md")]
struct Manual;
