//! How a buffer finds more capacity, cheapest way first.

#![forbid(unsafe_code)]

mod head_start;

use super::obtain::{Caller, Origin};
use super::window::Window;
use crate::arena::{Purpose, Refusal, Request};
use crate::block::{CallSite, UNBOUNDED};
use crate::error::AllocError;
use crate::limit::LimitedMemory;
use crate::memory::Admission;

/// A buffer that has to leave a shared block gets another as large, up to this size.
const MAX_INHERITED_SIZE: usize = 64 << 10;
/// From this length on, a copy costs more than a visit to the arena.
const IN_PLACE_FROM: usize = 8 << 10;

/// Finds room for `additional` bytes within the block, if that is cheap.
#[inline]
pub(super) fn reclaim(window: &mut Window, additional: usize) -> bool {
    // Moving no more bytes than were consumed keeps the cost constant for each byte.
    reclaim_moving(window, additional, |offset, len| offset >= len)
}

#[inline]
fn reclaim_moving(
    window: &mut Window,
    additional: usize,
    may_move: fn(usize, usize) -> bool,
) -> bool {
    let Some((offset, header)) = window.sole_offset().zip(window.block().header()) else {
        return false;
    };
    let (size, len) = (header.span().len(), window.len());
    if additional > size.min(header.max_capacity()) - len {
        return false;
    }
    if additional <= size - offset - len && len > 0 {
        window.widen();
    } else if may_move(offset, len) {
        window.rewind();
    } else {
        return false;
    }
    true
}

#[inline(never)]
pub(super) fn grow(window: &mut Window, additional: usize, site: CallSite) {
    if let Err(error) = try_grow(window, additional, Caller::Infallible, site) {
        error.raise(site);
    }
}

/// Reclaims room, or else doubles it, or makes do with less where the pool refuses that.
pub(super) fn try_grow(
    window: &mut Window,
    additional: usize,
    caller: Caller,
    site: CallSite,
) -> Result<(), AllocError> {
    if reclaim(window, additional) {
        head_start::note_widened(window);
        return Ok(());
    }
    let len = window.len();
    let needed = len.saturating_add(additional);
    let origin = Origin::of(window.block());
    origin.check(needed)?;
    let most = origin.max_capacity.min(isize::MAX as usize);
    let doubled = ample_size(window, needed).clamp(needed, most);
    if len < IN_PLACE_FROM && origin.max_capacity == UNBOUNDED {
        if let Some(lent) = head_start::take(window, origin.allocator, doubled) {
            window.move_to_part(lent);
            return Ok(());
        }
        if let Some(larger) = Window::cached(origin.allocator.key(), doubled) {
            window.move_to(larger);
            return Ok(());
        }
    }
    if resize(window, Request::within_limit(doubled), site).is_ok() {
        head_start::note_grown(window);
        return Ok(());
    }
    grow_by_less(window, needed, most, caller, site)
}

/// A size that makes growth amortised, whatever the pattern of `reserve` calls.
#[inline]
fn ample_size(window: &Window, needed: usize) -> usize {
    let len = window.len();
    let ample = match window.sole_offset() {
        // Doubling the length would not do: a caller may ask for the same large room before each
        // small append, or for a little more each time.
        Some(_) => 2 * window.capacity(),
        // Pieces may have taken most of the capacity, and will share the next block too.
        None if len >= IN_PLACE_FROM => (2 * len).max(needed.saturating_add(len / 2)),
        None => 2 * len,
    };
    ample.max(inherited_size(window))
}

/// Only the piece at a block's end is the buffer that goes on being filled.
#[inline]
fn inherited_size(window: &Window) -> usize {
    let size = window.block_size();
    let end = window.offset() + window.capacity();
    if end >= size - size / 5 {
        size.min(MAX_INHERITED_SIZE)
    } else {
        0
    }
}

/// At the limit, or where the system refuses.
#[cold]
fn grow_by_less(
    window: &mut Window,
    needed: usize,
    most: usize,
    caller: Caller,
    site: CallSite,
) -> Result<(), AllocError> {
    let (len, origin) = (window.len(), Origin::of(window.block()));
    let request = origin.request_by(caller, needed);
    let chunk_size = origin.allocator.arenas.common.geometry.chunk_size();
    // Any move is better than a refusal, but not than passing a soft limit.
    let may_move: fn(usize, usize) -> bool = match request.admission {
        Admission::Always => |offset, len| offset >= len / 8,
        Admission::WithinLimit => |_, _| true,
    };
    if reclaim_moving(window, needed - len, may_move) {
        return Ok(());
    }
    let mut slack = len / 8;
    loop {
        let size = needed.saturating_add(slack).min(most);
        match resize(window, Request { size, ..request }, site) {
            Ok(()) => return Ok(()),
            // No size class rounds a huge block up, so it takes as much slack as it can get.
            Err(_) if size > needed => slack = if size > chunk_size { slack / 2 } else { 0 },
            Err(refusal) => {
                let held = window.sole_offset().map_or(0, |_| window.block_size());
                return Err(Origin::of(window.block())
                    .allocator
                    .refuse(needed, held, refusal));
            }
        }
    }
}

/// Gives the window a capacity of at least the request's size, or leaves it unchanged.
#[inline(never)]
fn resize(window: &mut Window, mut request: Request, site: CallSite) -> Result<(), Refusal> {
    let len = window.len();
    if let Some(offset) = window.sole_offset().filter(|_| len >= IN_PLACE_FROM) {
        // A window that has moved far into its block is better off in a new one.
        if offset < len && window.grow_block(offset.saturating_add(request.size), site) {
            return Ok(());
        }
        if Origin::of(window.block()).allocator.policy.grows_in_place {
            request.purpose = Purpose::Growth;
        }
    }
    let larger = Origin::of(window.block()).request(request, site)?;
    window.move_to(larger);
    Ok(())
}
