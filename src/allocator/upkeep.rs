//! Who takes an epoch's steps: the background thread, or else the pool's callers.

#![forbid(unsafe_code)]

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

use super::epochs::NextStep;
use super::local::{self, Local};
use super::Allocator;
use crate::arena::Sweep;
use crate::background::{self, JobId, JobKind};
use crate::cache::Pace;
use crate::memory::reserved_by_all_pools;
use crate::sync::{self, Arc};

/// The background thread starts once the process's pools hold this much together.
const WORTH_A_THREAD: usize = 4 << 20;
/// Without the thread, a pool that holds less than this does not slow a quiet thread's hits.
const WORTH_WATCHING_THE_CLOCK: usize = 1 << 20;

/// Calls between ticks, of those that the slow path has learnt of.
const BUSY_CALLS: u32 = 128;
/// The same, during an epoch's end or once those calls have taken longer than `QUIET_TIME`.
const QUIET_CALLS: u32 = 2;
const QUIET_TIME: Duration = Duration::from_millis(1);
const CALLS_PER_SWEEP: u32 = 8192;

/// Follows every call on the slow path, with no lock held.
#[inline]
pub(super) fn count_call(local: &Local) {
    let calls = &local.calls;
    let total = calls
        .since_tick
        .get()
        .saturating_add(local.cache.take_fast_hits())
        + 1;
    calls.since_tick.set(total);
    if total >= calls.per_tick.get() {
        tick(local);
    }
}

/// Does for one class what its next allocation would do before it looked in the cache, so that the
/// fast path can have a block that was held back for upkeep.
#[cold]
pub(crate) fn refresh_class(allocator: &Arc<Allocator>, size: usize) {
    let classes = allocator.classes();
    if let Some((local, shape)) = local::find(allocator).zip(classes.shape(classes.classify(size)))
    {
        local.cache.refresh(shape);
        count_call(&local);
        note_activity(allocator);
    }
}

#[inline(never)]
fn tick(local: &Local) {
    let (calls, allocator) = (&local.calls, local.cache.pool());
    let since_sweep = calls.since_sweep.take() + calls.since_tick.take();
    if since_sweep >= CALLS_PER_SWEEP {
        local.cache.sweep();
    } else {
        calls.since_sweep.set(since_sweep);
    }
    let is_left_to_the_thread = allocator.policy.uses_thread && background::is_running();
    let is_due_soon = !is_left_to_the_thread && {
        let now = sync::now();
        let is_quiet = now.saturating_sub(calls.last_tick.replace(now)) > QUIET_TIME;
        allocator.step_epoch(now) == NextStep::Now
            || (is_quiet && allocator.arenas.common.budget.reserved() >= WORTH_WATCHING_THE_CLOCK)
    };
    calls
        .per_tick
        .set(if is_due_soon { QUIET_CALLS } else { BUSY_CALLS });
    local.cache.set_pace(match is_due_soon {
        true => Pace::EveryCall,
        false if allocator.policy.uses_thread && !background::was_refused() => Pace::Seldom,
        false => Pace::Often,
    });
}

/// Follows whatever may have opened a gate or left memory idle, with no lock held.
#[inline]
pub(super) fn note_activity(allocator: &Arc<Allocator>) {
    if !allocator.policy.uses_thread || background::was_refused() {
        return;
    }
    if !allocator.is_on_agenda.load(Relaxed) {
        schedule_epochs(allocator);
    }
    if !background::is_running() {
        if reserved_by_all_pools() >= WORTH_A_THREAD {
            background::start();
        }
    } else if allocator.arenas.common.take_wants_huge_pages() {
        schedule_huge_pages(allocator);
    }
}

#[cold]
fn schedule_epochs(allocator: &Arc<Allocator>) {
    allocator.is_on_agenda.store(true, Relaxed);
    let due = sync::now().saturating_add(allocator.epoch_length());
    schedule(
        allocator,
        JobKind::Epochs,
        due,
        |allocator, now| match allocator.step_epoch(now) {
            NextStep::Now => Some(now),
            NextStep::At(due) => {
                allocator.is_on_agenda.store(true, Relaxed);
                Some(due)
            }
            // A call during the steps has put a job on the agenda, which they have since replaced.
            NextStep::Never => (allocator.is_on_agenda.load(Relaxed))
                .then(|| now.saturating_add(allocator.epoch_length())),
        },
    );
}

#[cold]
fn schedule_huge_pages(allocator: &Arc<Allocator>) {
    let mut sweep = Sweep::default();
    schedule(
        allocator,
        JobKind::HugePages,
        sync::now(),
        move |allocator, now| sweep.collapse_step(&allocator.arenas).then_some(now),
    );
}

/// Has the background thread call `step` at `due`, and again whenever `step` says, until the pool
/// is closed. An earlier job of the same kind is replaced, and lends its time if that is sooner.
pub(super) fn schedule(
    allocator: &Arc<Allocator>,
    kind: JobKind,
    due: Duration,
    mut step: impl FnMut(&Arc<Allocator>, Duration) -> Option<Duration> + Send + 'static,
) {
    let is_open = |allocator: &Allocator| !allocator.is_closed.load(SeqCst);
    if !is_open(allocator) {
        return;
    }
    let (id, held) = (
        JobId {
            pool: allocator.key().index(),
            kind,
        },
        Arc::clone(allocator),
    );
    let job = move |now| {
        is_open(&held)
            .then(|| step(&held, now))?
            .filter(|_| is_open(&held))
    };
    background::schedule(id, due, Box::new(job));
    // `close` may have looked at the agenda just before the job was on it.
    if !is_open(allocator) {
        background::cancel(id);
    }
}

/// Called when the last handle to a pool is dropped. From then on, what is freed goes straight back
/// to the system.
pub(crate) fn close(allocator: &Allocator) {
    allocator.is_closed.store(true, SeqCst);
    allocator.arenas.common.abandon();
    local::remove(allocator.key());
    allocator.caches.close(allocator.classes());
    allocator.arenas.release_all();
    if allocator.policy.uses_thread && sync::CAN_SPAWN {
        for kind in [JobKind::Epochs, JobKind::HugePages, JobKind::Waiters] {
            background::cancel(JobId {
                pool: allocator.key().index(),
                kind,
            });
        }
    }
}
