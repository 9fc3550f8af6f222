//! The built-in decoders beside tokio-util's, on any bytes, cut anywhere.

#![no_main]

#[path = "../../codec/comparison.rs"]
mod comparison;
#[path = "../../codec/support.rs"]
#[allow(dead_code)]
mod support;

use comparison::{assert_same_decoding, Layout};
use libfuzzer_sys::arbitrary::{Result, Unstructured};
use pooled_bytes::codec as ours;
use support::{data, pattern, Event};
use tokio_util::codec as theirs;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    compare(&mut Unstructured::new(input)).expect("input that has run out reads as zeros");
});

fn compare(input: &mut Unstructured<'_>) -> Result<()> {
    // tokio-util reserves a whole frame from its header, so the maximum must fit in memory.
    let max = *input.choose(&[1 << 16, 0, 1, 7, 255, 5000])?;
    let max_line = if input.arbitrary()? { usize::MAX } else { max };
    match input.int_in_range(0..=3)? {
        0 => assert_same_decoding(
            max_line,
            script(input, usize::MAX)?,
            ours::LinesCodec::new_with_max_length(max_line),
            theirs::LinesCodec::new_with_max_length(max_line),
        ),
        1 => {
            let set: [u8; 5] = input.arbitrary()?;
            let set = &set[..input.int_in_range(0..=set.len())?];
            assert_same_decoding(
                (set, max_line),
                script(input, usize::MAX)?,
                ours::AnyDelimiterCodec::new_with_max_length(set.into(), vec![], max_line),
                theirs::AnyDelimiterCodec::new_with_max_length(set.into(), vec![], max_line),
            );
        }
        2 => {
            let layout = Layout {
                offset: input.int_in_range(0..=9)?,
                width: input.int_in_range(1..=8)?,
                little_endian: input.arbitrary()?,
                adjustment: input.arbitrary::<i8>()?.into(),
                skip: input.arbitrary::<Option<u8>>()?.map(usize::from),
                max,
            };
            let (our_codec, their_codec) = layout.codecs();
            assert_same_decoding(&layout, script(input, usize::MAX)?, our_codec, their_codec);
        }
        // Its frames are the reads, and only short pieces are read whole by both.
        _ => assert_same_decoding(
            "raw",
            script(input, 256)?,
            ours::BytesCodec::new(),
            theirs::BytesCodec::new(),
        ),
    }
    Ok(())
}

/// A peer that sends up to `most` bytes, with stalls, ends of stream and failures among them.
fn script(input: &mut Unstructured<'_>, mut most: usize) -> Result<Vec<Event>> {
    let mut script = Vec::new();
    while !input.is_empty() && most > 0 && script.len() < 32 {
        let event = match input.arbitrary::<u8>()? {
            0 => Event::Stall,
            1 => Event::Eof,
            2 => Event::Reset,
            // Enough to outgrow a read buffer, from a short input.
            3 => data(pattern(input.int_in_range(1..=most.min(20_000))?)),
            _ if input.is_empty() => break,
            len => data(input.bytes(usize::from(len - 3).min(input.len()).min(most))?),
        };
        if let Event::Data(bytes) = &event {
            most -= bytes.len();
        }
        script.push(event);
    }
    script.extend([Event::Eof, Event::Eof, Event::Eof]);
    Ok(script)
}
