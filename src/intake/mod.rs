//! Memory for bytes that arrive.
//!
//! An [`Inbox`] is the read buffer behind every reader in this crate. It leaves its three decisions
//! to parts that know nothing of each other: [`room`] says how much to offer a read, [`shrink`]
//! when to give room back, and [`wait`] deals with the pool's limit. [`half_read`] keeps a frame
//! where a pool with a limit can reach it.

#![forbid(unsafe_code)]

mod half_read;
mod inbox;
mod read_buffer;
mod read_size;
mod room;
mod shrink;
#[cfg(feature = "io")]
mod stream_blocks;
#[cfg(feature = "io")]
mod unframed;
mod wait;

pub use read_buffer::ReadBuffer;

#[cfg(feature = "codec")]
pub(crate) use inbox::{empty_in, FillError, Inbox};
#[cfg(any(feature = "codec", feature = "io"))]
pub(crate) use read_size::ReadSize;
#[cfg(feature = "io")]
pub(crate) use stream_blocks::{StreamBlock, StreamBlocks};
#[cfg(feature = "io")]
pub(crate) use unframed::{shrink_unsent, ByteInbox};
#[cfg(feature = "codec")]
pub(crate) use wait::outside_any_limit;
