//! The byte streams of the `io` feature. They hold no half-read frames, so the pool never fails them.

use std::cell::{Cell, RefCell};
use std::io;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::future::{try_join, LocalBoxFuture};
use futures_util::{FutureExt, StreamExt};
use pooled_bytes::io::{copy, copy_bidirectional, BufReader, BufWriter, ReaderStream};
use pooled_bytes::Pool;
use tokio::io::{copy_buf, join, AsyncWrite, AsyncWriteExt};

use crate::clock;
use crate::dice::Dice;
use crate::peer::{Ending, Pace, Peer};
use crate::rules::require;
use crate::world::{Actor, Step, World};

/// What a reader may keep outside a full pool.
const PROBE: usize = 2048;

/// Adds this seed's byte streams. A run has at most 63 actors, and 28 are taken.
pub fn populate(world: &mut World, actors: &mut Vec<Box<dyn Actor>>) {
    if !world.dice.one_in(4) {
        return;
    }
    // It takes more than 16 stalled connections to fill a pool.
    let count = world.dice.pick(&[0, 1, 1, 3, 3, 30]);
    let in_pool = Rc::new(Cell::new(0));
    for _ in 0..count {
        actors.push(Box::new(Proxy::new(world, in_pool.clone())));
    }
    for _ in 0..world.dice.pick(&[0, 1, 2]) {
        actors.push(Box::new(Chunks::new(world)));
    }
}

fn pace(world: &mut World, len: usize) -> Pace {
    let pause = world.grace * world.dice.pick(&[0, 1, 5, 30]) / 10;
    let piece = 1 + len / world.dice.pick(&[1, 3, 8]);
    world.dice.pick(&[Pace::AT_ONCE, Pace { piece, pause }])
}

/// A peer with up to `most` bytes to send, and those bytes.
fn sender(world: &mut World, most: usize) -> (Peer, &'static [u8]) {
    let most = world.dice.pick(&[100, most, most, most]);
    let len = world.dice.below(most);
    let (bytes, pace) = (world.dice.noise(len), pace(world, len));
    let ending = match world.dice.one_in(8) {
        true => world.dice.pick(&[Ending::Vanish, Ending::Reset]),
        false => Ending::Close,
    };
    let peer = Peer::new(&mut world.dice, bytes.to_vec(), len, pace, ending);
    (peer, bytes)
}

fn judge_error<'a>(error: &io::Error, senders: impl IntoIterator<Item = &'a Peer>) {
    let has_reset = |peer: &Peer| {
        let peer = peer.0.borrow();
        peer.ending == Ending::Reset && peer.taken == peer.total
    };
    let is_reset = error.kind() == io::ErrorKind::ConnectionReset;
    require(
        is_reset && senders.into_iter().any(has_reset),
        "a byte stream failed for no fault of its peer",
    );
}

/// The far end of one direction, which checks what it is given.
struct Receiver {
    dice: Dice,
    expected: &'static [u8],
    pace: Pace,
    /// It reads nothing until this peer, its own other half, has been able to send everything.
    writes_first: Option<Peer>,
    /// It takes this much more, and then pauses until `resumes`.
    window: usize,
    resumes: Duration,
    taken: usize,
    is_stalled: bool,
    is_shut_down: bool,
}

impl Receiver {
    fn is_still_writing(&self) -> bool {
        let unsent = |peer: &Peer| peer.0.borrow().taken < peer.0.borrow().total;
        self.writes_first.as_ref().is_some_and(unsent)
    }
}

/// One direction of a proxied connection. A clone is another handle to it.
#[derive(Clone)]
struct Direction {
    sender: Peer,
    receiver: Rc<RefCell<Receiver>>,
}

impl Direction {
    fn new(world: &mut World) -> Self {
        let (sender, expected) = sender(world, world.limit / 3);
        let receiver = Rc::new(RefCell::new(Receiver {
            dice: world.dice.fork(),
            expected,
            pace: pace(world, expected.len()),
            writes_first: None,
            window: 0,
            resumes: Duration::ZERO,
            taken: 0,
            is_stalled: false,
            is_shut_down: false,
        }));
        Self { sender, receiver }
    }

    fn delivered(&self) -> usize {
        self.receiver.borrow().taken
    }

    fn in_transit(&self) -> usize {
        self.sender.0.borrow().taken - self.delivered()
    }

