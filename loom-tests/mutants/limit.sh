# The limit's queue. Sourced by ../mutants.sh.

# Wake-ups.
mutant "free into a cache serves no waiter" limit::a_waiter_gets_a_block allocator/slow_path.rs \
    $'note_activity(allocator);\n    serve_waiters(allocator);' 'note_activity(allocator);'
mutant "free without a cache serves no waiter" limit::a_waiter_is_woken_by_a_free allocator/slow_path.rs \
    'return serve_waiters(allocator);' 'return;'
mutant "waiter is answered but not woken" limit::a_waiter_gets_a_block limit/queue.rs \
    'Chore::Wake(waker) => waker.wake(),' 'Chore::Wake(waker) => drop(waker),'
mutant "thread is thought to be waking for ever" limit::a_thread_that_has_woken limit/queue.rs \
    'queue.working.retain(|&thread| thread != self.thread);' 'let _ = self.thread;'
mutant "caches stay open while one waits" limit::no_cache_stays limit/queue.rs \
    'pool.set_contended(summary >= ONE_WAITER);' 'let _ = pool;'
mutant "a new first waiter is not tried" limit::a_waiter_gets_the_page limit/rules.rs \
    '(is_new || may_have_room)' 'may_have_room'
mutant "cancelling serves no waiter" limit::a_waiter_that_fits limit/ticket.rs \
    $'waiters.settle(queue, pool, true);\n                waiter' 'waiter'
mutant "cancelling keeps the block set aside" limit::a_waiter_is_woken_when_the_one limit/ticket.rs \
    $'(place.turn) {\n                    pool.take_back(placement);' '(place.turn) { drop(placement);'

# Grants.
mutant "a grant that is taken back is not freed" limit::a_grant_goes limit/state.rs \
    'pool.take_back(placement);' 'let _ = (pool, placement);'

# Holders.
mutant "a holder that fits is not let past" limit::a_holder_passes limit/rules.rs \
    'if self.pass(modest) {' 'if false && self.pass(modest) {'
mutant "a deadlock is not broken" limit::one_of_two_streams limit/rules.rs \
    'held > 0 && held >= blocked.in_use' 'false'
mutant "a failing holder's block is not waited for" limit::one_of_two_streams limit/state.rs \
    'self.fail_holder(id, error.clone(), now);' 'let _ = (id, now);'
mutant "a new holder is not looked at" limit::a_silent_holder limit/ticket.rs \
    $'Status::AwaitsPeer, waker);\n            waiters.settle(queue, pool, false);' 'Status::AwaitsPeer, waker);'
mutant "a holder that is to fail is not woken" limit::a_silent_holder limit/state.rs \
    'self.chores.extend(waker.map(Chore::Wake));' 'drop(waker);'
