//! Printing buffers, and printing into them.

#![forbid(unsafe_code)]

use std::fmt::{self, Formatter, Write};

use bytes::BufMut;

use super::{PooledByteBuf, PooledBytes};

/// A byte string literal, escaped as `bytes` escapes it.
fn write_literal(bytes: &[u8], f: &mut Formatter<'_>) -> fmt::Result {
    f.write_str("b\"")?;
    for &byte in bytes {
        match byte {
            0 => f.write_str("\\0")?,
            b'\'' => f.write_char('\'')?,
            _ => write!(f, "{}", byte.escape_ascii())?,
        }
    }
    f.write_char('"')
}

macro_rules! print_contents {
    ($($ours:ty),*) => {$(
        impl fmt::Debug for $ours {
            fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
                write_literal(self, f)
            }
        }

        impl fmt::LowerHex for $ours {
            fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
                self.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
            }
        }

        impl fmt::UpperHex for $ours {
            fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
                self.iter().try_for_each(|byte| write!(f, "{byte:02X}"))
            }
        }
    )*};
}

print_contents!(PooledByteBuf, PooledBytes);

/// Fails if the text would take the buffer past its maximum capacity.
impl Write for PooledByteBuf {
    #[inline]
    fn write_str(&mut self, text: &str) -> fmt::Result {
        if text.len() > self.window.spare() && text.len() > self.remaining_mut() {
            return Err(fmt::Error);
        }
        self.extend_from_slice(text.as_bytes());
        Ok(())
    }
}
