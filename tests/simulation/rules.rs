//! The rules that involve more than one actor, checked from what a user of the pool can see.

use std::time::Duration;

/// A broken rule, as the payload of a panic.
pub struct Broken(pub &'static str);

pub fn require(holds: bool, rule: &'static str) {
    if !holds {
        std::panic::resume_unwind(Box::new(Broken(rule)));
    }
}

/// What the others may know about an actor.
#[derive(Clone, Debug, Default)]
pub struct Standing {
    pub pool: usize,
    /// Bytes taken from its peer and not delivered, and how many of them may be outside the pool.
    pub buffered: usize,
    pub may_be_outside: usize,
    /// Since when it has waited for its peer, with more buffered than can be outside the pool.
    pub silent_since: Option<Duration>,
    pub polled_at: Duration,
    /// Whether another has failed that should have outlived it.
    pub must_fail: bool,
    /// The pool's traffic when it began to wait for memory.
    waiting_from: Option<usize>,
    /// Whether another's frame has been half-read at any time since it was woken.
    saw_half_read: bool,
    is_woken: bool,
}

pub struct Ledger {
    standings: Vec<Standing>,
    /// The actor that is running.
    current: usize,
    /// Bytes delivered, by pool.
    traffic: Vec<usize>,
}

impl Ledger {
    pub fn new(pools: usize) -> Self {
        Self {
            standings: Vec::new(),
            current: 0,
            traffic: vec![0; pools],
        }
    }

    pub fn enrol(&mut self, actors: usize) {
        self.standings = vec![Standing::default(); actors];
    }

    pub fn mine(&mut self) -> &mut Standing {
        &mut self.standings[self.current]
    }

    pub fn leave(&mut self) {
        *self.mine() = Standing::default();
    }

    pub fn begin_step(&mut self, actor: usize) {
        self.current = actor;
    }

    pub fn end_step(&mut self, woken: u64) {
        let half_read = self.standings.iter().filter(|it| it.buffered > 0).count();
        for (id, standing) in self.standings.iter_mut().enumerate() {
            let others = half_read > usize::from(standing.buffered > 0);
            standing.saw_half_read = others || (standing.is_woken && standing.saw_half_read);
            standing.is_woken = woken & (1 << id) != 0;
        }
    }

    pub fn note_waiting(&mut self) {
        let traffic = self.traffic[self.standings[self.current].pool];
        self.mine().waiting_from.get_or_insert(traffic);
    }

    pub fn note_served(&mut self) {
        self.mine().waiting_from = None;
    }

    /// Nobody is owed memory while they are not there to take it.
    pub fn note_cancelled(&mut self) {
        self.note_served();
    }

    /// Whether anyone waits for the current actor's pool.
    pub fn anyone_waits(&self) -> bool {
        let pool = self.standings[self.current].pool;
        self.standings
            .iter()
            .any(|it| it.pool == pool && it.waiting_from.is_some())
    }

    /// Each waiter in turn may be passed by the limit's worth once in each of eight grace periods.
    pub fn note_traffic(&mut self, bytes: usize, limit: usize) {
        let pool = self.mine().pool;
        self.traffic[pool] += bytes;
        let bound = 10 * limit * self.standings.len();
        let waits = self.standings.iter().filter(|it| it.pool == pool);
        let earliest = waits.filter_map(|it| it.waiting_from).min();
        let is_fair = earliest.is_none_or(|from| self.traffic[pool] - from <= bound);
        require(is_fair, "a waiter starves while others are served");
    }

    pub fn check_buffered(&mut self, limit: usize) {
        let pool = self.mine().pool;
        // One that was woken and has not run may have had its frame taken meanwhile.
        let is_known = |(id, it): &(usize, &Standing)| *id == self.current || !it.is_woken;
        let known = self.standings.iter().enumerate().filter(is_known);
        let streams = known.map(|(_, it)| it).filter(|it| it.pool == pool);
        let inside = streams.map(|it| it.buffered.saturating_sub(it.may_be_outside));
        require(
            inside.sum::<usize>() <= limit,
            "streams buffer more than the limit",
        );
    }

    /// The current actor was told that half-read frames of others leave it no room.
    pub fn check_stalled_by_others(&mut self) {
        let rule = "a waiter failed although no half-read frame was left";
        require(self.mine().saw_half_read, rule);
    }

    /// The current actor has failed, so all that were silent before `time` must have too. A stream
    /// is no holder while it is being polled, so a poll after `time` and its `grace` excuses one.
    pub fn expect_failure_of_those_silent_before(&mut self, time: Duration, grace: Duration) {
        let pool = self.mine().pool;
        for other in self.standings.iter_mut().filter(|it| it.pool == pool) {
            let is_excused = other.polled_at >= time + grace;
            other.must_fail |= !is_excused && other.silent_since.is_some_and(|since| since < time);
        }
    }

    pub fn report_hang(&self, cancelled: u64) {
        let is_silent = |it: &Standing| it.buffered > 0 && it.waiting_from.is_none();
        let mut standings = self.standings.iter().enumerate();
        let any_silent = standings.any(|(id, it)| cancelled & (1 << id) == 0 && is_silent(it));
        require(!any_silent, "a waiter hangs behind silent peers");
        require(cancelled == 0, "a waiter hangs behind a cancelled read");
        require(false, "a waiter hangs");
    }
}