    /// Only meaningful after a poll that returned `Pending`.
    fn waits_for_memory(&self) -> bool {
        self.in_transit() > 0 && !self.receiver.borrow().is_stalled
    }

    fn is_complete(&self) -> bool {
        let receiver = self.receiver.borrow();
        let closes = self.sender.0.borrow().ending == Ending::Close;
        receiver.taken == receiver.expected.len() && receiver.is_shut_down == closes
    }
}

impl AsyncWrite for Direction {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let receiver = &mut *self.receiver.borrow_mut();
        receiver.is_stalled = true;
        if receiver.is_still_writing() {
            // `Proxy::poll` comes back when that ends.
            return Poll::Pending;
        }
        if receiver.window == 0 {
            if clock::now() < receiver.resumes {
                clock::wake_at(receiver.resumes, cx.waker());
                return Poll::Pending;
            }
            receiver.window = 1 + receiver.dice.below(receiver.pace.piece);
            receiver.resumes = clock::now() + receiver.dice.time_up_to(receiver.pace.pause);
        }
        let len = bytes.len().min(receiver.window);
        let is_next = receiver.expected[receiver.taken..].starts_with(&bytes[..len]);
        require(
            is_next && !receiver.is_shut_down,
            "bytes were lost or changed",
        );
        receiver.taken += len;
        receiver.window -= len;
        receiver.is_stalled = false;
        Poll::Ready(Ok(len))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.receiver.borrow_mut().is_shut_down = true;
        Poll::Ready(Ok(()))
    }
}

#[derive(Clone, Copy)]
enum Relay {
    Bidirectional,
    TwoCopies,
    Buffered,
    Chunked,
}

impl Relay {
    async fn run(self, [there, back]: [Direction; 2], pool: Pool) -> io::Result<()> {
        if let Self::Bidirectional = self {
            let (from_a, from_b) = (there.sender.clone(), back.sender.clone());
            let (mut a, mut b) = (join(from_a, back), join(from_b, there));
            copy_bidirectional(&mut a, &mut b).with_pool(pool).await?;
        } else {
            try_join(self.one_way(there, pool.clone()), self.one_way(back, pool)).await?;
        }
        Ok(())
    }

    async fn one_way(self, mut to: Direction, pool: Pool) -> io::Result<()> {
        let mut from = to.sender.clone();
        if let Self::Buffered = self {
            let mut from = BufReader::new(from).with_pool(pool.clone());
            copy_buf(&mut from, &mut BufWriter::new(&mut to).with_pool(pool)).await?;
        } else if let Self::Chunked = self {
            let mut chunks = ReaderStream::new(from).with_pool(pool);
            while let Some(chunk) = chunks.next().await {
                to.write_all(&chunk?).await?;
            }
        } else {
            copy(&mut from, &mut to).with_pool(pool).await?;
        }
        to.shutdown().await
    }
}

/// A connection that is relayed in both directions.
struct Proxy {
    directions: [Direction; 2],
    relay: LocalBoxFuture<'static, io::Result<()>>,
    /// The bytes in transit that cannot be outside the pool: this proxy's, and those of all.
    own_in_pool: usize,
    in_pool: Rc<Cell<usize>>,
}

impl Proxy {
    fn new(world: &mut World, in_pool: Rc<Cell<usize>>) -> Self {
        let directions = [Direction::new(world), Direction::new(world)];
        if !world.dice.one_in(4) {
            let end = world.dice.below(2);
            directions[end].receiver.borrow_mut().writes_first =
                Some(directions[1 - end].sender.clone());
        }
        let relay = (world.dice).pick(&[
            Relay::Bidirectional,
            Relay::TwoCopies,
            Relay::Buffered,
            Relay::Chunked,
        ]);
        let relay = relay.run(directions.clone(), world.pools[0].clone());
        Self {
            directions,
            relay: relay.boxed_local(),
            own_in_pool: 0,
            in_pool,
        }
    }

    fn sum(&self, figure: impl Fn(&Direction) -> usize) -> usize {
        self.directions.iter().map(figure).sum()
    }

    fn is_deaf(&self) -> bool {
        (self.directions.iter()).any(|it| it.receiver.borrow().is_still_writing())
    }

    fn set_in_pool(&mut self, bytes: usize) {
        (self.in_pool).set(self.in_pool.get() - self.own_in_pool + bytes);
        self.own_in_pool = bytes;
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.set_in_pool(0);
    }
}

