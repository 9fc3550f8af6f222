//! Every public method and trait of `BytesMut` beside ours, at a small and a large size.
//!
//! ```text
//! cargo bench --bench methods                     the rows where ours is under 0.9 times as fast
//! cargo bench --bench methods -- --all            every row
//! cargo bench --bench methods -- --all collect    the rows whose names contain this
//! ```
//!
//! Where `BytesMut` takes an allocation over, which a pool cannot, the time of one `to_vec` is added
//! to its own. Both types run on the system allocator, or with `RUSTFLAGS=--cfg=bench_rivals` on
//! mimalloc.

// `calls` is compiled once for each type.
#![allow(clippy::duplicate_mod)]

#[path = "../turns/mod.rs"]
mod turns;

#[path = "."]
mod theirs {
    use bytes::BytesMut as Buffer;
    pub mod calls;
}

#[path = "."]
mod ours {
    use pooled_bytes::PooledByteBuf as Buffer;
    pub mod calls;
}

use std::hint::black_box;
use std::time::{Duration, Instant};

use turns::{show_size, show_time, Options, Timed};

#[cfg(bench_rivals)]
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const SIZES: [usize; 2] = [64, 64 << 10];
const TARGET: f64 = 0.9;
const ROUNDS: usize = 20;
/// Further rounds go to the rows under target, in case the machine was busy during their turns.
const SECOND_LOOK: Duration = Duration::from_secs(10);

/// One way to use a buffer.
pub struct Call {
    name: &'static str,
    /// Whether `BytesMut` takes an allocation over.
    takes_over: bool,
    prepare: fn(&'static str) -> Workload,
}

/// Makes a call so many times, and returns a number that depends on the last one's result.
type Workload = Box<dyn FnMut(u64) -> usize>;

struct Row {
    name: &'static str,
    size: usize,
    ours: Timed,
    theirs: Timed,
    copy: Option<Timed>,
}

impl Row {
    fn new(ours: &Call, theirs: &Call, input: &'static str) -> Self {
        let [mut our_run, mut their_run] = [ours, theirs].map(|call| (call.prepare)(input));
        assert_eq!(our_run(3), their_run(3), "{} disagrees", ours.name);
        let copy = move |repeats| {
            (0..repeats).for_each(|_| drop(black_box(black_box(input.as_bytes()).to_vec())));
        };
        Self {
            name: ours.name,
            size: input.len(),
            ours: Timed::new(move |repeats| _ = our_run(repeats)),
            theirs: Timed::new(move |repeats| _ = their_run(repeats)),
            copy: ours.takes_over.then(|| Timed::new(copy)),
        }
    }

    fn take_turns(&mut self) {
        self.ours.take_turn();
        self.theirs.take_turn();
        self.copy.iter_mut().for_each(Timed::take_turn);
    }

    fn baseline(&self) -> f64 {
        self.theirs.nanoseconds() + self.copy.as_ref().map_or(0.0, Timed::nanoseconds)
    }

    fn speed_up(&self) -> f64 {
        self.baseline() / self.ours.nanoseconds()
    }

    fn is_slow(&self) -> bool {
        self.speed_up() < TARGET
    }

    fn print(&self) {
        let time = |timed: &Timed| show_time(timed.nanoseconds());
        println!(
            "| `{}` | {} | {} | {} | {} | {:.2} |",
            self.name,
            show_size(self.size),
            time(&self.ours),
            time(&self.theirs),
            self.copy.as_ref().map(time).unwrap_or_default(),
            self.speed_up(),
        );
    }
}

/// Text with some bytes that `Debug` escapes.
fn input(size: usize) -> &'static str {
    let text = "GET /index.html HTTP/1.1\r\nHost: \"example\"\x01\r\n".chars();
    text.cycle().take(size).collect::<String>().leak()
}

fn main() {
    let options = Options::parse(&["--all"]);
    let mut calls = Vec::from_iter(ours::calls::all().into_iter().zip(theirs::calls::all()));
    options.select(&mut calls, |(call, _)| call.name);

    let inputs = SIZES.map(input);
    let rows_of = |(ours, theirs): &(Call, Call)| inputs.map(|it| Row::new(ours, theirs, it));
    let mut rows: Vec<Row> = calls.iter().flat_map(rows_of).collect();
    for _ in 0..ROUNDS {
        rows.iter_mut().for_each(Row::take_turns);
    }
    let start = Instant::now();
    while start.elapsed() < SECOND_LOOK && rows.iter().any(Row::is_slow) {
        let slow = rows.iter_mut().filter(|row| row.is_slow());
        slow.for_each(Row::take_turns);
    }

    let slow = rows.iter().filter(|row| row.is_slow()).count();
    if slow > 0 || options.has("--all") {
        println!("| Call | Size | Ours, ns | `BytesMut`, ns | One copy, ns | Speed-up |");
        println!("| --- | --- | --- | --- | --- | --- |");
        let is_shown = |row: &&Row| row.is_slow() || options.has("--all");
        rows.iter().filter(is_shown).for_each(Row::print);
        println!();
    }
    // Identical code differs by this much, depending on where the linker puts it.
    let is_close = |row: &&Row| row.is_slow() && row.ours.nanoseconds() - row.baseline() < 1.0;
    let close = rows.iter().filter(is_close).count();
    let mut speed_ups: Vec<f64> = rows.iter().map(Row::speed_up).collect();
    speed_ups.sort_by(f64::total_cmp);
    println!(
        "{slow} of {} rows are under {TARGET}, {close} of them by less than a nanosecond. \
         The lowest speed-up is {:.2} and the median {:.2}.",
        rows.len(),
        speed_ups[0],
        speed_ups[rows.len() / 2],
    );
}
