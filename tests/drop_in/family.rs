//! Random operations on a family of split buffers, side by side with the real `BytesMut`.
//!
//! How much a buffer grows is unspecified, so after growth the roomier side is cut back to the
//! other's capacity. Every other capacity has to agree as it is.

use std::mem::MaybeUninit;

use bytes::{Buf, BufMut, Bytes, BytesMut};
use pooled_bytes::{Pool, PooledByteBuf};
use quickcheck::{Arbitrary, Gen};

use crate::support::random::{noise, Draw};
use crate::support::KIB;
use crate::{both, under_every_pool};

under_every_pool!(run, 250);

/// Above the chunk size of the pools under test, so that some buffers are huge.
const MAX_AMOUNT: usize = 48 * KIB;
const MAX_MEMBERS: usize = 10;

#[derive(Clone, Copy, Debug)]
enum Op {
    Alloc,
    Drop,
    Clone,
    Freeze,
    Share,
    Thaw,
    DropViews,
    Split,
    SplitTo,
    SplitOff,
    CopyToBytes,
    Unsplit,
    TryUnsplit,
    Advance,
    Truncate,
    Clear,
    Overwrite,
    Write(Write),
    Reserve,
    TryReserve,
    TryReclaim,
    ReserveTooMuch,
    ShrinkToFit,
}

#[derive(Clone, Copy, Debug)]
enum Write {
    Slice,
    Integers,
    Repeat,
    Chain,
    Iterator,
    Resize,
    Within,
}

/// A size or position. Most are relative to the buffer, to land on and around its edges.
#[derive(Clone, Copy, Debug)]
enum Amount {
    Bytes(usize),
    EighthsOfLen(usize),
    NearLen(isize),
    NearCapacity(isize),
    NearSpare(isize),
}

impl Amount {
    fn of(self, buf: &BytesMut) -> usize {
        let (base, offset) = match self {
            Self::Bytes(count) => (count, 0),
            Self::EighthsOfLen(eighths) => (buf.len() * eighths / 8, 0),
            Self::NearLen(offset) => (buf.len(), offset),
            Self::NearCapacity(offset) => (buf.capacity(), offset),
            Self::NearSpare(offset) => (buf.capacity() - buf.len(), offset),
        };
        base.saturating_add_signed(offset).min(4 * MAX_AMOUNT)
    }
}

#[derive(Clone, Debug)]
struct Step {
    op: Op,
    member: usize,
    amount: Amount,
    tag: usize,
}

impl Arbitrary for Step {
    fn arbitrary(rng: &mut Gen) -> Self {
        use {self::Write::*, Op::*};
        let write = *rng
            .choose(&[Slice, Integers, Repeat, Chain, Iterator, Resize, Within])
            .unwrap();
        let ops: &[Op] = match rng.below(5) {
            0 => &[Op::Write(write)],
            1 => &[Split, SplitTo, SplitOff, CopyToBytes, Advance],
            2 => &[
                Drop, Drop, DropViews, Unsplit, Unsplit, TryUnsplit, TryUnsplit,
            ],
            3 => &[
                Reserve,
                TryReserve,
                TryReclaim,
                TryReclaim,
                ReserveTooMuch,
                ShrinkToFit,
            ],
            _ => &[
                Alloc, Clone, Freeze, Share, Thaw, Truncate, Clear, Overwrite,
            ],
        };
        let offset = rng.below(3) as isize - 1;
        let amount = match rng.below(7) {
            0 | 1 => Amount::Bytes(rng.size_up_to(MAX_AMOUNT)),
            2 | 3 => Amount::EighthsOfLen(rng.below(9)),
            4 => Amount::NearLen(offset),
            5 => Amount::NearCapacity(offset),
            _ => Amount::NearSpare(offset),
        };
        Self {
            op: *rng.choose(ops).unwrap(),
            member: rng.below(1000),
            amount,
            tag: rng.below(60_000),
        }
    }
}

/// The allocation that a piece was split from.
#[derive(Clone, Copy, PartialEq)]
struct Origin {
    step: usize,
    capacity: usize,
}

struct Pair {
    ours: PooledByteBuf,
    theirs: BytesMut,
    origin: Origin,
}

struct View {
    ours: Box<dyn AsRef<[u8]>>,
    theirs: Bytes,
    origin: Origin,
}

struct Family<'a> {
    pool: &'a Pool,
    members: Vec<Pair>,
    views: Vec<View>,
    step: usize,
}

fn run(pool: &Pool, steps: &[Step]) {
    let mut family = Family {
        pool,
        members: Vec::new(),
        views: Vec::new(),
        step: 0,
    };
    for step in steps {
        if family.members.is_empty() {
            let mut first = family.alloc(step.tag % 300);
            both!(first, |buf| buf
                .put_slice(noise(step.tag, step.tag % 300 / 2)));
            family.members.push(first);
        }
        family.members.truncate(MAX_MEMBERS);
        family.apply(step);
        family.check();
    }
}

