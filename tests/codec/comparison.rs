//! Decodes one script with our codec, tokio-util's, and tokio-util's inside the adapter. The fuzzer
//! runs this too.

use std::fmt::Debug;

use futures_util::Stream;
use pooled_bytes::codec::{self as ours, Adapter};
use tokio_util::codec as theirs;

use crate::support::{describe, poll, Event, Peer};

/// Polls through errors and ends of stream until the script has run out.
fn transcript<S, T: Debug, E: Debug>(mut stream: S, peer: fn(&S) -> &Peer) -> Vec<String>
where
    S: Stream<Item = Result<T, E>> + Unpin,
{
    let mut seen = Vec::new();
    // The bound is for layouts whose frames consume nothing.
    while seen.len() < 2000 && !peer(&stream).script.is_empty() {
        seen.push(describe(poll(&mut stream)));
    }
    seen
}

/// After an error a stream reads before it decodes again, so what follows depends on how much each
/// read took. Pieces that fit the smallest read make that the same for both.
pub fn assert_same_decoding<A, B>(
    case: impl Debug,
    script: Vec<Event>,
    our_codec: A,
    their_codec: B,
) where
    A: ours::Decoder<Item: Debug, Error: Debug>,
    B: theirs::Decoder<Item: Debug, Error: Debug> + Clone,
{
    let peer = Peer::new(script);
    let whole_reads = peer.unread() <= 256;
    let comparable = |mut seen: Vec<String>| {
        let first_error = seen.iter().position(|line| line.starts_with("error"));
        if let (Some(at), false) = (first_error, whole_reads) {
            seen.truncate(at + 2);
        }
        seen
    };
    let reference = theirs::FramedRead::new(peer.clone(), their_codec.clone());
    let expected = comparable(transcript(reference, |stream| stream.get_ref()));

    let native = ours::FramedRead::new(peer.clone(), our_codec);
    let native = transcript(native, |stream| stream.get_ref());
    assert_eq!(comparable(native), expected, "case {case:?}");

    let adapted = ours::FramedRead::new(peer, Adapter::new(their_codec));
    let adapted = transcript(adapted, |stream| stream.get_ref());
    assert_eq!(comparable(adapted), expected, "adapter, case {case:?}");
}

/// The settings of a length-delimited codec.
#[derive(Debug)]
pub struct Layout {
    pub offset: usize,
    pub width: usize,
    pub little_endian: bool,
    pub adjustment: isize,
    pub skip: Option<usize>,
    pub max: usize,
}

macro_rules! build {
    ($stack:ident, $layout:expr) => {{
        let mut builder = $stack::length_delimited::Builder::new();
        builder
            .length_field_offset($layout.offset)
            .length_field_length($layout.width)
            .length_adjustment($layout.adjustment)
            .max_frame_length($layout.max);
        if $layout.little_endian {
            builder.little_endian();
        }
        if let Some(skip) = $layout.skip {
            builder.num_skip(skip);
        }
        builder.new_codec()
    }};
}

impl Layout {
    pub fn codecs(&self) -> (ours::LengthDelimitedCodec, theirs::LengthDelimitedCodec) {
        (build!(ours, self), build!(theirs, self))
    }
}
