//! The memory that headers live in.
//!
//! `malloc` would round each one up, and keep all of them after a burst of small buffers. These
//! slabs are shared by every pool, and go back to the system as they empty.

use std::alloc::{handle_alloc_error, Layout};
use std::cell::Cell;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;

use crate::arena::HEADER_COST;
use crate::memory::{system_page_size, Backing, Region, Source};

/// Room for one header.
#[repr(C, align(16))]
pub(super) union Room {
    next_free: Option<NonNull<Room>>,
    bytes: [std::mem::MaybeUninit<u8>; HEADER_COST],
}

/// Also a slab's alignment, so a room's address leads to its slab.
const SLAB_BYTES: usize = 64 << 10;
const ROOMS: usize = (SLAB_BYTES - size_of::<Slab>()) / size_of::<Room>();
const SHARDS: usize = 32;

/// The start of a slab, which its rooms follow. Only `shard` is read without that shard's lock,
/// and it never changes.
#[repr(C, align(64))]
struct Slab {
    shard: usize,
    state: SlabState,
}

struct SlabState {
    /// The slab's own memory.
    region: Option<Region>,
    freed: Option<NonNull<Room>>,
    /// The rooms from this one on have never been handed out, or touched.
    first_untouched: usize,
    taken: usize,
    /// Its place in the shard's list, while it has a free room.
    index: usize,
}

/// The slabs that have a free room. One that empties stays only if it is the only one.
struct Shard(Vec<NonNull<Slab>>);

// SAFETY: the slabs' states are used only under the shard's lock.
unsafe impl Send for Shard {}

static ALL: [CachePadded<Mutex<Shard>>; SHARDS] =
    [const { CachePadded::new(Mutex::new(Shard(Vec::new()))) }; SHARDS];

impl Shard {
    /// # Safety
    ///
    /// `slab` is alive, and is this shard's.
    unsafe fn state(&mut self, slab: NonNull<Slab>) -> &mut SlabState {
        // SAFETY: `&mut self` is the shard's lock, which guards this field.
        unsafe { &mut (*slab.as_ptr()).state }
    }

    /// # Safety
    ///
    /// As for [`state`](Self::state), and `slab` is not listed.
    unsafe fn list(&mut self, slab: NonNull<Slab>) {
        // SAFETY: the contracts are the same.
        unsafe { self.state(slab) }.index = self.0.len();
        self.0.push(slab);
    }

    fn unlist(&mut self, index: usize) {
        self.0.swap_remove(index);
        if let Some(&moved) = self.0.get(index) {
            // SAFETY: a listed slab is alive and this shard's.
            unsafe { self.state(moved) }.index = index;
        }
    }

    fn take(&mut self) -> Option<NonNull<Room>> {
        let slab = *self.0.last()?;
        // SAFETY: a listed slab is alive and this shard's.
        let state = unsafe { self.state(slab) };
        let room = match state.freed {
            Some(room) => {
                // SAFETY: `free` wrote this field, and nobody has had the room since.
                state.freed = unsafe { room.read().next_free };
                room
            }
            None => {
                assert!(state.first_untouched < ROOMS);
                state.first_untouched += 1;
                // SAFETY: `ROOMS` rooms fit in the region after the slab's start.
                unsafe { slab.add(1).cast::<Room>().add(state.first_untouched - 1) }
            }
        };
        state.taken += 1;
        if state.taken == ROOMS {
            self.0.pop();
        }
        Some(room)
    }
}

/// Aborts, as `Box::new` does, if the system has no memory left.
pub(super) fn allocate() -> NonNull<Room> {
    let index = shard_of_this_thread();
    if let Some(room) = ALL[index].lock().take() {
        return room;
    }
    let slab = new_slab(index);
    let mut shard = ALL[index].lock();
    // SAFETY: the slab is new, and was made for this shard.
    unsafe { shard.list(slab) };
    shard.take().expect("a new slab has a room")
}

/// # Safety
///
/// `room` came from [`allocate`], and is not used again.
pub(super) unsafe fn free(room: NonNull<Room>) {
    let start = room.as_ptr().map_addr(|it| it & !(SLAB_BYTES - 1));
    let slab = NonNull::new(start.cast::<Slab>()).expect("a slab has an address");
    // SAFETY: the taken room keeps its slab alive, and `shard` never changes.
    let mut shard = ALL[unsafe { (*slab.as_ptr()).shard }].lock();
    // SAFETY: that is the slab's own shard.
    let state = unsafe { shard.state(slab) };
    // SAFETY: the caller gives the room up.
    unsafe {
        room.write(Room {
            next_free: state.freed.replace(room),
        })
    };
    state.taken -= 1;
    let (taken, index) = (state.taken, state.index);
    if taken == ROOMS - 1 {
        // SAFETY: as above, and a full slab is not listed.
        unsafe { shard.list(slab) };
    } else if taken == 0 && shard.0.len() > 1 {
        shard.unlist(index);
        // SAFETY: as above. With no room taken and off the list, nothing else leads to the slab.
        let region = unsafe { shard.state(slab) }.region.take();
        drop(shard);
        drop(region);
    }
}

#[cold]
fn new_slab(shard: usize) -> NonNull<Slab> {
    let obtain = |backing| {
        let source = Source {
            backing,
            alignment: SLAB_BYTES,
            huge_pages: false,
            system_page: system_page_size(),
        };
        Region::new(SLAB_BYTES, source)
    };
    let Ok(region) = obtain(Backing::Mapped).or_else(|_| obtain(Backing::Heap)) else {
        handle_alloc_error(Layout::new::<[u8; SLAB_BYTES]>());
    };
    let slab = region.span().start().cast();
    let state = SlabState {
        region: Some(region),
        freed: None,
        first_untouched: 0,
        taken: 0,
        index: 0,
    };
    // SAFETY: the region is new, aligned, and larger than this.
    unsafe { slab.write(Slab { shard, state }) };
    slab
}

fn shard_of_this_thread() -> usize {
    static THREADS: AtomicUsize = AtomicUsize::new(0);
    thread_local!(static SHARD: Cell<Option<usize>> = const { Cell::new(None) });
    let shard = SHARD
        .get()
        .unwrap_or_else(|| THREADS.fetch_add(1, Relaxed) % SHARDS);
    SHARD.set(Some(shard));
    shard
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rooms_keep_their_contents_while_slabs_come_and_go() {
        let tagged = |tag: usize| {
            let room = allocate();
            // SAFETY: the room is ours, and holds this many words.
            unsafe { room.cast().write([tag; HEADER_COST / 8]) };
            (room, tag)
        };
        let mut rooms: Vec<_> = (0..5 * ROOMS).map(tagged).collect();
        for round in 0..20 * ROOMS {
            let (room, tag) = rooms.swap_remove(round * 7919 % rooms.len());
            // SAFETY: `tagged` wrote these words, and the room is not used again.
            unsafe {
                assert_eq!(
                    room.cast::<[usize; HEADER_COST / 8]>().read(),
                    [tag; HEADER_COST / 8]
                );
                free(room);
            }
            if round % 4 != 3 {
                rooms.push(tagged(5 * ROOMS + round));
            }
        }
        assert!(rooms.is_empty());
    }
}
