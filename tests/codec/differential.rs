//! Seeded streams through our codecs, tokio-util's, and tokio-util's inside the adapter.

#[path = "comparison.rs"]
mod comparison;

use std::fmt::Debug;

use bytes::{Bytes, BytesMut};
use futures_util::SinkExt;
use pooled_bytes::codec::{self as ours, Adapter};
use pooled_bytes::PooledByteBuf;
use tokio_util::codec as theirs;

use self::comparison::{assert_same_decoding, Layout};
use crate::support::{now, pattern, poll, ready, Dice, Event, Peer};

const SEEDS: u64 = 1000;

/// Cuts `wire`, perhaps truncates it, and puts ends of stream and failures among the pieces.
fn script(dice: &mut Dice, wire: &[u8]) -> Vec<Event> {
    let shortened = dice.below(wire.len() + 1);
    let kept = dice.pick(&[wire.len(), wire.len(), shortened]);
    let mut script = dice.cut(&wire[..kept]);
    for _ in 0..dice.pick(&[0, 0, 1, 3]) {
        let event = [Event::Eof, Event::Reset][dice.below(2)].clone();
        script.insert(dice.below(script.len() + 1), event);
    }
    script.extend([Event::Eof, Event::Eof, Event::Eof]);
    script
}

fn text(dice: &mut Dice) -> Vec<u8> {
    let mut tokens: Vec<&[u8]> = vec![
        b"a",
        b"word",
        b"\n",
        b"\r\n",
        b"\r",
        b",",
        b";",
        b"\xc3\xa9",
    ];
    if dice.below(3) == 0 {
        tokens.extend([&b"\xff"[..], b"\xc3"]);
    }
    let long = pattern(dice.below(9000));
    if dice.below(5) == 0 {
        tokens.push(&long);
    }
    (0..dice.below(60))
        .flat_map(|_| dice.pick(&tokens))
        .copied()
        .collect()
}

fn max_length(dice: &mut Dice) -> usize {
    dice.pick(&[0, 1, 4, 9, 5000, usize::MAX, usize::MAX])
}

#[test]
fn lines_decode_as_in_tokio_util() {
    for seed in 0..SEEDS {
        let dice = &mut Dice::new(seed);
        let (wire, max) = (text(dice), max_length(dice));
        assert_same_decoding(
            seed,
            script(dice, &wire),
            ours::LinesCodec::new_with_max_length(max),
            theirs::LinesCodec::new_with_max_length(max),
        );
    }
}

#[test]
fn chunks_decode_as_in_tokio_util() {
    for seed in 0..SEEDS {
        let dice = &mut Dice::new(seed);
        let (wire, max) = (text(dice), max_length(dice));
        let set = &b",\n;\r\xff"[..dice.below(6)];
        assert_same_decoding(
            seed,
            script(dice, &wire),
            ours::AnyDelimiterCodec::new_with_max_length(set.into(), vec![], max),
            theirs::AnyDelimiterCodec::new_with_max_length(set.into(), vec![], max),
        );
    }
}

#[test]
fn raw_bytes_decode_as_in_tokio_util() {
    for seed in 0..SEEDS {
        let dice = &mut Dice::new(seed);
        let wire = pattern(dice.below(256));
        let script = script(dice, &wire);
        assert_same_decoding(
            seed,
            script,
            ours::BytesCodec::new(),
            theirs::BytesCodec::new(),
        );
    }
}

impl Layout {
    fn random(dice: &mut Dice) -> Self {
        Self {
            offset: dice.pick(&[0, 0, 1, 3]),
            width: 1 + dice.below(8),
            little_endian: dice.below(2) == 0,
            adjustment: dice.pick(&[0, 0, 0, 2, 7, -1, -4, -300]),
            skip: dice.pick(&[None, None, None, Some(0), Some(2), Some(12)]),
            max: dice.pick(&[0, 10, 255, 300, 1 << 20, 1 << 20]),
        }
    }

    /// Frames in this layout, some empty and some too long, or else noise that is rich in zeros.
    fn wire(&self, dice: &mut Dice) -> Vec<u8> {
        if dice.below(4) == 0 {
            let noise = (0..dice.below(200)).map(|_| dice.pick(&[0, 0, 0, 0, 1, 5, 255]));
            return noise.collect();
        }
        let mut wire = Vec::new();
        let longest = dice.pick(&[1, 12, 12, 300, 40_000]);
        for _ in 0..dice.below(8) {
            let stated = dice.below(longest) % (1 << (8 * self.width.min(3)));
            let mut frame = pattern(self.offset);
            frame.extend(&(stated as u64).to_le_bytes()[..self.width]);
            if !self.little_endian {
                frame[self.offset..].reverse();
            }
            let end =
                self.skip.unwrap_or(frame.len()) + stated.saturating_add_signed(self.adjustment);
            frame.extend(pattern(end.saturating_sub(frame.len())));
            wire.extend(frame);
        }
        wire
    }
}