impl Actor for Proxy {
    fn poll(&mut self, cx: &mut Context<'_>, world: &mut World) -> Step {
        let (was_deaf, before) = (self.is_deaf(), self.sum(Direction::delivered));
        let polled = self.relay.poll_unpin(cx);
        let delivered = self.sum(Direction::delivered) - before;
        if delivered > 0 || !self.directions.iter().any(Direction::waits_for_memory) {
            world.ledger.note_served();
        }
        world.ledger.note_traffic(delivered, world.limit);
        match polled {
            Poll::Ready(Ok(())) => {
                let is_complete = self.directions.iter().all(Direction::is_complete);
                require(is_complete, "a proxy ended early");
                world.count("a connection was relayed");
                return Step::Done;
            }
            Poll::Ready(Err(error)) => {
                judge_error(&error, self.directions.iter().map(|it| &it.sender));
                return Step::Done;
            }
            Poll::Pending => {}
        }

        self.set_in_pool(self.sum(|it| it.in_transit().saturating_sub(PROBE)));
        let is_bounded = self.in_pool.get() <= world.limit;
        require(is_bounded, "proxies buffer more than the limit");
        if self.directions.iter().any(Direction::waits_for_memory) {
            world.count("a proxy waited for memory");
            world.ledger.note_waiting();
        }
        if was_deaf && !self.is_deaf() {
            return Step::Progress;
        }
        Step::Pending
    }

    fn meddle(&mut self, world: &mut World) -> Step {
        if world.dice.one_in(4) {
            world.count("a proxy was dropped");
            return Step::Done;
        }
        Step::Progress
    }

    fn is_a_consumer(&self) -> bool {
        true
    }

    fn may_sleep_for_ever(&self) -> bool {
        self.directions.iter().all(Direction::is_complete)
    }
}

/// A `ReaderStream` whose chunks are kept for a while.
struct Chunks {
    stream: Option<ReaderStream<Peer>>,
    peer: Peer,
    /// What has not been delivered yet.
    expected: &'static [u8],
    holds_for: Duration,
}

impl Chunks {
    fn new(world: &mut World) -> Self {
        let (peer, expected) = sender(world, 2 * world.limit);
        let stream = match world.dice.one_in(3) {
            true => ReaderStream::with_capacity(peer.clone(), 1000 + world.dice.below(world.limit)),
            false => ReaderStream::new(peer.clone()),
        };
        Self {
            stream: Some(stream.with_pool(world.pools[0].clone())),
            peer,
            expected,
            holds_for: world.grace * world.dice.pick(&[0, 1, 10, 30]) / 10,
        }
    }
}

impl Actor for Chunks {
    fn poll(&mut self, cx: &mut Context<'_>, world: &mut World) -> Step {
        let Poll::Ready(item) = self.stream.as_mut().unwrap().poll_next_unpin(cx) else {
            let peer = self.peer.0.borrow();
            let aside = self.expected.len() - (peer.total - peer.taken);
            require(aside <= PROBE, "a waiter holds more than it may read aside");
            if aside > 0 {
                world.count("chunks waited for memory");
                world.ledger.note_waiting();
            }
            return Step::Pending;
        };
        world.ledger.note_served();
        match item {
            Some(Ok(chunk)) => {
                let (expected, rest) = self.expected.split_at(chunk.len());
                self.expected = rest;
                world.ledger.note_traffic(chunk.len(), world.limit);
                world.consume(Box::new(chunk), expected, self.holds_for);
                return Step::Progress;
            }
            Some(Err(error)) => judge_error(&error, [&self.peer]),
            None => {}
        }
        require(self.expected.is_empty(), "bytes were lost or changed");
        Step::Done
    }

    fn meddle(&mut self, world: &mut World) -> Step {
        if world.dice.one_in(8) {
            return Step::Done;
        }
        let pool = world.dice.below(world.pools.len());
        self.stream = (self.stream.take()).map(|it| it.with_pool(world.pools[pool].clone()));
        world.ledger.note_served();
        world.ledger.mine().pool = pool;
        Step::Progress
    }

    fn may_sleep_for_ever(&self) -> bool {
        self.expected.is_empty() && self.peer.0.borrow().ending == Ending::Vanish
    }
}
