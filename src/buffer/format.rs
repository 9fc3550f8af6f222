//! Printing buffers, and printing into them.

#![forbid(unsafe_code)]

use std::fmt::{self, Formatter, Write};

use bytes::BufMut;

use super::{PooledByteBuf, PooledBytes};

const LOWER_DIGITS: &[u8; 16] = b"0123456789abcdef";
const UPPER_DIGITS: &[u8; 16] = b"0123456789ABCDEF";

/// Writes each byte as `spell` gives it: up to four ASCII characters, and how many of them count.
/// They go out in batches, since a call to the formatter costs more than spelling a byte.
fn write_spelled(
    bytes: &[u8],
    f: &mut Formatter<'_>,
    spell: impl Fn(u8) -> ([u8; 4], usize),
) -> fmt::Result {
    let mut text = [0; 256];
    for batch in bytes.chunks(text.len() / 4) {
        let mut len = 0;
        for &byte in batch {
            let (characters, count) = spell(byte);
            text[len..len + 4].copy_from_slice(&characters);
            len += count;
        }
        f.write_str(std::str::from_utf8(&text[..len]).map_err(|_| fmt::Error)?)?;
    }
    Ok(())
}

fn hex(byte: u8, digits: &[u8; 16]) -> [u8; 2] {
    [byte >> 4, byte & 0xf].map(|digit| digits[usize::from(digit)])
}

fn write_hex(bytes: &[u8], f: &mut Formatter<'_>, digits: &[u8; 16]) -> fmt::Result {
    write_spelled(bytes, f, |byte| {
        let [high, low] = hex(byte, digits);
        ([high, low, 0, 0], 2)
    })
}

/// A byte string literal, escaped as `bytes` escapes it.
fn write_literal(bytes: &[u8], f: &mut Formatter<'_>) -> fmt::Result {
    let escaped = |letter| ([b'\\', letter, 0, 0], 2);
    f.write_str("b\"")?;
    write_spelled(bytes, f, |byte| match byte {
        0 => escaped(b'0'),
        b'\t' => escaped(b't'),
        b'\n' => escaped(b'n'),
        b'\r' => escaped(b'r'),
        b'"' | b'\\' => escaped(byte),
        b' '..=b'~' => ([byte, 0, 0, 0], 1),
        _ => {
            let [high, low] = hex(byte, LOWER_DIGITS);
            ([b'\\', b'x', high, low], 4)
        }
    })?;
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
                write_hex(self, f, LOWER_DIGITS)
            }
        }

        impl fmt::UpperHex for $ours {
            fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
                write_hex(self, f, UPPER_DIGITS)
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

    #[inline]
    fn write_char(&mut self, character: char) -> fmt::Result {
        if character.is_ascii() && self.window.spare() > 0 {
            self.put_u8(character as u8);
            return Ok(());
        }
        self.write_str(character.encode_utf8(&mut [0; 4]))
    }
}
