//! A drop-in replacement for [`bytes::BytesMut`] on a Netty-style memory pool.
//!
//! ```
//! use bytes::{Buf, BufMut};
//! use pooled_bytes::PooledByteBuf as BytesMut;
//!
//! let mut buf = BytesMut::with_capacity(1024);
//! buf.put_slice(b"PING\r\n");
//! let line: bytes::Bytes = buf.split_to(4).freeze();
//! buf.advance(2);
//! assert_eq!(line, "PING");
//! ```
//!
//! - [`PooledByteBuf`] is the buffer, and [`PooledBytes`] a cheaply cloned view of one.
//! - [`CompositeByteBuf`] reads many pieces as one, and [`ReadBuffer`] serves a read loop of your
//!   own while holding nothing between messages.
//! - A [`Pool`] is where they come from. The global one needs no set-up. [`PoolBuilder`] adds a
//!   memory limit and other options, and [`Usage`] and [`Metrics`] show what is held.
//!
//! | Feature | Adds |
//! | --- | --- |
//! | `codec` | `pooled_bytes::codec`: the API of `tokio_util::codec`, and gathering writes |
//! | `io` | `pooled_bytes::io`: tokio's `copy_bidirectional`, `BufReader` and their like |
//! | `net` | `pooled_bytes::udp::UdpFramed` |
//! | `compio-buf-0_8` | compio's buffer traits |
//! | `serde` | Serialising buffers and metrics |
//!
//! The package's `docs` folder is the manual.

#![cfg_attr(docsrs, feature(doc_cfg))]

// The layers, each using only those before it.
mod hint;
mod sync;

mod bookkeeping;

mod error;
mod memory;

mod arena;
mod background;

mod block;

mod cache;
mod limit;

mod allocator;

mod pool;

mod buffer;

mod intake;

#[cfg(feature = "codec")]
pub mod codec;
#[cfg(feature = "io")]
pub mod io;
#[cfg(feature = "net")]
pub mod udp;

#[cfg(all(test, feature = "loom"))]
#[path = "../loom-tests/mod.rs"]
mod models;

#[cfg(all(test, target_os = "linux", not(feature = "loom")))]
#[path = "../tests/internal/system_pages.rs"]
mod system_pages;

/// Runs the code in the README and the manual as tests.
#[cfg(doctest)]
mod manual {
    #[doc = include_str!("../README.md")]
    struct Readme;
    #[doc = include_str!("../docs/memory.md")]
    struct Memory;
}

pub use bookkeeping::{Handle, Tier};
pub use buffer::{AllocFuture, Allocation, CompositeByteBuf, Payload, PooledByteBuf, PooledBytes};
pub use error::{AllocError, AllocErrorKind};
pub use intake::ReadBuffer;
pub use memory::Backing;
pub use pool::{
    ArenaMetrics, ChunkListMetrics, ChunkMetrics, ConfigError, Metrics, OverLimit, Pool,
    PoolBuilder, SiteMetrics, SubpageMetrics, Usage,
};