#[test]
fn length_delimited_frames_decode_as_in_tokio_util() {
    for seed in 0..3 * SEEDS {
        let dice = &mut Dice::new(seed);
        let layout = Layout::random(dice);
        let wire = layout.wire(dice);
        let script = script(dice, &wire);
        let (our_codec, their_codec) = layout.codecs();
        assert_same_decoding(seed, script, our_codec, their_codec);
    }
}

fn assert_same_encoding<I: Clone, A, B>(item: I, our_codec: &mut A, their_codec: &mut B)
where
    A: ours::Encoder<I, Error: Debug>,
    B: theirs::Encoder<I, Error: Debug>,
{
    let (mut our_wire, mut their_wire) = (PooledByteBuf::from("x"), BytesMut::from("x"));
    assert_eq!(
        format!("{:?}", our_codec.encode(item.clone(), &mut our_wire)),
        format!("{:?}", their_codec.encode(item, &mut their_wire)),
    );
    assert_eq!(our_wire[..], their_wire[..]);
}

#[test]
fn length_delimited_frames_encode_as_in_tokio_util() {
    for seed in 0..SEEDS {
        let dice = &mut Dice::new(seed);
        let mut layout = Layout::random(dice);
        layout.adjustment = dice.pick(&[layout.adjustment, 0, -isize::MAX, isize::MAX]);
        let (mut our_codec, mut their_codec) = layout.codecs();
        for max in [usize::MAX, 256, 0] {
            let maxima = (our_codec.max_frame_length(), their_codec.max_frame_length());
            assert_eq!(maxima.0, maxima.1, "{layout:?}");
            let item = Bytes::from(pattern(dice.pick(&[0, 1, 6, 10, 11, 251, 255, 256, 263])));
            assert_same_encoding(item, &mut our_codec, &mut their_codec);
            our_codec.set_max_frame_length(max);
            their_codec.set_max_frame_length(max);
        }
    }
}

#[test]
fn text_encodes_as_in_tokio_util() {
    for line in ["", "plain", "with\nnewline", "é,;\r"] {
        let mut their_lines = theirs::LinesCodec::new_with_max_length(2);
        assert_same_encoding(
            line,
            &mut ours::LinesCodec::new_with_max_length(2),
            &mut their_lines,
        );
        let mut their_chunks = theirs::AnyDelimiterCodec::default();
        assert_same_encoding(
            line,
            &mut ours::AnyDelimiterCodec::default(),
            &mut their_chunks,
        );
        assert_same_encoding(
            line,
            &mut Adapter::new(their_chunks.clone()),
            &mut their_chunks,
        );
    }
}

/// Sends `$items` with one stack and receives them with the other.
macro_rules! assert_crossing {
    ($from:ident -> $to:ident, $codec:ident, $items:expr, $dice:expr) => {
        let mut sink = $from::FramedWrite::new(Peer::default(), $from::$codec::default());
        for item in $items {
            now(sink.send(item.clone())).unwrap();
        }
        let mut script = $dice.cut(&sink.get_ref().written);
        script.retain(|event| !matches!(event, Event::Stall));
        let mut stream = $to::FramedRead::new(Peer::new(script), $to::$codec::default());
        for item in $items {
            assert!(ready(&mut stream)[..] == item[..]);
        }
        assert!(poll(&mut stream).is_pending());
    };
}

#[test]
fn frames_cross_between_the_stacks_in_both_directions() {
    for seed in 0..SEEDS / 10 {
        let dice = &mut Dice::new(seed);
        let longest = dice.pick(&[1, 20, 2000, 100_000]);
        let frames: Vec<Bytes> = (0..10)
            .map(|_| pattern(dice.below(longest)).into())
            .collect();
        let lines: Vec<_> = frames
            .iter()
            .map(|frame| String::from_utf8_lossy(frame))
            .collect();
        assert_crossing!(ours -> theirs, LengthDelimitedCodec, &frames, dice);
        assert_crossing!(theirs -> ours, LengthDelimitedCodec, &frames, dice);
        assert_crossing!(ours -> theirs, LinesCodec, &lines, dice);
        assert_crossing!(theirs -> ours, LinesCodec, &lines, dice);
    }
}
