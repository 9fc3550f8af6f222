//! Seeded runs of several streams on a pool that is too small for them.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::task::{Poll, Wake};

use pooled_bytes::codec::{Adapter, AnyDelimiterCodec, AnyDelimiterCodecError};
use pooled_bytes::codec::{Decoder, LengthDelimitedCodec};
use pooled_bytes::{OverLimit, PoolBuilder};

use crate::limit::cause;
use crate::memory::{connect, in_use, Reserving};
use crate::support::{framed, pattern, Alarm, Dice, KIB};

/// Each stream must deliver its frames or name the cause, and must be woken to do so.
fn check<D: Decoder<Item: AsRef<[u8]>>>(
    over_limit: OverLimit,
    decoder: fn() -> D,
    encode: fn(usize) -> Vec<u8>,
    as_io: fn(D::Error) -> io::Error,
) {
    for seed in 0..150 {
        let dice = &mut Dice::new(seed);
        let limit = dice.pick(&[32 * KIB, 100 * KIB, 512 * KIB]);
        let preset = dice.pick(&[PoolBuilder::default, PoolBuilder::netty]);
        let builder = preset().memory_limit(limit).over_limit(over_limit);
        let pool = builder.build().unwrap();
        let longest = dice.pick(&[100, limit / 40, limit / 3, limit * 3 / 5, limit]);
        let count = dice.pick(&[1, 3, 10]);
        let mut tasks = Vec::new();
        for _ in 0..count {
            let lengths: VecDeque<_> = (0..12).map(|_| dice.below(longest)).collect();
            let frames: Vec<_> = lengths.iter().map(|&len| encode(len)).collect();
            let mut stream = connect(&pool, decoder(), b"");
            stream.get_mut().script = dice.cut(&frames.concat()).into();
            let alarm = Arc::new(Alarm::default());
            alarm.clone().wake();
            tasks.push((stream, lengths, alarm));
        }
        // The application keeps every frame until no stream can run.
        let mut held = Vec::new();
        for step in 0.. {
            assert!(step < 1_000_000, "seed {seed} spins");
            if tasks.is_empty() {
                break;
            }
            if !tasks.iter().any(|(_, _, alarm)| alarm.rang()) {
                assert!(!held.is_empty(), "seed {seed} hangs: {}", pool.metrics());
                held.clear();
                continue;
            }
            let turn = dice.below(tasks.len());
            let (stream, lengths, alarm) = &mut tasks[turn];
            // Odd seeds act like a `select!` loop, whose other branches run in mid-wait.
            let meddles = seed % 2 == 1 && dice.below(8) == 0;
            if meddles && dice.below(4) == 0 {
                stream.read_buffer_mut();
            }
            match (meddles || alarm.rang()).then(|| alarm.poll(stream)) {
                Some(Poll::Ready(Some(Ok(frame)))) => {
                    let expected = pattern(lengths.pop_front().unwrap());
                    assert!(frame.as_ref() == expected, "seed {seed}");
                    held.push(frame);
                    alarm.clone().wake();
                }
                Some(Poll::Ready(Some(Err(error)))) => {
                    let cause = cause(&as_io(error));
                    // Each size class in use takes a page or more, however little it holds.
                    let roomy = count * (3 * longest + 16 * KIB) <= limit;
                    assert!(!roomy, "seed {seed}: {cause:?}");
                    lengths.clear();
                }
                Some(Poll::Ready(None)) => panic!("seed {seed}: a false end of stream"),
                _ => {}
            }
            tasks.retain(|(_, lengths, _)| !lengths.is_empty());
        }
        drop(held);
        assert_eq!(in_use(&pool), 0, "seed {seed}");
    }
}

#[test]
fn frames_of_known_length_arrive_or_fail_with_a_cause() {
    check(OverLimit::Panic, LengthDelimitedCodec::new, framed, |e| e);
}

#[test]
fn frames_of_unknown_length_arrive_or_fail_with_a_cause() {
    check(
        OverLimit::Panic,
        || AnyDelimiterCodec::new(vec![b'\n'], vec![]),
        |len| [pattern(len), vec![b'\n']].concat(),
        |error| match error {
            AnyDelimiterCodecError::Io(error) => error,
            other => panic!("{other}"),
        },
    );
}

#[test]
fn frames_of_a_decoder_that_reserves_arrive_or_fail_with_a_cause() {
    check(OverLimit::Allow, Reserving::default, framed, |e| e);
}

#[test]
fn frames_of_an_adapted_decoder_arrive_or_fail_with_a_cause() {
    let adapted = || Adapter::new(tokio_util::codec::LengthDelimitedCodec::new());
    check(OverLimit::Panic, adapted, framed, |e| e);
}
