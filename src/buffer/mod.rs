//! The counted block, and the mutable and immutable buffers over it.

mod allocation;
mod bounds;
mod collect;
mod compare;
#[cfg(feature = "compio-buf-0_8")]
mod compio;
mod composite;
mod convert;
mod counted;
mod format;
mod growth;
mod io;
mod mutable;
mod obtain;
mod scratch;
#[cfg(feature = "serde")]
mod serde;
mod shared;
mod view;
mod wait;
mod window;

pub use allocation::Allocation;
pub use composite::{CompositeByteBuf, Payload};
pub use mutable::PooledByteBuf;
#[cfg(feature = "codec")]
pub(crate) use scratch::{capacity_end, with_scratch};
pub use shared::PooledBytes;
pub use wait::AllocFuture;
pub(crate) use wait::Claim;
