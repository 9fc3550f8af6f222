//! Parts of the program that call the pool themselves.

use std::collections::VecDeque;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::FutureExt;
use pooled_bytes::{AllocErrorKind, AllocFuture, PooledByteBuf};

use crate::clock;
use crate::rules::require;
use crate::world::{Actor, Step, World};

/// Waits for a few buffers in turn, and holds each for a while.
pub struct Waiter {
    sizes: Vec<usize>,
    start: Duration,
    holds_for: Duration,
    wait: Option<(AllocFuture, Duration)>,
}

impl Waiter {
    pub fn new(sizes: Vec<usize>, start: Duration, holds_for: Duration) -> Self {
        Self {
            sizes,
            start,
            holds_for,
            wait: None,
        }
    }
}

impl Actor for Waiter {
    fn poll(&mut self, cx: &mut Context<'_>, world: &mut World) -> Step {
        if clock::now() < self.start {
            clock::wake_at(self.start, cx.waker());
            return Step::Pending;
        }
        let Some(&size) = self.sizes.last() else {
            return Step::Done;
        };
        let begin = || (world.pools[0].alloc_async(size), clock::now());
        let (future, since) = self.wait.get_or_insert_with(begin);
        let Poll::Ready(outcome) = future.poll_unpin(cx) else {
            world.ledger.note_waiting();
            return Step::Pending;
        };
        world.ledger.note_served();
        match outcome.map_err(|error| error.kind()) {
            Ok(mut buf) => {
                require(buf.capacity() == size, "a waiter got the wrong size");
                let mark = world.dice.noise(size.min(64));
                buf.extend_from_slice(mark);
                world.consume(Box::new(buf), mark, self.holds_for);
            }
            Err(AllocErrorKind::NeverFits) => {
                require(size > world.limit / 2, "a size that fits was refused");
            }
            Err(AllocErrorKind::Stalled) => world.ledger.check_stalled_by_others(),
            Err(_) => {
                let waited = clock::now() - *since;
                require(waited >= 8 * world.grace, "a waiter was given up early");
            }
        }
        self.wait = None;
        self.sizes.pop();
        Step::Progress
    }

    fn meddle(&mut self, world: &mut World) -> Step {
        world.ledger.note_served();
        self.wait = None;
        Step::Progress
    }
}

/// Keeps most of the pool busy with `try_alloc`, for as long as anyone waits.
#[derive(Default)]
pub struct Churner {
    held: VecDeque<PooledByteBuf>,
    taken: usize,
}

impl Actor for Churner {
    fn is_a_consumer(&self) -> bool {
        true
    }

    fn poll(&mut self, cx: &mut Context<'_>, world: &mut World) -> Step {
        if self.taken > 2 * world.limit && !world.ledger.anyone_waits() {
            return Step::Done;
        }
        let size = world.limit / 16;
        if self.held.len() >= 13 {
            self.held.pop_front();
        }
        if let Ok(buf) = world.pools[0].try_alloc(size) {
            self.held.push_back(buf);
            self.taken += size;
            world.ledger.note_traffic(size, world.limit);
            return Step::Progress;
        }
        if self.held.pop_front().is_none() {
            return Step::Done;
        }
        clock::wake_at(clock::now() + world.grace / 100, cx.waker());
        Step::Pending
    }
}
