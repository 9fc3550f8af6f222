//! The ready-made codecs.

pub(super) mod any_delimiter;
pub mod length_delimited;
pub(super) mod lines;
pub(super) mod raw;
mod scanner;
mod text;

use std::io;

use bytes::Buf;

use crate::{Payload, PooledByteBuf};

/// How far into a new block a long frame starts, if the block has that much to spare.
///
/// Large buffers all start at or just after a page boundary, and a copy is slower when its source
/// and its target have nearly the same offset in their pages.
const LONG_FRAME_OFFSET: usize = 1024;
const LONG_FRAME: usize = 64 << 10;

/// Makes room for `len` more bytes, with an error where `reserve` would panic.
#[inline(always)]
fn reserve_frame(dst: &mut PooledByteBuf, len: usize) -> io::Result<()> {
    if len <= dst.capacity() - dst.len() {
        return Ok(());
    }
    grow_for_frame(dst, len)
}

#[inline(never)]
fn grow_for_frame(dst: &mut PooledByteBuf, len: usize) -> io::Result<()> {
    dst.reserve_or_refuse(len)?;
    if len >= LONG_FRAME && dst.is_empty() && dst.capacity() - len >= LONG_FRAME_OFFSET {
        dst.resize(LONG_FRAME_OFFSET, 0);
        dst.advance(LONG_FRAME_OFFSET);
    }
    Ok(())
}

/// Appends all of `parts` or, where a hard limit would make `reserve` panic, none of them.
#[inline(always)]
pub(super) fn append<const N: usize>(dst: &mut PooledByteBuf, parts: [&[u8]; N]) -> io::Result<()> {
    reserve_frame(dst, parts.iter().map(|part| part.len()).sum())?;
    for part in parts {
        dst.extend_from_slice(part);
    }
    Ok(())
}

/// Like [`append`], for a payload that may be in pieces and the bytes that end it.
#[inline(always)]
fn append_payload(dst: &mut PooledByteBuf, payload: impl Payload, ending: &[u8]) -> io::Result<()> {
    reserve_frame(dst, payload.remaining() + ending.len())?;
    payload.copy_into(dst);
    dst.extend_from_slice(ending);
    Ok(())
}

/// The first `N` bytes, with zeros for any that are missing.
#[inline]
pub(super) fn padded_head<const N: usize>(bytes: &[u8]) -> [u8; N] {
    bytes.first_chunk().copied().unwrap_or_else(|| {
        let mut padded = [0; N];
        padded[..bytes.len()].copy_from_slice(bytes);
        padded
    })
}

/// Defines the error of a codec that searches for a delimiter. It is exhaustive, as tokio-util's
/// is, so that a `match` on it survives the migration.
macro_rules! delimited_error {
    ($(#[$doc:meta])* $name:ident, $too_long:ident, $message:literal) => {
        $(#[$doc])*
        #[derive(Debug)]
        pub enum $name {
            /// No delimiter came within the maximum length.
            $too_long,
            /// The transport or the pool failed, or text was not UTF-8.
            Io(std::io::Error),
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                match self {
                    Self::$too_long => f.write_str($message),
                    Self::Io(cause) => cause.fmt(f),
                }
            }
        }

        impl std::error::Error for $name {}

        impl From<std::io::Error> for $name {
            fn from(cause: std::io::Error) -> Self {
                Self::Io(cause)
            }
        }
    };
}
use delimited_error;
