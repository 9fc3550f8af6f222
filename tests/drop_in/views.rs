//! Random operations on `PooledBytes`, side by side with the real `Bytes`.

use bytes::{Buf, Bytes};
use pooled_bytes::{Pool, PooledBytes};
use quickcheck::{Arbitrary, Gen};

use crate::support::random::{noise, Draw};
use crate::support::{holding, KIB};
use crate::{both, under_every_pool};

under_every_pool!(run, 150);

#[derive(Clone, Copy, Debug)]
enum Op {
    Share(usize),
    Drop,
    Clone,
    Slice,
    SliceInclusive,
    SliceRef,
    SplitOff,
    SplitTo,
    Truncate,
    Clear,
    Advance,
    CopyToBytes,
    Rewrite,
    ShrinkToFit,
    IntoBytes,
}

#[derive(Clone, Debug)]
struct Step {
    op: Op,
    view: usize,
    /// Positions in eighths of the length. Nine stands for one byte past the end.
    eighths: [usize; 2],
}

impl Arbitrary for Step {
    fn arbitrary(rng: &mut Gen) -> Self {
        use Op::*;
        let share = Share(rng.size_up_to(48 * KIB));
        let ops = [
            share,
            share,
            Drop,
            Drop,
            Drop,
            Clone,
            Slice,
            SliceInclusive,
            SliceRef,
            SplitOff,
            SplitTo,
            Truncate,
            Clear,
            Advance,
            CopyToBytes,
            Rewrite,
            Rewrite,
            ShrinkToFit,
            IntoBytes,
        ];
        Self {
            op: *rng.choose(&ops).unwrap(),
            view: rng.below(1000),
            eighths: [rng.below(10), rng.below(10)],
        }
    }
}

struct Pair {
    ours: PooledBytes,
    theirs: Bytes,
}

fn share(pool: &Pool, contents: &'static [u8]) -> (PooledBytes, Bytes) {
    (holding(pool, contents).share(), Bytes::from(contents))
}

fn run(pool: &Pool, steps: &[Step]) {
    let mut views: Vec<Pair> = Vec::new();
    let mut converted: Vec<(Bytes, Bytes)> = Vec::new();
    let join = |(ours, theirs)| Pair { ours, theirs };

    for step in steps {
        let mut pair = match views.len() {
            0 => join(share(pool, noise(step.view, 100))),
            count => views.swap_remove(step.view % count),
        };
        let len = pair.theirs.len();
        let [at, to] = step
            .eighths
            .map(|n| if n == 9 { len + 1 } else { len * n / 8 });
        let mut made = None;
        match step.op {
            Op::Drop => continue,
            Op::IntoBytes => {
                converted.push((pair.ours.into(), pair.theirs));
                continue;
            }
            Op::Share(size) => made = Some(share(pool, noise(step.view, size))),
            Op::Clone => made = both!(pair, |view| view.clone()),
            Op::Slice => made = both!(pair, |view| view.slice(at..to)),
            Op::SliceInclusive => made = both!(pair, |view| view.slice(..=to)),
            Op::SliceRef => made = both!(pair, |view| view.slice_ref(&view[at..])),
            Op::SplitOff => made = both!(pair, |view| view.split_off(at)),
            Op::SplitTo => made = both!(pair, |view| view.split_to(at)),
            Op::Truncate => _ = both!(pair, |view| view.truncate(at)),
            Op::Clear => _ = both!(pair, |view| view.clear()),
            Op::Advance => _ = both!(pair, |view| view.advance(at)),
            Op::CopyToBytes => converted.extend(both!(pair, |view| view.copy_to_bytes(at))),
            Op::ShrinkToFit => pair.ours.shrink_to_fit(),
            Op::Rewrite => {
                if views.is_empty() && converted.is_empty() && len > 0 {
                    assert!(pair.ours.is_unique());
                }
                pair = rewrite(pair, noise(step.view, len));
            }
        }
        views.push(pair);
        views.extend(made.map(join));

        assert!(views.iter().all(|pair| pair.ours[..] == pair.theirs[..]));
        assert!(converted.iter().all(|(ours, theirs)| ours == theirs));
    }
}

/// Overwrites a sole owner's whole capacity, which would show in any view that it overlooked.
fn rewrite(pair: Pair, contents: &'static [u8]) -> Pair {
    let unique = pair.ours.is_unique();
    let thawed = pair.ours.try_into_mut();
    assert_eq!(thawed.is_ok(), unique);
    match thawed {
        Ok(mut buf) => {
            assert!(buf == pair.theirs);
            buf.resize(buf.capacity(), 0xee);
            buf.clear();
            buf.extend_from_slice(contents);
            Pair {
                ours: buf.share(),
                theirs: Bytes::from(contents),
            }
        }
        Err(ours) => Pair { ours, ..pair },
    }
}
