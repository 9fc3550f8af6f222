# The limit and its queue. Sourced by ../mutants.sh.

mutant "no second attempt before a stall" limit::a_stream_is_not_refused cache/waiters/mod.rs \
    $'too early for.\n        if let answer @ Some(_) = attempt()' $'\nif let answer @ Some(_) = None'
mutant "subpage on its way to the tree counts as free" limit::a_stream_is_not_refused arena/locking.rs \
    'head.taken + (runs - head.subpage_count())' 'head.taken'

# Wake-ups.
mutant "free into a cache serves no waiter" limit::a_waiter_gets_a_block cache/traffic.rs \
    'cache.store.serve_waiters();' ''
mutant "free without a cache serves no waiter" limit::a_waiter_is_woken_by_a_free cache/traffic.rs \
    'return block.store.serve_waiters();' 'return;'
mutant "waiter is answered but not woken" limit::a_waiter_gets_a_block cache/waiters/mod.rs \
    'waker.wake();' 'drop(waker);'
mutant "waking never handed on" limit::a_waiter_is_woken_when_the_one cache/waiters/mod.rs \
    'queue.is_waking = waker.is_some();' ''
mutant "caches not emptied before a wait" limit::a_waiter_gets_a_block cache/limit.rs \
    'self.registry.lock().empty_reachable_caches(self.classes());' ''
mutant "waiter announced only after its attempt" limit::a_waiter_gets cache/waiters/mod.rs \
    $'self.waiters.count.store(queue.waiting.len(), Relaxed);\n            let Some((turn, answer)) = self.next_answer(&mut queue) else {' \
    'let next = self.next_answer(&mut queue); self.waiters.count.store(queue.waiting.len(), Relaxed); let Some((turn, answer)) = next else {'
mutant "cancelling serves no waiter" limit::a_waiter_that_fits cache/waiters/seat.rs \
    'let _waker_dropped_unlocked = store.change_queue(' \
    'let _ = (|change: &dyn Fn(&mut super::Queue) -> Option<Waiter>| change(&mut store.waiters.queue.lock()))(&'
mutant "cancelling keeps the block set aside" limit::a_waiter_is_woken_when_the_one cache/waiters/seat.rs \
    'store.arenas.free(placement);' 'drop(placement);'
mutant "refused stream still counts as half-read" limit::one_of_two_streams cache/waiters/mod.rs \
    'if let Some(key) = loser.holding {' 'if let Some(key) = None {'
