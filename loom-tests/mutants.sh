#!/usr/bin/env bash
# Breaks the production code in one place at a time, in a copy, and confirms that a model fails.
#
#   loom-tests/mutants.sh          every break
#   loom-tests/mutants.sh TEXT     the breaks whose names contain TEXT
#   loom-tests/mutants.sh --stale  only check that each break still matches the source
set -euo pipefail
cd "$(dirname "$0")/.."

filter=${1:-}
root=$PWD
copy=$root/target/mutants
export CARGO_TARGET_DIR=$copy/target RUST_BACKTRACE=0
failures=0

build() { (cd "$copy" && cargo test --features loom --lib --no-run) >"$copy/log" 2>&1; }
run() { (cd "$copy" && cargo test --features loom --lib -- "models::$1") >"$copy/log" 2>&1; }
report() { printf '%-9s %s\n' "$1" "$2"; }
fail() { report "$@"; failures=$((failures + 1)); }

# mutant NAME MODEL FILE OLD NEW: replaces the one OLD in src/FILE, and expects MODEL to fail.
mutant() {
    local name=$1 model=$2 file=src/$3 old=$4 new=$5 source
    source=$(<"$root/$file")
    if [[ $source != *"$old"* || ${source#*"$old"} == *"$old"* ]]; then
        fail STALE "$name: its text is not in $file exactly once"
        return
    fi
    [[ $filter != --stale && $name == *"$filter"* ]] || return 0
    printf '%s\n' "${source%%"$old"*}$new${source#*"$old"}" >"$copy/$file"
    if ! build; then
        fail BROKEN "$name: it does not compile"
        grep -A12 -m1 '^error' "$copy/log"
    elif run "$model"; then
        fail SURVIVED "$name"
    else
        report caught "$name"
    fi
    cp "$root/$file" "$copy/$file"
}

if [[ $filter != --stale ]]; then
    mkdir -p "$copy"
    for entry in Cargo.toml Cargo.lock README.md build.rs src loom-tests docs tests benches examples; do
        rm -rf "${copy:?}/$entry"
        cp -r "$entry" "$copy/"
    done
    run "" || { cat "$copy/log"; echo "the models fail on the unbroken code" >&2; exit 1; }
fi

# Every acquire and release in the crate.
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
mutant "head not checked again under the arena's lock" heads::two_threads_share arena/locking.rs \
    'Some(listed_meanwhile) = head.lock().take()' 'Some(listed_meanwhile) = None'
mutant "arena locked under a head's lock" heads::ending_a_subpage arena/locking.rs \
    'drop(head);' ''
mutant "kept subpage not checked again by a trim" heads::a_trim_ends arena/head.rs \
    'self.kept.take_if(|kept| *kept == key);' ''
mutant "pages in use are released" chunk_lists::pages_are_released bookkeeping/pages.rs \
    'self.resident & !self.used' 'self.resident'
mutant "buddy not checked before growth" chunk_lists::a_run_grows arena/chunks.rs \
    '!tree.is_alone_under(run.node, node)' 'false'
mutant "limit not checked again after mapping" limit::two_try_calls arena/supply.rs \
    'self.charge(cost, admission)?;' 'self.charge(cost, Admission::Always)?;'
mutant "charge is not atomic" limit::two_try_calls memory/budget.rs \
    'self.reserved.fetch_update(Relaxed, Relaxed, add)' \
    '{ let old = self.reserved(); add(old).map(|_| self.reserved.fetch_add(bytes, Relaxed)).ok_or(old) }'
mutant "no second attempt before a stall" limit::a_stream_is_not_refused cache/waiters/mod.rs \
    $'too early for.\n        if let answer @ Some(_) = attempt()' $'\nif let answer @ Some(_) = None'
mutant "subpage on its way to the tree counts as free" limit::a_stream_is_not_refused arena/locking.rs \
    'head.taken + (runs - head.subpage_count())' 'head.taken'

# Lifetimes.
mutant "dropped pool takes a new thread" caches::a_thread_that_first cache/registry.rs \
    'if self.closed {' 'if false {'
mutant "dropped pool's depot takes blocks" caches::the_pool_is_dropped cache/depot.rs \
    'self.max_bytes = 0;' ''
mutant "a trim's answer overwrites a close" caches::a_trim_does_not_hide cache/front.rs \
    'self.replace(Signal::Empty as u32, self.at_rest);' 'self.gate.swap(self.at_rest, Relaxed);'
mutant "exiting thread keeps its blocks" caches::a_thread_exits cache/thread_cache.rs \
    'self.with_bins(|bins| bins.clear(self.store.classes()));' ''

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

exit $((failures > 0))
