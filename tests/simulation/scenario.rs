//! What a seed stands for.

use std::time::Duration;

use pooled_bytes::{Backing, OverLimit, PoolBuilder};

use crate::callers::{Churner, Waiter};
use crate::dice::Dice;
use crate::peer::{Ending, Pace};
use crate::readers::Kind;
use crate::streams::{Consumer, Plan, Stream};
use crate::world::{Actor, Tally, World};
use crate::{clock, proxies};

const KIB: usize = 1024;

/// A simulation in which one of these never happens has stopped testing something.
pub const EXPECTED_EVENTS: [&str; 12] = [
    "a connection was relayed",
    "a proxy waited for memory",
    "chunks waited for memory",
    "a stream waited for memory",
    "a silent peer failed",
    "a deadlock was broken",
    "a frame failed after a long wait",
    "a frame could never fit",
    "a wait was cancelled",
    "a stream was dropped",
    "a stream was taken apart",
    "a stream was moved",
];

pub fn run(seed: u64) -> Tally {
    let _virtual_time = clock::Run::start();
    let mut world = build_world(Dice::new(seed));
    let mut actors: Vec<Box<dyn Actor>> = Vec::new();
    let longest = world.limit / world.dice.pick(&[1, 3, 4, 4, 4, 8, 40]);
    let vanishing = world.dice.pick(&[1, 2, 8, usize::MAX]);
    let mut streams = world.dice.pick(&[1, 2, 3, 6, 12, 24]);
    if world.dice.one_in(8) {
        streams = streams.min(2);
        actors.push(match world.dice.one_in(3) {
            true => Box::new(Churner::default()),
            false => Box::new(busy_stream(&mut world)),
        });
    }
    for _ in 0..streams {
        actors.push(Box::new(stream(&mut world, longest, vanishing)));
    }
    for _ in 0..world.dice.pick(&[0, 0, 1, 3]) {
        let (limit, start, holds_for) = (world.limit, start(&mut world), holds_for(&mut world));
        let sizes = (0..3).map(|_| 1 + world.dice.below(limit)).collect();
        actors.push(Box::new(Waiter::new(sizes, start, holds_for)));
    }
    proxies::populate(&mut world, &mut actors);
    world.run(actors)
}

fn build_world(mut dice: Dice) -> World {
    let limit = dice.pick(&[32, 48, 64, 64, 100, 128, 256]) * KIB;
    let grace = Duration::from_millis(dice.pick(&[100, 1000, 5000]));
    let over_limit = dice.pick(&[OverLimit::Allow, OverLimit::Panic]);
    let preset = dice.pick(&[PoolBuilder::new, PoolBuilder::new, PoolBuilder::netty]);
    let builder = (preset().arenas(1).page_size(4 * KIB))
        .max_order(dice.pick(&[4, 7, 7]))
        .backing(dice.pick(&[Backing::Heap, Backing::Heap, Backing::Heap, Backing::Mapped]))
        .background_trim(false)
        .memory_limit(limit)
        .stall_grace(grace)
        .over_limit(over_limit);
    let pools = (0..dice.pick(&[1, 1, 2])).map(|_| builder.clone().build().unwrap());
    let pools = pools.collect();
    let mut world = World::new(dice, pools, limit, grace);
    world.is_soft = over_limit == OverLimit::Allow;
    world.cancels = world.dice.pick(&[4, 30, usize::MAX]);
    world.meddles = world.dice.pick(&[8, 60, usize::MAX]);
    world
}

fn start(world: &mut World) -> Duration {
    let latest = world.grace * world.dice.pick(&[0, 0, 1, 4]);
    world.dice.time_up_to(latest)
}

fn holds_for(world: &mut World) -> Duration {
    world.grace * world.dice.pick(&[0, 0, 1, 10, 30, 200]) / 10
}

fn stream(world: &mut World, longest: usize, vanishing: usize) -> Stream {
    let kinds = [
        Kind::Length,
        Kind::Length,
        Kind::Delimiter,
        Kind::Adapted,
        Kind::OwnLoop,
        Kind::Reserving,
    ];
    let kinds = &kinds[..kinds.len() - usize::from(!world.is_soft)];
    let (start, consumer) = (start(world), Consumer::Slow(holds_for(world)));
    let dice = &mut world.dice;
    let longest = dice.pick(&[100, longest, longest, longest]);
    let frame = |dice: &mut Dice| {
        let most = dice.pick(&[longest / 16, longest, longest]);
        let len = dice.below(most);
        dice.noise(len)
    };
    let pause = world.grace * dice.pick(&[0, 1, 5, 9, 30]) / 10;
    let piece = 1 + longest / dice.pick(&[1, 1, 3, 16]);
    let plan = Plan {
        kind: dice.pick(kinds),
        frames: (0..1 + dice.below(4)).map(|_| frame(dice)).collect(),
        pace: dice.pick(&[Pace::AT_ONCE, Pace { piece, pause }, Pace { piece, pause }]),
        ending: match dice.one_in(vanishing) {
            true => dice.pick(&[
                Ending::Vanish,
                Ending::Vanish,
                Ending::Vanish,
                Ending::Reset,
            ]),
            false => Ending::Close,
        },
        start,
        consumer,
    };
    Stream::new(world, plan)
}

/// Small frames without end, which keep most of the pool in use.
fn busy_stream(world: &mut World) -> Stream {
    let len = world.limit / 64 - 4;
    let plan = Plan {
        kind: Kind::Length,
        frames: (0..16).map(|_| world.dice.noise(len)).collect(),
        pace: Pace::AT_ONCE,
        ending: Ending::Close,
        start: Duration::ZERO,
        consumer: Consumer::Queue {
            bytes: world.limit * 3 / 4,
            pause: world.grace / world.dice.pick(&[1000, 1000, 1]),
        },
    };
    Stream::new(world, plan)
}
