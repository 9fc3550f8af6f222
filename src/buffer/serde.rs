//! Buffers as serde byte strings.

#![forbid(unsafe_code)]

use std::fmt;

use serde::de::{Error, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{PooledByteBuf, PooledBytes};

/// Input decides the size, so the pool's limit is an error here and never an overrun.
struct IntoGlobalPool;

#[inline(always)]
fn append<E: Error>(buffer: &mut PooledByteBuf, bytes: &[u8]) -> Result<(), E> {
    buffer.try_reserve(bytes.len()).map_err(E::custom)?;
    buffer.extend_from_slice(bytes);
    Ok(())
}

impl<'de> Visitor<'de> for IntoGlobalPool {
    type Value = PooledByteBuf;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("byte array")
    }

    fn visit_bytes<E: Error>(self, bytes: &[u8]) -> Result<Self::Value, E> {
        let mut buffer = PooledByteBuf::new();
        append(&mut buffer, bytes).map(|()| buffer)
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<Self::Value, E> {
        self.visit_bytes(text.as_bytes())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Self::Value, A::Error> {
        let mut buffer = PooledByteBuf::new();
        while let Some(byte) = items.next_element()? {
            append(&mut buffer, &[byte])?;
        }
        Ok(buffer)
    }
}

macro_rules! as_byte_string {
    ($($ours:ty),*) => {$(
        impl Serialize for $ours {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.serialize_bytes(self)
            }
        }

        impl<'de> Deserialize<'de> for $ours {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                deserializer.deserialize_byte_buf(IntoGlobalPool).map(Self::from)
            }
        }
    )*};
}

as_byte_string!(PooledByteBuf, PooledBytes);
