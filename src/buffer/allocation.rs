//! Where a block lies in its pool.

#![forbid(unsafe_code)]

use super::counted::Counted;
use crate::bookkeeping::Handle;

/// Where a buffer's block lies, for diagnostics. Every piece of a block gives the same answer.
///
/// ```
/// let pool = pooled_bytes::Pool::new();
/// let allocation = pool.alloc(100).allocation().unwrap();
/// assert_eq!((allocation.chunk_id(), allocation.offset(), allocation.size()), (0, 0, 112));
/// assert_eq!(u64::from(allocation.handle()), 0x4000_0000_0000_0800);
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Allocation {
    handle: Handle,
    chunk_id: u64,
    offset: usize,
    size: usize,
}

impl Allocation {
    pub(super) fn of(block: &Counted) -> Option<Self> {
        let header = block.header()?;
        let (chunk_id, handle, offset) = header.pool().arenas.locate(header.placement())?;
        Some(Self {
            handle,
            chunk_id,
            offset,
            size: header.span().len(),
        })
    }

    /// The handle that goes back to the chunk when the block is freed.
    pub fn handle(&self) -> Handle {
        self.handle
    }

    /// The chunk's number. A pool numbers its chunks from 0 as it creates them.
    pub fn chunk_id(&self) -> u64 {
        self.chunk_id
    }

    /// The block's offset in its chunk, in bytes.
    pub fn offset(&self) -> usize {
        self.offset
    }

    /// The block's size: the request, rounded up to its size class.
    pub fn size(&self) -> usize {
        self.size
    }
}
