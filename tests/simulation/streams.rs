//! A connection that reads frames, and judges all that happens to it.

use std::collections::VecDeque;
use std::io;
use std::task::{Context, Poll};
use std::time::Duration;

use pooled_bytes::{AllocError, AllocErrorKind};

use crate::clock;
use crate::peer::{Ending, Pace, Peer};
use crate::readers::{Kind, Reader};
use crate::rules::require;
use crate::world::{Actor, Bytes, Step, World};

/// What a stream reads aside at the limit.
const PROBE: usize = 2048;
/// In grace periods, how long the pool bears with anything short of silence.
const LONG_WAIT: u32 = 8;

pub struct Plan {
    pub kind: Kind,
    pub frames: Vec<&'static [u8]>,
    pub pace: Pace,
    /// The peer stops at a random byte, unless it closes.
    pub ending: Ending,
    /// The stream is first polled at this time.
    pub start: Duration,
    pub consumer: Consumer,
}

pub enum Consumer {
    /// Holds each frame for up to this long.
    Slow(Duration),
    /// Holds the latest frames, up to this many bytes, and drops one now and then when none comes.
    /// Its peer repeats the frames for as long as anyone else waits for memory.
    Queue { bytes: usize, pause: Duration },
}

pub struct Stream {
    plan: Plan,
    peer: Peer,
    reader: Option<Box<dyn Reader>>,
    pool: usize,
    /// Frames delivered, and their bytes on the wire.
    count: usize,
    delivered: usize,
    /// When the first byte after those was read.
    frame_began: Option<Duration>,
    /// Whether the program has had all the buffered bytes in its hands since the last frame.
    was_handled: bool,
    queue: VecDeque<Bytes>,
    queued_bytes: usize,
    next_drop: Duration,
}

impl Stream {
    pub fn new(world: &mut World, plan: Plan) -> Self {
        let mut wire = Vec::new();
        (plan.frames.iter()).for_each(|frame| plan.kind.encode(frame, &mut wire));
        let total = match (&plan.consumer, plan.ending) {
            (Consumer::Queue { .. }, _) => usize::MAX,
            (_, Ending::Close) => wire.len(),
            _ => world.dice.below(wire.len()),
        };
        let peer = Peer::new(&mut world.dice, wire, total, plan.pace, plan.ending);
        Self {
            reader: Some(plan.kind.open(peer.clone(), &world.pools[0])),
            plan,
            peer,
            pool: 0,
            count: 0,
            delivered: 0,
            frame_began: None,
            was_handled: false,
            queue: VecDeque::new(),
            queued_bytes: 0,
            next_drop: Duration::ZERO,
        }
    }

    fn next_frame(&self) -> &'static [u8] {
        self.plan.frames[self.count % self.plan.frames.len()]
    }

    fn buffered(&self) -> usize {
        self.peer.0.borrow().taken - self.delivered
    }

    /// Whether every frame that the peer will ever complete has been delivered.
    fn is_drained(&self) -> bool {
        let peer = self.peer.0.borrow();
        let next_len = self.next_frame().len() + self.plan.kind.overhead();
        peer.taken == peer.total && self.buffered() < next_len
    }

    fn accept(&mut self, frame: Bytes, world: &mut World) -> Step {
        let expected = self.next_frame();
        world.count("a frame was delivered");
        world.ledger.note_traffic(expected.len(), world.limit);
        self.count += 1;
        self.delivered += expected.len() + self.plan.kind.overhead();
        self.frame_began = None;
        self.was_handled &= self.buffered() > 0;
        match self.plan.consumer {
            Consumer::Slow(longest) => world.consume(frame, expected, longest),
            Consumer::Queue { bytes, .. } => {
                require((*frame).as_ref() == expected, "bytes were lost or changed");
                self.queued_bytes += expected.len();
                self.queue.push_back(frame);
                while self.queued_bytes > bytes {
                    self.drop_oldest();
                }
                if self.delivered > 2 * world.limit && !world.ledger.anyone_waits() {
                    return Step::Done;
                }
            }
        }
        Step::Progress
    }

    fn drop_oldest(&mut self) {
        let oldest = self.queue.pop_front();
        self.queued_bytes -= oldest.map_or(0, |frame| (*frame).as_ref().len());
    }

    fn work_off_queue(&mut self, cx: &mut Context<'_>) {
        let Consumer::Queue { pause, .. } = self.plan.consumer else {
            return;
        };
        if clock::now() >= self.next_drop && !self.queue.is_empty() {
            self.next_drop = clock::now() + pause;
            clock::wake_at(self.next_drop, cx.waker());
            self.drop_oldest();
        }
    }

    fn judge_error(&self, error: &io::Error, world: &mut World) {
        let Some(cause) = error
            .get_ref()
            .and_then(|it| it.downcast_ref::<AllocError>())
        else {
            let is_reset = self.plan.ending == Ending::Reset && self.is_drained();
            return require(is_reset, "an error came from nowhere");
        };
        if *crate::IS_TRACING {
            println!("  {:?}: {cause}", self.plan.kind);
        }
        if cause.kind() == AllocErrorKind::NeverFits {
            world.count("a frame could never fit");
            let is_long = self.next_frame().len() > world.limit / 4;
            return require(is_long || self.was_handled, "a frame that fits was refused");
        }
        let (now, peer) = (clock::now(), self.peer.0.borrow());
        let holds_something = self.buffered() > peer.last_read || self.was_handled;
        require(holds_something, "a stream that held nothing failed");
        let frame_age = now - self.frame_began.unwrap_or(now);
        if frame_age >= LONG_WAIT * world.grace && !cause.to_string().contains("silent") {
            return world.count("a frame failed after a long wait");
        }
        require(
            cause.kind() == AllocErrorKind::Stalled,
            "a waiter was given up early",
        );
        let last_heard = peer.last_heard;
        if cause.to_string().contains("silent") {
            world.count("a silent peer failed");
            require(now - last_heard >= world.grace, "a slow peer got no grace");
            world
                .ledger
                .expect_failure_of_those_silent_before(last_heard, world.grace);
        } else {
            world.count("a deadlock was broken");
            require(!peer.is_awaited, "a slow peer got no grace");
            world.ledger.check_stalled_by_others();
            let long_ago = last_heard.saturating_sub(world.grace);
            world
                .ledger
                .expect_failure_of_those_silent_before(long_ago, world.grace);
        }
    }

    fn publish(&self, world: &mut World, is_pending: bool) {
        let (buffered, limit) = (self.buffered(), world.limit);
        let is_awaited = is_pending && self.peer.0.borrow().is_awaited;
        let mine = world.ledger.mine();
        (mine.pool, mine.buffered, mine.polled_at) = (self.pool, buffered, clock::now());
        mine.may_be_outside = match self.was_handled || self.plan.kind == Kind::Reserving {
            true => usize::MAX,
            // One read's tail, which is less than a doubled buffer if frames have no header.
            false if self.count > 0 => limit / 16 + 2 * PROBE,
            false => 2 * PROBE + 4,
        };
        let is_silent_holder = is_awaited && buffered > mine.may_be_outside;
        mine.silent_since = is_silent_holder.then(|| mine.silent_since.unwrap_or(clock::now()));
        if is_pending && !is_awaited {
            world.ledger.note_waiting();
        }
        if !world.is_soft {
            world.ledger.check_buffered(limit);
        }
    }
}

