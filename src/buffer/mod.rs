//! The counted block, and the mutable and immutable buffers over it.

mod allocation;
mod bounds;
mod compare;
mod convert;
mod counted;
mod format;
mod growth;
mod io;
mod mutable;
mod obtain;
#[cfg(feature = "serde")]
mod serde;
mod shared;
mod view;
mod wait;
mod window;

pub use allocation::Allocation;
pub use mutable::PooledByteBuf;
pub use shared::PooledBytes;
pub use wait::AllocFuture;
#[cfg(any(feature = "codec", all(test, feature = "loom")))]
pub(crate) use wait::Claim;
