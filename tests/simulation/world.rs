//! The executor, and what its actors share.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::Arc;
use std::task::{Context, Wake, Waker};
use std::time::Duration;

use pooled_bytes::Pool;

use crate::clock;
use crate::dice::Dice;
use crate::rules::{require, Ledger};

/// How often each kind of event has happened.
pub type Tally = BTreeMap<&'static str, u64>;
pub type Bytes = Box<dyn AsRef<[u8]>>;

const MOST_STEPS: u64 = 1_000_000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Step {
    /// It wants to be polled again.
    Progress,
    Pending,
    Done,
}

/// Something that uses a pool. It reports what it sees with [`require`].
pub trait Actor {
    fn poll(&mut self, cx: &mut Context<'_>, world: &mut World) -> Step;

    /// Does what a program may do between two polls. It is polled next, unless this is `Done`.
    fn meddle(&mut self, _world: &mut World) -> Step {
        Step::Progress
    }

    /// Whether it holds memory that only its own progress frees, as a consumer does. Such an actor
    /// may be paused, but never for good.
    fn is_a_consumer(&self) -> bool {
        false
    }

    /// Whether it is right that nothing will wake it again.
    fn may_sleep_for_ever(&self) -> bool {
        false
    }
}

pub struct World {
    pub dice: Dice,
    /// They all have this limit and this grace period.
    pub pools: Vec<Pool>,
    pub limit: usize,
    pub grace: Duration,
    /// Whether calls that cannot fail may pass the limit.
    pub is_soft: bool,
    /// One poll in so many is followed by a cancellation, and by meddling.
    pub cancels: usize,
    pub meddles: usize,
    pub ledger: Ledger,
    /// What slow consumers hold, and what it must still contain, by when they drop it.
    kept: BTreeMap<Duration, Vec<(Bytes, &'static [u8])>>,
    tally: Tally,
}

impl World {
    pub fn new(dice: Dice, pools: Vec<Pool>, limit: usize, grace: Duration) -> Self {
        Self {
            dice,
            ledger: Ledger::new(pools.len()),
            pools,
            limit,
            grace,
            is_soft: false,
            cancels: usize::MAX,
            meddles: usize::MAX,
            kept: BTreeMap::new(),
            tally: Tally::new(),
        }
    }

    pub fn count(&mut self, event: &'static str) {
        if *crate::IS_TRACING {
            println!("  {event}");
        }
        *self.tally.entry(event).or_default() += 1;
    }

    /// Checks `bytes`, holds them for up to `longest`, and checks them again.
    pub fn consume(&mut self, bytes: Bytes, expected: &'static [u8], longest: Duration) {
        require((*bytes).as_ref() == expected, "bytes were lost or changed");
        if !longest.is_zero() {
            let until = clock::now() + self.dice.time_up_to(longest);
            self.kept.entry(until).or_default().push((bytes, expected));
        }
    }

    fn advance_to(&mut self, time: Duration) {
        clock::advance_to(time);
        while let Some(due) = self.kept.first_entry().filter(|it| *it.key() <= time) {
            for (bytes, expected) in due.remove() {
                require((*bytes).as_ref() == expected, "kept bytes were overwritten");
            }
        }
    }

    /// Runs `actors` until nothing more can happen.
    pub fn run(mut self, actors: Vec<Box<dyn Actor>>) -> Tally {
        let mut executor = Executor::new(&mut self, actors);
        executor.run_until_quiet(&mut self);
        // Reads that were cancelled for good have blocked nobody. They must have lost nothing.
        executor.woken.fetch_or(executor.cancelled, Relaxed);
        (executor.cancelled, self.cancels) = (0, usize::MAX);
        executor.run_until_quiet(&mut self);
        self.tally.insert("steps", executor.steps);
        drop(executor);
        for pool in &self.pools {
            let metrics = pool.metrics();
            require(
                metrics.in_use_bytes() + metrics.waiters() == 0,
                "something leaked",
            );
            let may_pass = self.is_soft && metrics.overruns() > 0;
            require(
                may_pass || metrics.peak_bytes() <= self.limit,
                "the limit was passed",
            );
        }
        self.tally
    }
}

/// A set of actors, one bit each.
type Set = u64;

/// Like a `select!` loop, a task may have several actors.
struct Task {
    members: Set,
    woken: Arc<AtomicU64>,
}

impl Wake for Task {
    fn wake(self: Arc<Self>) {
        self.woken.fetch_or(self.members, Relaxed);
    }
}

struct Executor {
    actors: Vec<Option<Box<dyn Actor>>>,
    tasks: Vec<(Set, Waker)>,
    woken: Arc<AtomicU64>,
    alive: Set,
    /// Not polled, even if woken. Some come back at a set time.
    cancelled: Set,
    returns: BTreeMap<Duration, Set>,
    /// They woke themselves, as a pool with no timer thread does to watch the clock.
    watching_clock: Set,
    steps: u64,
}

impl Executor {
    fn new(world: &mut World, actors: Vec<Box<dyn Actor>>) -> Self {
        let alive = (1 << actors.len()) - 1;
        let woken = Arc::new(AtomicU64::new(alive));
        let mut tasks = Vec::new();
        while tasks.len() < actors.len() {
            let count = world.dice.pick(&[1, 1, 1, 2, 3]);
            let members = ((1 << count) - 1) << tasks.len();
            let woken = woken.clone();
            let waker = Waker::from(Arc::new(Task { members, woken }));
            tasks.extend(vec![(members, waker); count]);
        }
        world.ledger.enrol(actors.len());
        Self {
            actors: actors.into_iter().map(Some).collect(),
            tasks,
            woken,
            alive,
            cancelled: 0,
            returns: BTreeMap::new(),
            watching_clock: 0,
            steps: 0,
        }
    }