impl Actor for Stream {
    fn poll(&mut self, cx: &mut Context<'_>, world: &mut World) -> Step {
        if clock::now() < self.plan.start {
            clock::wake_at(self.plan.start, cx.waker());
            return Step::Pending;
        }
        let taken = self.peer.0.borrow().taken;
        let polled = self.reader.as_mut().unwrap().poll_frame(cx);
        if polled.is_ready() || self.peer.0.borrow().taken > taken {
            world.ledger.note_served();
            world.ledger.mine().silent_since = None;
        }
        if self.buffered() > 0 {
            self.frame_began.get_or_insert(clock::now());
        }
        let has_failed = matches!(&polled, Poll::Ready(Some(Err(_))));
        let rule = "a stream failed in place of one that had been silent for longer";
        require(has_failed || !world.ledger.mine().must_fail, rule);
        let step = match polled {
            Poll::Pending => {
                if self.peer.0.borrow().is_awaited {
                    world.ledger.note_served();
                } else {
                    world.count("a stream waited for memory");
                }
                self.work_off_queue(cx);
                Step::Pending
            }
            Poll::Ready(Some(Ok(frame))) => self.accept(frame, world),
            Poll::Ready(Some(Err(error))) => {
                self.judge_error(&error, world);
                return Step::Done;
            }
            Poll::Ready(None) => {
                let is_over = self.plan.ending == Ending::Close && self.is_drained();
                require(is_over, "a stream ended early");
                return Step::Done;
            }
        };
        self.publish(world, step == Step::Pending);
        step
    }

    fn meddle(&mut self, world: &mut World) -> Step {
        let mut reader = self.reader.take().unwrap();
        let choice = world.dice.below(6);
        match choice {
            0 => {
                world.count("a stream was dropped");
                return Step::Done;
            }
            1 => require(reader.look() <= self.buffered(), "bytes came from nowhere"),
            2 => reader.touch(),
            3 => {
                world.count("a stream was taken apart");
                reader = reader.rebuild();
            }
            _ => {
                world.count("a stream was moved");
                self.pool = world.dice.below(world.pools.len());
                reader = reader.move_to(&world.pools[self.pool]);
            }
        }
        if choice > 1 {
            self.was_handled = self.buffered() > 0;
            // A stream that leaves its pool with all its bytes is no longer in anyone's way.
            world.ledger.mine().must_fail &= choice == 2;
            world.ledger.note_served();
        }
        self.reader = Some(reader);
        Step::Progress
    }

    fn is_a_consumer(&self) -> bool {
        matches!(self.plan.consumer, Consumer::Queue { .. })
    }

    fn may_sleep_for_ever(&self) -> bool {
        self.peer.0.borrow().is_awaited && self.is_drained()
    }
}
