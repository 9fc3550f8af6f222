//! The queue's lock, its timer, and the chores that follow a change.

use std::mem;
use std::panic::{catch_unwind, resume_unwind, AssertUnwindSafe};
use std::time::Duration;

use super::line::{Place, TaskId};
use super::rules::Review;
use super::state::{Chore, State};
use super::time::{Clock, WAKER_IS_BLOCKED};
use super::{LimitedMemory, LimitedPool};
use crate::sync::Ordering::{Relaxed, SeqCst};
use crate::sync::{self, fence, per_thread, AtomicUsize, Lazy, Mutex};

/// Set in [`Waiters::summary`] while a block is set aside and not collected.
const HAS_GRANTS: usize = 1;
const ONE_WAITER: usize = 2;

#[derive(Clone, Copy, PartialEq, Eq)]
struct ThreadId(usize);

impl ThreadId {
    fn current() -> Self {
        per_thread! {
            static MARK: u8 = 0;
        }
        Self(
            MARK.try_with(|it| std::ptr::from_ref(it).addr())
                .unwrap_or(0),
        )
    }
}

#[derive(Default)]
pub(super) struct Queue {
    pub(super) state: State,
    /// When the timer will next go off.
    timer: Option<Duration>,
    /// Whether there is an urgent deadline and no timer, so that the waiters must keep polling.
    pub(super) needs_polling: bool,
    /// The threads that are doing chores.
    working: Vec<ThreadId>,
    last_chore_at: Duration,
}

pub(crate) struct Waiters {
    queue: Lazy<Mutex<Queue>>,
    /// Counts the waiters. A waiter sets it and then tries to allocate; a free gives memory back
    /// and then reads it. Each has a fence in between, so one of them sees the other.
    summary: AtomicUsize,
}

fn new_queue() -> Mutex<Queue> {
    Mutex::new(Queue::default())
}

impl Default for Waiters {
    fn default() -> Self {
        Self {
            queue: Lazy::new(new_queue),
            summary: AtomicUsize::new(0),
        }
    }
}

impl Waiters {
    #[inline]
    pub(crate) fn count(&self) -> usize {
        self.summary.load(Relaxed) / ONE_WAITER
    }

    /// Follows every free, with no lock held.
    #[inline]
    pub(crate) fn serve(&self, pool: &impl LimitedPool) {
        fence(SeqCst);
        if self.summary.load(Relaxed) != 0 {
            self.change(pool, |queue| self.settle(queue, pool, true));
        }
    }

    /// Whether a call that does not wait, and can fail, may take `size` bytes while others wait.
    #[cold]
    pub(crate) fn admits(&self, pool: &impl LimitedPool, size: usize) -> bool {
        self.change(pool, |queue| {
            let is_open = |it: &State| it.line.len() == 0 || it.front.passed < it.front.allowance;
            if !is_open(&queue.state) && pool.might_fit(size, pool.taken_bytes()) {
                queue.state.front.has_turned_away = true;
                self.settle(queue, pool, false);
            }
            is_open(&queue.state)
        })
    }

    /// Counts `size` bytes that a call has taken while others wait.
    #[cold]
    pub(crate) fn note_passed(&self, size: usize) {
        let front = &mut self.lock().state.front;
        front.passed = front.passed.saturating_add(size);
    }

    pub(crate) fn on_timer(&self, pool: &impl LimitedPool) {
        let mut queue = self.lock();
        queue.timer = None;
        self.settle(&mut queue, pool, true);
        // A thread that is getting on with the chores is left to finish them.
        let blocked_at = queue.last_chore_at + WAKER_IS_BLOCKED;
        if queue.working.is_empty() || blocked_at <= sync::now() {
            drop(queue);
            self.change(pool, |_| ());
        } else if !queue.state.chores.is_empty() {
            Self::set_timer(&mut queue, pool, blocked_at);
        }
    }

