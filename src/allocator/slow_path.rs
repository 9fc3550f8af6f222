//! The whole way of a block out of a pool and back, for when the fast path gives up.

#![forbid(unsafe_code)]

use super::{local, upkeep, Allocator, Block, Header};
use crate::arena::{ArenaId, Caller, Mark, Placement, Purpose, Refusal, Request};
use crate::block::CallSite;
use crate::bookkeeping::{Class, Idle};
use crate::cache::Lookup;
use crate::memory::Admission;
use crate::sync::Arc;

const MOVED_BEFORE_GROWING: usize = 32 << 10;

#[inline]
pub(crate) fn allocate(
    allocator: &Arc<Allocator>,
    request: Request,
    site: CallSite,
) -> Result<Block, Refusal> {
    let Some(local) = local::for_pool(allocator) else {
        return allocate_from_arena(allocator, ArenaId::default(), None, request, site);
    };
    // Streams ask for an empty buffer between frames.
    if let Some(empty) = (request.size == 0)
        .then(|| local.cache.take_empty_fast())
        .flatten()
    {
        return Ok(empty);
    }
    let classes = allocator.classes();
    let shape = classes.shape(classes.classify(request.size));
    let found = local
        .cache
        .take(shape.filter(|_| request.purpose != Purpose::Growth));
    upkeep::count_call(&local);
    match found {
        Lookup::Hit(mut block) => {
            upkeep::note_activity(allocator);
            if request.purpose == Purpose::Zeroes {
                block.wipe(request.size);
            }
            Ok(hand_out(block, site))
        }
        Lookup::Miss { spare_header } => {
            allocate_from_arena(allocator, local.cache.arena(), spare_header, request, site)
        }
    }
}

#[inline(never)]
fn allocate_from_arena(
    allocator: &Arc<Allocator>,
    arena: ArenaId,
    spare_header: Option<Block>,
    request: Request,
    site: CallSite,
) -> Result<Block, Refusal> {
    if !may_pass_the_queue(allocator, request.size, request.caller) {
        return Err(Refusal::Limit);
    }
    let placed = allocator.place(arena, request);
    upkeep::note_activity(allocator);
    // A failed attempt can hold a page for a moment, just when a waiter needed it.
    let placement = placed.inspect_err(|_| serve_waiters(allocator))?;
    note_passing_the_queue(allocator, placement.span().len());
    let mut block = Block::attach(allocator, spare_header, placement);
    if request.purpose == Purpose::Growth {
        block.mark(Mark::Grown);
    }
    Ok(hand_out(block, site))
}

/// Makes a block of a placement that the queue has granted.
pub(super) fn adopt(allocator: &Arc<Allocator>, placement: Placement, site: CallSite) -> Block {
    upkeep::note_activity(allocator);
    hand_out(Block::attach(allocator, None, placement), site)
}

#[inline]
fn hand_out(mut block: Block, site: CallSite) -> Block {
    block.span().unpoison();
    if block.pool().sites.is_some() {
        sample(&mut block, site);
    }
    block
}

#[cold]
fn sample(block: &mut Header, site: CallSite) {
    if let Some(sites) = &Arc::clone(block.pool()).sites {
        block.sample(sites, site);
    }
}

/// Makes the block hold `size` bytes without copying them, if it can: a run where it lies, and a
/// huge block perhaps at another address.
pub(crate) fn grow_without_copy(block: &mut Header, size: usize, site: CallSite) -> bool {
    let (placement, old) = (block.placement(), block.span());
    // A small block that was not placed to grow is better moved now than after one more doubling.
    let is_worth_trying = placement.has(Mark::Grown) || old.len() > MOVED_BEFORE_GROWING;
    let is_huge = placement.class() == Class::HUGE;
    if !((block.pool().policy.grows_in_place || is_huge) && is_worth_trying) {
        return false;
    }
    let allocator = &Arc::clone(block.pool());
    let budget = &allocator.arenas.common.budget;
    let added = size.saturating_sub(old.len());
    if !may_pass_the_queue(allocator, added, Caller::Fallible) {
        return false;
    }
    let has_room = || budget.has_room(added, Admission::WithinLimit);
    // A copy would need the old block and the new one at once.
    if is_huge && !has_room() && !allocator.never_fits(size, 0) {
        allocator.reclaim_until(|| has_room().then_some(()));
    }
    if budget.is_exceeded() {
        return false;
    }
    // Taken out first: once a block has moved, another may get its address.
    let sampled_at = allocator.sites.as_ref().and_then(|sites| sites.remove(old));
    let has_grown = block.grow(size);
    if has_grown {
        note_passing_the_queue(allocator, added);
        block.span().unpoison();
        block.mark(Mark::Grown);
        sample(block, site);
        upkeep::note_activity(allocator);
    } else if let Some((sites, site)) = allocator.sites.as_ref().zip(sampled_at) {
        sites.insert(site, old);
    }
    has_grown
}

/// Takes back a block that no buffer refers to any more.
#[inline(always)]
pub(crate) fn recycle(block: Block) {
    // First, since another thread may take the block from the cache at once.
    block.span().poison();
    if let Err(block) = local::put_in_global_cache(block) {
        recycle_in_any_pool(block);
    }
}

#[inline(never)]
fn recycle_in_any_pool(block: Block) {
    if let Err(block) = local::put_cached(block) {
        recycle_slowly(block);
    }
}

#[cold]
#[inline(never)]
fn recycle_slowly(mut block: Block) {
    let Some(local) = local::for_pool(block.pool()) else {
        let allocator = &Arc::clone(block.pool());
        clean(allocator, &mut block);
        block.free_memory(Idle::All);
        upkeep::note_activity(allocator);
        return serve_waiters(allocator);
    };
    // Many of these would pile up unused while the next buffers grew from small again.
    let (allocator, only_one) = (local.cache.pool(), block.placement().has(Mark::Grown));
    clean(allocator, &mut block);
    // A thread that only frees has upkeep to do as well.
    if local.cache.put(block, only_one) {
        upkeep::count_call(&local);
    }
    upkeep::note_activity(allocator);
    serve_waiters(allocator);
}

#[inline]
fn clean(allocator: &Allocator, block: &mut Block) {
    block.reset(allocator.sites.as_ref());
    if allocator.policy.wipes {
        let len = block.span().len();
        block.wipe(len);
        block.span().poison();
    }
}

/// While anyone waits the caches are closed, so every allocation comes by here.
#[inline]
fn may_pass_the_queue(allocator: &Arc<Allocator>, size: usize, caller: Caller) -> bool {
    !allocator.has_waiters()
        || size == 0
        || caller == Caller::Infallible
        || allocator.waiters.admits(allocator, size)
}

#[inline]
fn note_passing_the_queue(allocator: &Allocator, size: usize) {
    if size > 0 && allocator.has_waiters() {
        allocator.waiters.note_passed(size);
    }
}

/// Follows every free that may have reached an arena, with no lock held.
#[inline]
fn serve_waiters(allocator: &Arc<Allocator>) {
    if allocator.limit().is_some() {
        allocator.waiters.serve(allocator);
    }
}
