//! The ready-made codecs.

pub(super) mod any_delimiter;
pub mod length_delimited;
pub(super) mod lines;
pub(super) mod raw;
mod scanner;
mod text;

use std::io;

use crate::{Payload, PooledByteBuf};

/// Appends all of `parts` or, where a hard limit would make `reserve` panic, none of them.
#[inline(always)]
pub(super) fn append<const N: usize>(dst: &mut PooledByteBuf, parts: [&[u8]; N]) -> io::Result<()> {
    dst.reserve_or_refuse(parts.iter().map(|part| part.len()).sum())?;
    for part in parts {
        dst.extend_from_slice(part);
    }
    Ok(())
}

/// Like [`append`], for a payload that may be in pieces and the bytes that end it.
#[inline(always)]
fn append_payload(dst: &mut PooledByteBuf, payload: impl Payload, ending: &[u8]) -> io::Result<()> {
    dst.reserve_or_refuse(payload.remaining() + ending.len())?;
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
