//! Copying and buffering for tokio that holds no memory while it is idle.
//!
//! These have the signatures and the behaviour of their namesakes in [`tokio::io`] and
//! [`tokio_util::io`], so a program changes its import:
//!
//! ```
//! use pooled_bytes::io::copy_bidirectional; // was tokio::io::copy_bidirectional
//! use tokio::net::TcpStream;
//!
//! async fn relay(mut client: TcpStream, mut server: TcpStream) -> std::io::Result<(u64, u64)> {
//!     copy_bidirectional(&mut client, &mut server).await
//! }
//! ```
//!
//! Each holds a block only while there are bytes in it, and without an explicit capacity its size
//! follows the traffic. Blocks come from the global pool, or from the one given to `with_pool`.
//!
//! # At the pool's limit
//!
//! A reader with something to read waits for memory in the pool's queue, as a framed stream does.
//! But if one of these types holds a block of that pool, it may be the other direction of the same
//! connection, and unable to go on until this one has. A copy or a [`BufReader`] then does not
//! wait, and passes on 2 KiB at a time from outside the pool. A [`BufWriter`] never waits for
//! memory: it writes straight through.

#![forbid(unsafe_code)]

mod buf_reader;
mod buf_stream;
mod buf_writer;
mod copy;
mod outbox;
mod reader_stream;
mod transfer;

pub use buf_reader::BufReader;
pub use buf_stream::BufStream;
pub use buf_writer::BufWriter;
pub use copy::{
    copy, copy_bidirectional, copy_bidirectional_with_sizes, CopyBidirectionalFuture, CopyFuture,
};
pub use reader_stream::ReaderStream;

/// The size of tokio's buffers. Programs rely on it, for example to get a whole datagram in one
/// read, so sizes that follow the traffic do not fall below it.
const BASE_SIZE: usize = 8 * 1024;
/// The largest buffer of a reader or a writer.
const LARGE_SIZE: usize = 64 * 1024;

/// Runs the code in the manual's page as tests.
#[cfg(doctest)]
#[doc = include_str!("../../docs/io.md")]
struct Manual;
