//! Filling buffers from iterators.

#![forbid(unsafe_code)]

use std::ops::RangeInclusive;

use bytes::{BufMut, Bytes};

use super::{PooledByteBuf, PooledBytes};
use crate::pool::Pool;

/// The lengths that may be collected by way of a `Vec`. Below them its allocation costs more than it
/// saves, and above them the memory for a second copy matters.
const VEC_LENGTHS: RangeInclusive<usize> = 32..=1 << 20;

impl Extend<u8> for PooledByteBuf {
    #[inline]
    #[track_caller]
    fn extend<T: IntoIterator<Item = u8>>(&mut self, iter: T) {
        let mut iter = iter.into_iter();
        self.reserve(iter.size_hint().0);
        while let Some(surplus) = self.window.fill(&mut iter) {
            self.put_u8(surplus);
        }
    }
}

impl<'a> Extend<&'a u8> for PooledByteBuf {
    #[inline]
    #[track_caller]
    fn extend<T: IntoIterator<Item = &'a u8>>(&mut self, iter: T) {
        self.extend(iter.into_iter().copied());
    }
}

impl Extend<Bytes> for PooledByteBuf {
    #[inline]
    #[track_caller]
    fn extend<T: IntoIterator<Item = Bytes>>(&mut self, iter: T) {
        for bytes in iter {
            self.extend_from_slice(&bytes);
        }
    }
}

impl FromIterator<u8> for PooledByteBuf {
    #[inline]
    #[track_caller]
    fn from_iter<T: IntoIterator<Item = u8>>(iter: T) -> Self {
        let iter = iter.into_iter();
        if is_quicker_by_vec(&iter) {
            return Self::from(&Vec::from_iter(iter)[..]);
        }
        let mut buffer = Self::with_capacity(iter.size_hint().0);
        buffer.extend(iter);
        buffer
    }
}

/// `Vec` may trust the length of the standard library's iterators, and so needs no check for each
/// byte. The compiler removes our check too if the iterator is a plain cursor, as a slice's or a
/// range's is, but not from `flat_map` or `enumerate`. For those, a copy costs less than the checks.
///
/// An iterator that lied about its length would fill the `Vec` whatever the pool's limit.
#[inline]
fn is_quicker_by_vec<I: Iterator>(iter: &I) -> bool {
    let (least, most) = iter.size_hint();
    size_of::<I>() > 2 * size_of::<usize>()
        && most == Some(least)
        && VEC_LENGTHS.contains(&least)
        && Pool::global().memory_limit().is_none()
}

impl<'a> FromIterator<&'a u8> for PooledByteBuf {
    #[inline]
    #[track_caller]
    fn from_iter<T: IntoIterator<Item = &'a u8>>(iter: T) -> Self {
        Self::from_iter(iter.into_iter().copied())
    }
}

impl FromIterator<u8> for PooledBytes {
    #[inline]
    #[track_caller]
    fn from_iter<T: IntoIterator<Item = u8>>(iter: T) -> Self {
        PooledByteBuf::from_iter(iter).share()
    }
}