impl Family<'_> {
    fn new_origin(&mut self, capacity: usize) -> Origin {
        self.step += 1;
        Origin {
            step: self.step,
            capacity,
        }
    }

    fn alloc(&mut self, capacity: usize) -> Pair {
        Pair {
            ours: self.pool.alloc(capacity),
            theirs: BytesMut::with_capacity(capacity),
            origin: self.new_origin(capacity),
        }
    }

    /// Members stay in the order of their splitting, so that neighbours can often be rejoined.
    fn apply(&mut self, step: &Step) {
        let index = step.member % self.members.len();
        let mut pair = self.members.remove(index);
        let amount = step.amount.of(&pair.theirs);
        let origin = pair.origin;
        let piece = |(ours, theirs)| Pair {
            ours,
            theirs,
            origin,
        };
        let (mut before, mut after) = (None, None);

        match step.op {
            Op::Drop => return,
            Op::Freeze => return self.keep(pair.ours.freeze(), pair.theirs.freeze(), origin),
            Op::Share => return self.keep(pair.ours.share(), pair.theirs.freeze(), origin),
            Op::DropViews => self.views.clear(),
            Op::Alloc => after = Some(self.alloc(amount)),
            Op::Clone => {
                let origin = self.new_origin(pair.theirs.len());
                after = both!(pair, |buf| buf.clone()).map(|clones| Pair {
                    origin,
                    ..piece(clones)
                });
            }
            Op::Thaw => match pair.ours.share().try_into_mut() {
                Ok(thawed) => {
                    assert!(!self.has_relative_with_bytes(origin) || thawed.is_empty());
                    pair.ours = thawed;
                    self.level(&mut pair);
                }
                Err(shared) => {
                    assert!(
                        !self.is_empty() || shared.is_empty(),
                        "a sole owner did not thaw"
                    );
                    return self.keep(shared, pair.theirs.freeze(), origin);
                }
            },
            Op::Split => before = both!(pair, |buf| buf.split()).map(piece),
            Op::SplitTo => before = both!(pair, |buf| buf.split_to(amount)).map(piece),
            Op::SplitOff => after = both!(pair, |buf| buf.split_off(amount)).map(piece),
            Op::CopyToBytes => {
                if let Some((ours, theirs)) = both!(pair, |buf| buf.copy_to_bytes(amount)) {
                    self.keep(ours, theirs, origin);
                }
            }
            Op::Unsplit | Op::TryUnsplit if index == self.members.len() => {}
            Op::Unsplit => {
                let other = self.members.remove(index);
                self.unsplit(&mut pair, other);
            }
            Op::TryUnsplit => after = try_unsplit(&mut pair, self.members.remove(index)),
            Op::Advance => _ = both!(pair, |buf| buf.advance(amount)),
            Op::Truncate => _ = both!(pair, |buf| buf.truncate(amount)),
            Op::Clear => _ = both!(pair, |buf| buf.clear()),
            Op::Overwrite => _ = both!(pair, |buf| buf.fill(step.tag as u8)),
            Op::Write(kind) => self.write(&mut pair, kind, noise(step.tag, amount)),
            Op::Reserve => self.reserve(&mut pair, amount),
            Op::TryReserve => self.try_reserve(&mut pair, amount),
            Op::TryReclaim => self.try_reclaim(&mut pair, amount),
            Op::ReserveTooMuch => {
                assert!(both!(pair, |buf| buf.reserve(usize::MAX - amount)).is_none());
                assert!(!pair.ours.try_reclaim(usize::MAX - amount));
            }
            Op::ShrinkToFit => {
                pair.ours.shrink_to_fit();
                pair.theirs = BytesMut::from(&pair.theirs[..]);
                self.level(&mut pair);
            }
        }
        self.members.splice(
            index..index,
            [before, Some(pair), after].into_iter().flatten(),
        );
    }

    fn keep(&mut self, ours: impl AsRef<[u8]> + 'static, theirs: Bytes, origin: Origin) {
        self.views.push(View {
            ours: Box::new(ours),
            theirs,
            origin,
        });
    }

    fn is_empty(&self) -> bool {
        self.members.is_empty() && self.views.is_empty()
    }

    fn has_relative_with_bytes(&self, origin: Origin) -> bool {
        let members = self
            .members
            .iter()
            .map(|pair| (pair.origin, pair.theirs.len()));
        let views = self
            .views
            .iter()
            .map(|view| (view.origin, view.theirs.len()));
        members
            .chain(views)
            .any(|(other, len)| other == origin && len > 0)
    }

    /// Makes the capacities equal again after an operation that leaves them unspecified.
    fn level(&mut self, pair: &mut Pair) {
        scribble(&mut pair.ours);
        let capacity = pair.ours.capacity().min(pair.theirs.capacity());
        both!(pair, |buf| if buf.capacity() > capacity {
            drop(buf.split_off(capacity));
        });
        pair.origin = self.new_origin(capacity);
    }

    fn write(&mut self, pair: &mut Pair, kind: Write, data: &[u8]) {
        let (start, capacity) = (pair.ours.as_ptr(), pair.ours.capacity());
        let (left, right) = data.split_at(data.len() / 2);
        let few = &data[..data.len().min(200)];
        both!(pair, |buf| match kind {
            Write::Slice => buf.extend_from_slice(data),
            Write::Integers => {
                buf.put_u8(data.len() as u8);
                buf.put_u64_le(data.len() as u64);
            }
            Write::Repeat => buf.put_bytes(data.len() as u8, data.len()),
            Write::Chain => buf.put(Buf::chain(left, right)),
            Write::Iterator => buf.extend(few.iter().chain(few.iter().filter(|byte| **byte > 99))),
            Write::Resize => buf.resize(data.len(), 0x5a),
            Write::Within => buf.extend_from_within(left.len()..data.len()),
        });
        if pair.theirs.len() > capacity {
            self.level(pair);
        } else {
            assert_eq!(pair.ours.as_ptr(), start, "moved though the bytes fitted");
        }
    }

    fn reserve(&mut self, pair: &mut Pair, additional: usize) {
        let needed = pair.theirs.len() + additional;
        let grows = needed > pair.theirs.capacity();
        both!(pair, |buf| buf.reserve(additional)).unwrap();
        assert!(pair.ours.capacity() >= needed);
        if grows {
            self.level(pair);
        }
    }

    fn try_reserve(&mut self, pair: &mut Pair, additional: usize) {
        let start = pair.ours.as_ptr();
        if pair.ours.try_reserve(additional).is_ok() {
            assert!(pair.ours.capacity() - pair.ours.len() >= additional);
            self.reserve(pair, additional);
        } else {
            assert!(self.pool.memory_limit().is_some());
            assert_eq!(pair.ours.as_ptr(), start);
        }
    }

    fn try_reclaim(&mut self, pair: &mut Pair, additional: usize) {
        let (block, len) = (pair.ours.allocation(), pair.ours.len());
        let fits = len + additional <= pair.ours.capacity();
        let reclaimed = pair.ours.try_reclaim(additional);
        let place = |block: pooled_bytes::Allocation| (block.chunk_id(), block.offset());
        assert_eq!(pair.ours.allocation().map(place), block.map(place));

        if fits || self.has_relative_with_bytes(pair.origin) {
            assert_eq!(reclaimed, fits);
        } else if self.is_empty() && len == 0 && additional <= pair.origin.capacity {
            assert!(reclaimed, "an empty sole owner did not get its block back");
        }
        if reclaimed {
            assert!(pair.ours.capacity() >= len + additional);
            self.reserve(pair, additional);
        }
    }

    fn unsplit(&mut self, pair: &mut Pair, other: Pair) {
        let (start, was_empty) = (pair.ours.as_ptr(), pair.theirs.is_empty());
        let joins =
            pair.origin == other.origin && pair.theirs.as_ptr_range().end == other.theirs.as_ptr();
        pair.ours.unsplit(other.ours);
        pair.theirs.unsplit(other.theirs);
        if was_empty {
            pair.origin = other.origin;
        } else if joins {
            assert_eq!(pair.ours.as_ptr(), start);
        } else {
            self.level(pair);
        }
    }

    fn check(&mut self) {
        self.members
            .iter_mut()
            .for_each(|pair| scribble(&mut pair.ours));
        for Pair { ours, theirs, .. } in &self.members {
            assert_eq!(
                (ours.len(), ours.capacity()),
                (theirs.len(), theirs.capacity())
            );
            assert!(ours[..] == theirs[..], "a buffer's contents differ");
        }
        for View { ours, theirs, .. } in &self.views {
            assert!((**ours).as_ref() == theirs, "a view's contents differ");
        }
    }
}

/// Returns `other` if it was not joined.
fn try_unsplit(pair: &mut Pair, other: Pair) -> Option<Pair> {
    let origin = other.origin;
    if origin != pair.origin {
        // After growth, either side may or may not have stayed next to its old neighbour.
        return Some(other);
    }
    match (
        pair.ours.try_unsplit(other.ours),
        pair.theirs.try_unsplit(other.theirs),
    ) {
        (Ok(()), Ok(())) => None,
        (Err(ours), Err(theirs)) => Some(Pair {
            ours,
            theirs,
            origin,
        }),
        (ours, _) => panic!("only one side joined; ours: {}", ours.is_ok()),
    }
}

/// Overwrites the spare capacity, which shows up in any other buffer that wrongly shares it.
fn scribble(buf: &mut PooledByteBuf) {
    let spare: &mut [MaybeUninit<u8>] = buf.spare_capacity_mut();
    // SAFETY: the write covers exactly this exclusive slice.
    unsafe { spare.as_mut_ptr().write_bytes(0xee, spare.len()) };
}
