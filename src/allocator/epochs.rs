//! Ending an epoch: giving back what lay unused through it, one bounded step at a time.

#![forbid(unsafe_code)]

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::state::Epoch;
use super::Allocator;
use crate::arena::{Progress, Sweep};
use crate::bookkeeping::Idle;
use crate::cache::Aging;

/// When the pool next has a step to take.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum NextStep {
    Now,
    At(Duration),
    /// Not unless the pool is used again.
    Never,
}

impl Allocator {
    /// Takes the next step, if one is due and no other thread is taking it.
    pub(crate) fn step_epoch(&self, now: Duration) -> NextStep {
        let Some(mut epoch) = self.epoch.try_lock() else {
            return NextStep::At(now.saturating_add(self.epoch_length()));
        };
        match &mut *epoch {
            Epoch::Running { until } if now < *until => return NextStep::At(*until),
            Epoch::Running { .. } => {
                // Cleared before anything is looked at. Whatever a thread does meanwhile is then
                // seen below, or comes after a lock taken below and so sees this.
                self.is_on_agenda.store(false, Relaxed);
                self.close_own_gate();
                let aging = Aging::start(&self.caches);
                *epoch = Epoch::AgingCaches {
                    started: now,
                    aging,
                };
            }
            Epoch::AgingCaches { started, aging } => {
                // The caller may be an allocation, which must not wait for a count.
                let Some(_nobody_counts) = self.census.try_lock() else {
                    return NextStep::Now;
                };
                if let Progress::Finished { leaves_work } = aging.step(&self.caches, self.classes())
                {
                    let (started, sweep) = (*started, Sweep::default());
                    *epoch = Epoch::Releasing {
                        started,
                        sweep,
                        leaves_work,
                    };
                }
            }
            Epoch::Releasing {
                started,
                sweep,
                leaves_work,
            } => {
                let progress = sweep.release_step(&self.arenas, Idle::Aged);
                if let Progress::Finished {
                    leaves_work: in_arenas,
                } = progress
                {
                    // Pages that began to age late in a slow pass still get half an epoch.
                    let length = self.epoch_length();
                    let until = started
                        .saturating_add(length)
                        .max(now.saturating_add(length / 2));
                    let has_work = in_arenas || *leaves_work;
                    *epoch = Epoch::Running { until };
                    return if has_work {
                        NextStep::At(until)
                    } else {
                        NextStep::Never
                    };
                }
            }
        }
        NextStep::Now
    }
}
