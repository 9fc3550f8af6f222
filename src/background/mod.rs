//! The process's one thread for work that is due at some time, and its agenda.
//!
//! The agenda exists without the thread, so a pool that fell silent before the thread was worth
//! starting is still seen to. The thread sleeps until the first job is due, or for ever.

mod process;

pub(crate) use process::watch_for_forks;

use std::collections::BTreeMap;
use std::panic::{catch_unwind, AssertUnwindSafe};
use std::sync::atomic::{AtomicU8, AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard};
use std::thread::{self, Thread};
use std::time::Duration;

use crate::sync;

/// Does a bounded piece of work, given the time, and says when to be called again.
pub(crate) type Job = Box<dyn FnMut(Duration) -> Option<Duration> + Send>;

/// The agenda has at most one job for each.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct JobId {
    /// A number that no two live pools share.
    pub(crate) pool: usize,
    pub(crate) kind: JobKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum JobKind {
    Epochs,
    HugePages,
    Waiters,
}

/// How long a job that has panicked waits for another try.
const RETRY_DELAY: Duration = Duration::from_millis(100);

/// It changes only while the process has one thread.
static GENERATION: AtomicUsize = AtomicUsize::new(0);

const ABSENT: u8 = 0;
const RUNNING: u8 = 1;
const REFUSED: u8 = 2;

/// Changes under the agenda's lock.
static STATUS: AtomicU8 = AtomicU8::new(ABSENT);

/// The standard library's lock, because parking_lot may hand one to a thread that a fork has left
/// behind.
static AGENDA: Mutex<Agenda> = Mutex::new(Agenda {
    by_time: BTreeMap::new(),
    times: BTreeMap::new(),
    thread: None,
    asleep_until: Duration::ZERO,
});

struct Agenda {
    by_time: BTreeMap<(Duration, JobId), Job>,
    times: BTreeMap<JobId, Duration>,
    thread: Option<Thread>,
    /// Zero while the thread is awake.
    asleep_until: Duration,
}

impl Agenda {
    fn lock() -> MutexGuard<'static, Self> {
        sync::lock(&AGENDA)
    }

    fn remove(&mut self, id: JobId) -> Option<(Duration, Job)> {
        let due = self.times.remove(&id)?;
        Some((due, self.by_time.remove(&(due, id))?))
    }

    /// In a child of `fork`, which has no thread but the one that forked.
    #[cfg(all(unix, not(miri), not(target_os = "emscripten")))]
    fn forget_thread(&mut self) {
        std::mem::forget(self.thread.take());
        self.asleep_until = Duration::ZERO;
        STATUS.store(ABSENT, Relaxed);
    }
}

/// Runs `job` at `due`, or at the time of the job that it replaces if that is sooner. It never
/// runs unless the thread is [started](start).
pub(crate) fn schedule(id: JobId, due: Duration, job: Job) {
    process::watch_for_forks();
    // A job may hold the last reference to a pool, so it is dropped with the agenda unlocked.
    let _replaced = process::with_agenda(|agenda| {
        let replaced = agenda.remove(id);
        let due = replaced
            .as_ref()
            .map_or(due, |(earlier, _)| due.min(*earlier));
        agenda.times.insert(id, due);
        agenda.by_time.insert((due, id), job);
        if due < agenda.asleep_until {
            agenda.asleep_until = Duration::ZERO;
            agenda.thread.iter().for_each(Thread::unpark);
        }
        replaced
    });
}

/// Drops a job, unless it is running at this moment.
pub(crate) fn cancel(id: JobId) {
    drop(process::with_agenda(|agenda| agenda.remove(id)));
}

/// A number that is higher in a child of `fork` than it was in the parent.
#[inline]
pub(crate) fn generation() -> usize {
    GENERATION.load(Relaxed)
}

#[inline]
pub(crate) fn is_running() -> bool {
    STATUS.load(Relaxed) == RUNNING
}

/// Whether the system has refused the thread. It is not asked again.
#[inline]
pub(crate) fn was_refused() -> bool {
    !sync::CAN_SPAWN || STATUS.load(Relaxed) == REFUSED
}

/// Starts the thread if need be, and says whether it runs.
#[cold]
pub(crate) fn start() -> bool {
    if !is_running() && !was_refused() && !process::is_forking() {
        let forks_are_safe = process::watch_for_forks();
        let mut agenda = Agenda::lock();
        if STATUS.load(Relaxed) == ABSENT {
            agenda.thread = forks_are_safe.then(|| process::spawn(run)).flatten();
            STATUS.store(
                if agenda.thread.is_some() {
                    RUNNING
                } else {
                    REFUSED
                },
                Relaxed,
            );
        }
    }
    is_running()
}

fn run() {
    loop {
        match process::between_forks(run_due_job) {
            Duration::ZERO => {}
            Duration::MAX => thread::park(),
            wait => thread::park_timeout(wait),
        }
    }
}

/// Returns how long to sleep.
fn run_due_job() -> Duration {
    let now = sync::now();
    let mut agenda = Agenda::lock();
    let first = agenda.by_time.first_key_value().map(|(&key, _)| key);
    let id = match first {
        Some((due, id)) if due <= now => id,
        _ => {
            agenda.asleep_until = first.map_or(Duration::MAX, |(due, _)| due);
            return first.map_or(Duration::MAX, |(due, _)| due - now);
        }
    };
    agenda.asleep_until = Duration::ZERO;
    let (_, mut job) = agenda.remove(id).expect("the job is on the agenda");
    drop(agenda);
    // A job may run a user's waker, whose panic must not end the thread.
    let again = catch_unwind(AssertUnwindSafe(|| job(now))).unwrap_or_else(|payload| {
        // Dropping it could panic again.
        std::mem::forget(payload);
        Some(now.saturating_add(RETRY_DELAY))
    });
    if let Some(due) = again {
        schedule(id, due, job);
    }
    Duration::ZERO
}