    fn run_until_quiet(&mut self, world: &mut World) {
        loop {
            self.steps += 1;
            require(self.steps < MOST_STEPS, "the run never ends");
            // They have been woken, so a busy task must not keep them from running.
            if self.steps % 64 == 0 {
                (self.woken).fetch_or(std::mem::take(&mut self.watching_clock), Relaxed);
            }
            let mut runnable = self.woken.load(Relaxed) & self.alive & !self.cancelled;
            if runnable != 0 {
                for _ in 0..world.dice.below(runnable.count_ones() as usize) {
                    runnable &= runnable - 1;
                }
                self.step(world, runnable.trailing_zeros() as usize);
            } else if !self.pass_time(world) {
                break;
            }
            let may_be_woken = self.woken.load(Relaxed) | self.watching_clock | self.cancelled;
            world.ledger.end_step(may_be_woken);
        }
        let is_stuck = |(id, actor): (usize, &Option<Box<dyn Actor>>)| {
            self.cancelled & (1 << id) == 0
                && actor.as_ref().is_some_and(|it| !it.may_sleep_for_ever())
        };
        if self.actors.iter().enumerate().any(is_stuck) {
            world.ledger.report_hang(self.cancelled);
        }
    }

    fn step(&mut self, world: &mut World, id: usize) {
        let (bit, (task, waker)) = (1 << id, &self.tasks[id]);
        let actor = self.actors[id].as_mut().unwrap();
        world.ledger.begin_step(id);
        let mut step = Step::Progress;
        if world.dice.one_in(world.meddles) {
            step = actor.meddle(world);
        }
        let before = self.woken.fetch_and(!bit, Relaxed) & !bit;
        self.watching_clock &= !bit;
        if step != Step::Done {
            step = actor.poll(&mut Context::from_waker(waker), world);
        }
        if *crate::IS_TRACING {
            let (standing, usage) = (
                world.ledger.mine().clone(),
                world.pools.iter().map(Pool::usage),
            );
            println!(
                "{:?} #{id} {step:?} {standing:?} {:?}",
                clock::now(),
                Vec::from_iter(usage)
            );
        }
        match step {
            Step::Progress => drop(self.woken.fetch_or(bit, Relaxed)),
            Step::Done => {
                self.actors[id] = None;
                self.alive &= !bit;
                world.ledger.leave();
            }
            Step::Pending => {
                let self_woken = self.woken.load(Relaxed) & task & !before;
                self.woken.fetch_and(!self_woken, Relaxed);
                self.watching_clock |= self_woken;
                if world.dice.one_in(world.cancels) {
                    self.cancel(world, id);
                }
            }
        }
    }

    fn cancel(&mut self, world: &mut World, id: usize) {
        world.count("a wait was cancelled");
        world.ledger.note_cancelled();
        self.cancelled |= 1 << id;
        let is_a_consumer = self.actors[id]
            .as_ref()
            .is_some_and(|it| it.is_a_consumer());
        if !world.dice.one_in(3) || is_a_consumer {
            let longest = world.grace * world.dice.pick(&[1, 8, 80]) / 8;
            let back = clock::now() + world.dice.time_up_to(longest);
            *self.returns.entry(back).or_default() |= 1 << id;
        }
    }

    /// Returns whether anything was left to wait for.
    fn pass_time(&mut self, world: &mut World) -> bool {
        let watching = std::mem::take(&mut self.watching_clock) & self.alive & !self.cancelled;
        let tick = (watching != 0).then(|| clock::now() + world.dice.time_up_to(world.grace));
        let next = [
            tick,
            clock::next_timer(),
            world.kept.keys().next().copied(),
            self.returns.keys().next().copied(),
        ];
        let Some(time) = next.into_iter().flatten().min() else {
            return false;
        };
        world.advance_to(time);
        let back = self.returns.remove(&time).unwrap_or(0);
        self.cancelled &= !back;
        // Other events may come so thick and fast that the clock need not be read after each.
        if tick == Some(time) || world.dice.one_in(4) {
            self.woken.fetch_or(watching, Relaxed);
        } else {
            self.watching_clock = watching;
        }
        self.woken.fetch_or(back, Relaxed);
        true
    }
}
