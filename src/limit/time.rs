//! How long the queue bears with things, and when it must look again.

use std::time::Duration;

/// How long a task that has been woken may take to run, before the queue goes on without it.
pub(super) const TIME_TO_ANSWER: Duration = Duration::from_millis(50);
/// After this long in one waker, a thread is not expected to call the next.
pub(super) const WAKER_IS_BLOCKED: Duration = Duration::from_millis(200);
/// In grace periods, how long the queue bears with anything short of a silent peer.
pub(super) const LONG_WAIT: u32 = 8;

/// The time of one look at the queue, and the earliest time at which a look would end otherwise.
pub(super) struct Clock {
    pub(super) now: Duration,
    pub(super) deadline: Option<Duration>,
    /// Whether the pool may see no call before a deadline, whatever the program frees. Only then
    /// is it worth keeping without a timer.
    pub(super) is_urgent: bool,
}

impl Clock {
    pub(super) fn at(now: Duration) -> Self {
        Self {
            now,
            deadline: None,
            is_urgent: false,
        }
    }

    /// Whether `wait` has passed since `start`. If not, its end becomes a deadline.
    pub(super) fn has_passed(&mut self, start: Duration, wait: Duration) -> bool {
        let end = start.saturating_add(wait);
        if self.now < end && end < self.deadline.unwrap_or(Duration::MAX) {
            self.deadline = Some(end);
        }
        self.now >= end
    }

    /// The same, for an urgent deadline.
    pub(super) fn has_run_out(&mut self, start: Duration, wait: Duration) -> bool {
        let has_passed = self.has_passed(start, wait);
        self.is_urgent |= !has_passed;
        has_passed
    }
}
