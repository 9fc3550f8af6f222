//! The whole way of a block out of a pool and back, for when the fast path gives up.

#![forbid(unsafe_code)]

use super::thread_cache::ThreadCache;
use super::{local, Block, CallSite, Header, PoolKey, Store};
use crate::arena::{ArenaId, Placement, Refusal, Request};
use crate::bookkeeping::{Class, Shape};
use crate::sync::Arc;

const MOVED_BEFORE_GROWING: usize = 32 << 10;

#[inline]
pub(crate) fn allocate(
    store: &Arc<Store>,
    request: Request,
    site: CallSite,
) -> Result<Block, Refusal> {
    let cache = local::cache_for(store);
    let cache = cache.as_deref();
    if let Some(cache) = cache {
        let class = store.classes().classify(request.size);
        let shape = cacheable(store, class).filter(|_| !request.will_grow);
        let cached = shape.and_then(|shape| cache.take(shape));
        cache.count_call();
        if let Some(block) = cached {
            return Ok(hand_out(block, site));
        }
    }
    allocate_from_arena(store, cache, request, site)
}

#[inline(never)]
fn allocate_from_arena(
    store: &Arc<Store>,
    cache: Option<&ThreadCache>,
    request: Request,
    site: CallSite,
) -> Result<Block, Refusal> {
    let arena = cache.map_or(ArenaId::default(), ThreadCache::arena);
    let placement = store.place(arena, request)?;
    let mut block = attach_header(store, cache, placement, site);
    if request.will_grow {
        block.key = PoolKey::GROWN;
    }
    Ok(block)
}

/// `placement` came from `store`.
pub(super) fn attach_header(
    store: &Arc<Store>,
    cache: Option<&ThreadCache>,
    placement: Placement,
    site: CallSite,
) -> Block {
    let spare = cache.and_then(ThreadCache::take_spare_header);
    let mut block = spare.unwrap_or_else(|| Header::empty(store));
    block.placement = placement;
    hand_out(block, site)
}

/// Makes the block hold `size` bytes at the same address, if the pages after it are free.
pub(crate) fn grow_in_place(block: &mut Header, size: usize, site: CallSite) -> bool {
    let (store, old_size) = (&block.store, block.placement.span().len());
    // A small block that was not placed to grow is better moved now than after one more doubling.
    let is_worth_trying = block.key == PoolKey::GROWN || old_size > MOVED_BEFORE_GROWING;
    if !(store.policy.grows_in_place && is_worth_trying)
        || store.arenas.supply.budget.is_exceeded()
        || !store.arenas.grow(&mut block.placement, size)
    {
        return false;
    }
    block.placement.span().unpoison();
    // Cached, it would pile up unused while the next buffer grew from small again.
    block.key = PoolKey::GROWN;
    if let Some(sites) = &store.sites {
        if let Some(old) = block.site {
            sites.remove(old, old_size);
        }
        block.site = sites.sample(site, block.placement.span().len());
    }
    true
}

/// Takes back a block that no buffer refers to any more.
#[inline(always)]
pub(crate) fn recycle(block: Block) {
    if let Err(block) = local::put_cached(block) {
        recycle_slowly(block);
    }
}

#[cold]
#[inline(never)]
fn recycle_slowly(mut block: Block) {
    let was_grown = block.key == PoolKey::GROWN;
    block.reset();
    block.span().poison();
    let Some(cache) = local::cache_for(&block.store) else {
        block.free_memory();
        return block.store.serve_waiters();
    };
    match cacheable(&cache.store, block.placement.class()) {
        Some(shape) if !was_grown => cache.put(shape, block),
        _ => cache.free(block),
    }
    cache.store.serve_waiters();
}

/// A pool that is over its limit caches nothing.
#[inline]
fn cacheable(store: &Store, class: Class) -> Option<&Shape> {
    let supply = &store.arenas.supply;
    let shape = supply.classes.shape(class)?;
    (store.policy.cache.entries(shape) > 0 && !supply.budget.is_exceeded()).then_some(shape)
}

#[inline]
fn hand_out(mut block: Block, site: CallSite) -> Block {
    block.span().unpoison();
    if let Some(sites) = &block.store.sites {
        block.site = sites.sample(site, block.span().len());
    }
    block
}
