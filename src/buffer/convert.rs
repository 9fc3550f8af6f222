//! Borrowing, copying, converting and iterating.

#![forbid(unsafe_code)]

use std::borrow::{Borrow, BorrowMut};
use std::ops::{Deref, DerefMut};
use std::panic::Location;
use std::slice;

use bytes::buf::IntoIter;
use bytes::{Buf, Bytes, BytesMut};

use super::counted::Counted;
use super::obtain::Origin;
use super::window::Window;
use super::{PooledByteBuf, PooledBytes};
use crate::cache::PoolKey;

macro_rules! act_as_slice {
    ($($ours:ty),*) => {$(
        impl Default for $ours {
            #[inline]
            fn default() -> Self {
                Self::new()
            }
        }

        impl Deref for $ours {
            type Target = [u8];

            #[inline]
            fn deref(&self) -> &[u8] {
                self.chunk()
            }
        }

        impl AsRef<[u8]> for $ours {
            #[inline]
            fn as_ref(&self) -> &[u8] {
                self
            }
        }

        impl Borrow<[u8]> for $ours {
            #[inline]
            fn borrow(&self) -> &[u8] {
                self
            }
        }

        impl IntoIterator for $ours {
            type Item = u8;
            type IntoIter = IntoIter<Self>;

            fn into_iter(self) -> Self::IntoIter {
                IntoIter::new(self)
            }
        }

        impl<'a> IntoIterator for &'a $ours {
            type Item = &'a u8;
            type IntoIter = slice::Iter<'a, u8>;

            fn into_iter(self) -> Self::IntoIter {
                self.iter()
            }
        }

        /// Copies.
        impl From<$ours> for Vec<u8> {
            #[inline]
            fn from(bytes: $ours) -> Self {
                bytes.to_vec()
            }
        }
    )*};
}

act_as_slice!(PooledByteBuf, PooledBytes);

impl DerefMut for PooledByteBuf {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        self.window.bytes_mut()
    }
}

impl AsMut<[u8]> for PooledByteBuf {
    #[inline]
    fn as_mut(&mut self) -> &mut [u8] {
        self
    }
}

impl BorrowMut<[u8]> for PooledByteBuf {
    #[inline]
    fn borrow_mut(&mut self) -> &mut [u8] {
        self
    }
}

/// A copy of `bytes`, with the pool and bound of `like`.
#[inline(always)]
#[track_caller]
fn copy_like(like: &Counted, bytes: &[u8]) -> PooledByteBuf {
    let key = match like.header() {
        Some(header) => header.bound().is_none().then(|| header.pool().key()),
        None => Some(PoolKey::GLOBAL),
    };
    let window = match key.and_then(|key| Window::cached(key, bytes.len())) {
        Some(window) => window.with_contents(bytes),
        None => copy_slowly(like, bytes),
    };
    PooledByteBuf { window }
}

#[cold]
#[inline(never)]
#[track_caller]
fn copy_slowly(like: &Counted, bytes: &[u8]) -> Window {
    let window = match like.header() {
        Some(_) => Origin::of(like).alloc(bytes.len(), Location::caller()),
        None => PooledByteBuf::with_capacity(bytes.len()).window,
    };
    window.with_contents(bytes)
}

/// Copies the contents into a new block of the same pool.
impl Clone for PooledByteBuf {
    #[inline]
    #[track_caller]
    fn clone(&self) -> Self {
        copy_like(self.window.block(), self)
    }
}

macro_rules! copy_from {
    ($($source:ty),*) => {$(
        /// Copies into the global pool.
        impl From<$source> for PooledByteBuf {
            #[inline]
            #[track_caller]
            fn from(source: $source) -> Self {
                copy_like(&Counted::NONE, source.as_ref())
            }
        }
    )*};
}

copy_from!(&[u8], &str, Bytes, BytesMut);

/// Copies only if [`PooledBytes::try_into_mut`] fails.
impl From<PooledBytes> for PooledByteBuf {
    #[track_caller]
    fn from(bytes: PooledBytes) -> Self {
        match bytes.try_into_mut() {
            Ok(buffer) => buffer,
            Err(shared) => copy_like(shared.view.block(), &shared),
        }
    }
}

/// Copies.
impl From<PooledByteBuf> for BytesMut {
    #[inline]
    fn from(buffer: PooledByteBuf) -> Self {
        Self::from(&buffer[..])
    }
}

impl From<PooledByteBuf> for PooledBytes {
    #[inline]
    fn from(buffer: PooledByteBuf) -> Self {
        buffer.share()
    }
}

impl From<&'static [u8]> for PooledBytes {
    fn from(bytes: &'static [u8]) -> Self {
        Self::from_static(bytes)
    }
}

impl From<&'static str> for PooledBytes {
    fn from(text: &'static str) -> Self {
        Self::from_static(text.as_bytes())
    }
}

impl From<PooledByteBuf> for Bytes {
    #[inline]
    fn from(buffer: PooledByteBuf) -> Self {
        buffer.freeze()
    }
}

/// Does not copy; see [`PooledByteBuf::freeze`].
impl From<PooledBytes> for Bytes {
    #[inline]
    fn from(bytes: PooledBytes) -> Self {
        if bytes.is_empty() {
            return Self::new();
        }
        Self::from_owner(bytes)
    }
}
