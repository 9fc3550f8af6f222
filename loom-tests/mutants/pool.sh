# References, arenas and caches. Sourced by ../mutants.sh.

# The reference count.
mutant "sole-owner check: acquire weakened" references::try_reclaim buffer/counted.rs \
    'it.references.load(Acquire)' 'it.references.load(Relaxed)'
mutant "drop's first look: acquire weakened" references::two_pieces buffer/counted.rs \
    'let count = references.load(Acquire)' 'let count = references.load(Relaxed)'
mutant "drop's decrement: acquire weakened" references::the_last_two buffer/counted.rs \
    '(held, AcqRel)' '(held, crate::sync::Ordering::Release)'
mutant "drop's decrement: release weakened" references::the_last_two buffer/counted.rs \
    '(held, AcqRel)' '(held, Acquire)'
mutant "count not reset for the next owner" references::the_last_two buffer/counted.rs \
    'references.store(1, Relaxed);' ''

# Re-checks and lock order.
mutant "head not checked again under the arena's lock" heads::two_threads_share arena/locking/mod.rs \
    'Some(listed_meanwhile) = head.lock().take(common, admission)' 'Some(listed_meanwhile) = None'
mutant "arena locked under a head's lock" heads::ending_a_subpage arena/locking/mod.rs \
    'drop(head);' ''
mutant "kept subpage not checked again by a trim" heads::a_trim_ends arena/head.rs \
    'self.kept.take_if(|kept| *kept == key);' ''
mutant "pages in use are released" chunk_lists::pages_are_released bookkeeping/pages.rs \
    'self.resident & !self.used' 'self.resident'
mutant "pages are handed out during their release" chunk_lists::pages_are_released arena/chunks.rs \
    'chunk.tree.find_outside(order, pages)' 'chunk.tree.find_outside(order, &(0..0))'
mutant "buddy not checked before growth" chunk_lists::a_run_grows arena/chunks.rs \
    '!tree.is_alone_under(run.node, node)' 'false'
mutant "a run grows into pages during their release" chunk_lists::pages_are_released arena/chunks.rs \
    'if self.is_releasing(run.chunk, &added) {' 'if false {'
mutant "two threads release at once" chunk_lists::two_trims arena/locking/release.rs \
    'let _sole_releaser = self.release.lock();' ''
mutant "limit not checked again after mapping" limit::two_try_calls arena/common.rs \
    'self.charge(cost, admission)?;' 'self.charge(cost, Admission::Always)?;'
mutant "charge is not atomic" limit::two_try_calls memory/budget.rs \
    'self.reserved.fetch_update(Relaxed, Relaxed, add)' \
    '{ let old = self.reserved(); add(old).map(|_| self.reserved.fetch_add(bytes, Relaxed)).ok_or(old) }'

# The gate.
mutant "gate: no light fence" visits::a_trim_races cache/gate.rs \
    'barrier::light();' ''
mutant "gate: no heavy fence" visits::a_trim_races cache/set.rs \
    '&& barrier::heavy()' ''
mutant "gate: a refused fence counts" visits::a_visitor_whose_fence cache/set.rs \
    '&& barrier::heavy()' '&& (barrier::heavy() || true)'
mutant "gate: the owner is never busy" visits::a_trim_races cache/gate.rs \
    'self.is_busy.store(1, Relaxed);' ''
mutant "gate: release weakened" visits::a_trim_races cache/gate.rs \
    'self.is_busy.store(0, Release)' 'self.is_busy.store(0, Relaxed)'
mutant "gate: acquire weakened" visits::a_trim_races cache/gate.rs \
    'self.is_busy.load(Acquire)' 'self.is_busy.load(Relaxed)'
mutant "gate: an epoch does not look whether the owner is busy" visits::an_epoch_ends cache/thread_cache.rs \
    'IfBusy::Leave => return false,' 'IfBusy::Leave => {}'
mutant "gate: an old fence counts for a new closing" visits::two_visitors cache/thread_cache.rs \
    'state.access == Access::Closing(closure)' 'matches!(state.access, Access::Closing(_))'
mutant "gate: it opens while the caches are suspended" visits::nothing_stays_cached cache/owner.rs \
    '!caches.is_suspended()' 'true'
mutant "gate: it opens where there is no fence" visits::without_the_heavy_fence cache/owner.rs \
    ' && barrier::is_available()' ''

# Lifetimes.
mutant "dropped pool takes a new thread" caches::a_thread_that_first cache/set.rs \
    'if members.is_closed {' 'if false {'
mutant "dropped pool's cache takes blocks" visits::the_pool_is_dropped cache/owner.rs \
    '&& !contents.records.is_retired()' ''
mutant "exiting thread keeps its blocks" caches::a_thread_exits cache/owner.rs \
    'contents.records.assign(Chore::Retire);' ''
