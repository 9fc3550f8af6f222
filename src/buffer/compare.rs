//! Equality, order and hashing, all by contents.

#![forbid(unsafe_code)]

use std::cmp::Ordering;
use std::hash::{Hash, Hasher};

use bytes::{Bytes, BytesMut};

use super::{PooledByteBuf, PooledBytes};

#[inline]
fn contents<T: AsRef<[u8]> + ?Sized>(value: &T) -> &[u8] {
    value.as_ref()
}

macro_rules! compare {
    ($($left:ty => $right:ty),*) => {$(
        impl PartialEq<$right> for $left {
            #[inline]
            fn eq(&self, other: &$right) -> bool {
                contents(self) == contents(other)
            }
        }

        #[allow(clippy::non_canonical_partial_ord_impl)]
        impl PartialOrd<$right> for $left {
            #[inline]
            fn partial_cmp(&self, other: &$right) -> Option<Ordering> {
                Some(contents(self).cmp(contents(other)))
            }
        }
    )*};
}

macro_rules! compare_with_everything {
    ($($ours:ty),*) => {$(
        compare!(
            $ours => PooledByteBuf, $ours => PooledBytes,
            $ours => [u8], [u8] => $ours, &[u8] => $ours,
            $ours => str, str => $ours, &str => $ours,
            $ours => Vec<u8>, Vec<u8> => $ours,
            $ours => String, String => $ours,
            $ours => Bytes, Bytes => $ours,
            $ours => BytesMut, BytesMut => $ours
        );

        impl<T: ?Sized> PartialEq<&T> for $ours
        where
            $ours: PartialEq<T>,
        {
            #[inline]
            fn eq(&self, other: &&T) -> bool {
                self.eq(*other)
            }
        }

        impl<T: ?Sized> PartialOrd<&T> for $ours
        where
            $ours: PartialOrd<T>,
        {
            #[inline]
            fn partial_cmp(&self, other: &&T) -> Option<Ordering> {
                self.partial_cmp(*other)
            }
        }

        impl Eq for $ours {}

        impl Ord for $ours {
            #[inline]
            fn cmp(&self, other: &Self) -> Ordering {
                contents(self).cmp(contents(other))
            }
        }

        impl Hash for $ours {
            fn hash<H: Hasher>(&self, state: &mut H) {
                contents(self).hash(state);
            }
        }
    )*};
}

compare_with_everything!(PooledByteBuf, PooledBytes);
