//! Sole ownership of a block: a box whose memory is a room in a slab.

use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;

use super::Header;
use crate::arena::{Arenas, Placement};
use crate::sync::Arc;

/// The header stays with its block in a cache, so a hit calls no allocator and touches none of the
/// data's cache lines.
pub(crate) struct Block<P>(NonNull<Header<P>>, PhantomData<Header<P>>);

// SAFETY: a block owns its header, as a `Box` would.
unsafe impl<P: Send + Sync> Send for Block<P> {}

impl<P: AsRef<Arenas>> Block<P> {
    /// Gives `placement`, which came from `pool`, a header: `spare` if there is one.
    #[inline]
    pub(crate) fn attach(pool: &Arc<P>, spare: Option<Self>, placement: Placement) -> Self {
        let Some(mut block) = spare else {
            return Self::new(Header::new(pool, placement));
        };
        block.reuse(pool, placement);
        block
    }
}

impl<P> Block<P> {
    fn new(header: Header<P>) -> Self {
        let address = storage::allocate();
        // SAFETY: the memory is new, and fits a header.
        unsafe { address.write(header) };
        Self(address, PhantomData)
    }

    #[inline(always)]
    pub(crate) fn into_raw(self) -> *mut Header<P> {
        ManuallyDrop::new(self).0.as_ptr()
    }

    /// # Safety
    ///
    /// `header` came from [`into_raw`](Self::into_raw), and nothing else refers to it any more.
    #[inline(always)]
    pub(crate) unsafe fn from_raw(header: *mut Header<P>) -> Self {
        // SAFETY: it came from a `NonNull`.
        Self(unsafe { NonNull::new_unchecked(header) }, PhantomData)
    }

    /// Zeroes the first `len` bytes.
    pub(crate) fn wipe(&mut self, len: usize) {
        // SAFETY: the header keeps the region alive, and no buffer refers to an owned block.
        unsafe { self.span().part(0, len).wipe() };
    }
}

impl<P> Deref for Block<P> {
    type Target = Header<P>;

    #[inline(always)]
    fn deref(&self) -> &Header<P> {
        // SAFETY: the header is initialised and ours.
        unsafe { self.0.as_ref() }
    }
}

impl<P> DerefMut for Block<P> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut Header<P> {
        // SAFETY: the header is initialised and ours.
        unsafe { self.0.as_mut() }
    }
}

impl<P> Drop for Block<P> {
    #[inline(never)]
    fn drop(&mut self) {
        // SAFETY: the header is ours, came from `storage`, and is not used again.
        unsafe {
            self.0.drop_in_place();
            storage::free(self.0);
        }
    }
}

#[cfg(not(any(asan, miri, all(test, feature = "loom"))))]
mod storage {
    use std::ptr::NonNull;

    use crate::block::slabs::{self, Room};

    pub(super) fn allocate<T>() -> NonNull<T> {
        const { assert!(size_of::<T>() <= size_of::<Room>() && align_of::<T>() <= align_of::<Room>()) };
        slabs::allocate().cast()
    }

    /// # Safety
    ///
    /// `address` came from [`allocate`], and is not used again.
    pub(super) unsafe fn free<T>(address: NonNull<T>) {
        // SAFETY: the contracts are the same.
        unsafe { slabs::free(address.cast()) }
    }
}

/// The checkers see a header's lifetime only on the heap, and loom's headers are larger.
#[cfg(any(asan, miri, all(test, feature = "loom")))]
mod storage {
    use std::mem::MaybeUninit;
    use std::ptr::NonNull;

    pub(super) fn allocate<T>() -> NonNull<T> {
        NonNull::from(Box::leak(Box::<T>::new_uninit())).cast()
    }

    /// # Safety
    ///
    /// `address` came from [`allocate`], and is not used again.
    pub(super) unsafe fn free<T>(address: NonNull<T>) {
        // SAFETY: this is the box that was leaked.
        drop(unsafe { Box::from_raw(address.cast::<MaybeUninit<T>>().as_ptr()) });
    }
}
