//! Pooled byte buffers.

#![cfg_attr(docsrs, feature(doc_cfg))]

// The layers, each using only those before it.
mod sync;

mod bookkeeping;

mod error;
mod memory;

mod arena;

mod cache;

mod pool;

mod buffer;

#[cfg(feature = "codec")]
pub mod codec;

#[cfg(all(test, feature = "loom"))]
#[path = "../loom-tests/mod.rs"]
mod models;

pub use bookkeeping::{Handle, Tier};
pub use buffer::{AllocFuture, Allocation, PooledByteBuf, PooledBytes};
pub use error::{AllocError, AllocErrorKind};
pub use memory::Backing;
pub use pool::{
    ArenaMetrics, ChunkListMetrics, ChunkMetrics, ConfigError, Metrics, OverLimit, Pool,
    PoolBuilder, SiteMetrics, SubpageMetrics,
};