    pub(super) fn lock(&self) -> impl std::ops::DerefMut<Target = Queue> + '_ {
        self.queue.get_or_make(new_queue).lock()
    }

    /// Runs `change` under the lock, and then the chores that it leaves.
    #[cold]
    pub(super) fn change<R>(
        &self,
        pool: &impl LimitedPool,
        change: impl FnOnce(&mut Queue) -> R,
    ) -> R {
        let mut queue = self.lock();
        let result = change(&mut queue);
        if queue.state.chores.is_empty() {
            return result;
        }
        // A waker may drop its task and so answer the next waiter. Leaving that one to the loop
        // further up keeps the stack from growing with the queue.
        let thread = ThreadId::current();
        let is_nested = queue.working.contains(&thread);
        if is_nested || queue.state.chores.len() > 1 {
            // If a waker blocks, the timer sees to those after it.
            Self::set_timer(&mut queue, pool, sync::now() + WAKER_IS_BLOCKED);
        }
        if !is_nested {
            queue.working.push(thread);
            queue.last_chore_at = sync::now();
            drop(queue);
            Chores {
                waiters: self,
                pool,
                thread,
            }
            .run();
        }
        result
    }

    /// Answers every waiter that can be answered, and sees to it that the next deadline is kept.
    pub(super) fn settle(
        &self,
        queue: &mut Queue,
        pool: &impl LimitedPool,
        mut may_have_room: bool,
    ) {
        let state = &mut queue.state;
        let (deadline, is_urgent) = loop {
            if !self.publish(state, pool) {
                break (None, false);
            }
            let clock = Clock::at(sync::now());
            let mut review = Review { state, pool, clock };
            if !review.step(may_have_room) {
                break (review.clock.deadline, review.clock.is_urgent);
            }
            may_have_room = true;
        };
        let needs_polling =
            deadline.is_some_and(|due| !Self::set_timer(queue, pool, due)) && is_urgent;
        if !mem::replace(&mut queue.needs_polling, needs_polling) && needs_polling {
            // Any one of them may be the only one that has not been cancelled.
            let State { line, chores, .. } = &mut queue.state;
            chores.extend(line.take_wakers().map(Chore::Wake));
        }
    }

    /// Follows [`settle`](Self::settle), for a waiter that is being polled and has no answer.
    pub(super) fn settle_for(
        &self,
        queue: &mut Queue,
        pool: &impl LimitedPool,
        place: Place,
        task: TaskId,
    ) {
        let mut review = Review {
            state: &mut queue.state,
            pool,
            clock: Clock::at(sync::now()),
        };
        if review.take_doubtful_grants(place, task) {
            self.settle(queue, pool, true);
        }
    }

    /// Returns whether there is anything to look at.
    fn publish(&self, state: &State, pool: &impl LimitedPool) -> bool {
        let grants = state.line.next_lapse().map_or(0, |_| HAS_GRANTS);
        let summary = state.line.len() * ONE_WAITER + grants;
        let before = self.summary.load(Relaxed);
        if summary != before {
            self.summary.store(summary, Relaxed);
            if (before >= ONE_WAITER) != (summary >= ONE_WAITER) {
                pool.set_contended(summary >= ONE_WAITER);
            }
            fence(SeqCst);
        }
        summary != 0
    }

    fn set_timer(queue: &mut Queue, pool: &impl LimitedPool, due: Duration) -> bool {
        // One that is overdue may have been lost to a fork.
        if queue.timer.is_none_or(|set| due < set || set < sync::now()) {
            queue.timer = pool.set_timer(due).then_some(due);
        }
        queue.timer.is_some()
    }
}

/// One thread's turn at the chores. Several threads may share them.
struct Chores<'a, P: LimitedPool> {
    waiters: &'a Waiters,
    pool: &'a P,
    thread: ThreadId,
}

impl<P: LimitedPool> Chores<'_, P> {
    /// If wakers panic, the others are still woken, and the first panic goes on afterwards.
    fn run(&self) {
        let mut first_panic = None;
        while let Some(chore) = self.next() {
            if let Err(panic) = catch_unwind(AssertUnwindSafe(|| self.perform(chore))) {
                first_panic.get_or_insert(panic);
            }
        }
        // A second panic on top of one that is dropping a buffer would abort the process.
        if let Some(panic) = first_panic.filter(|_| !std::thread::panicking()) {
            resume_unwind(panic);
        }
    }

    fn next(&self) -> Option<Chore> {
        let mut queue = self.waiters.lock();
        let chore = queue.state.chores.pop_front();
        queue.last_chore_at = sync::now();
        if chore.is_none() {
            queue.working.retain(|&thread| thread != self.thread);
        }
        chore
    }

    fn perform(&self, chore: Chore) {
        match chore {
            Chore::Wake(waker) => waker.wake(),
            Chore::Revoke(frame) => {
                frame.revoke();
                self.waiters.change(self.pool, |queue| {
                    queue.state.revoking -= 1;
                    self.waiters.settle(queue, self.pool, true);
                });
            }
        }
    }
}
