//! Code as a tokio-util user writes it. `main.rs` builds and runs it on both stacks.

use std::error::Error;
use std::fmt::Debug;
use std::hash::Hash;
use std::io;
use std::marker::PhantomPinned;
use std::pin::Pin;

use bytes::{BufMut, Bytes};
use futures_util::{stream, FutureExt, SinkExt, Stream, StreamExt};

use super::codec::length_delimited::Builder;
use super::codec::{
    AnyDelimiterCodec, AnyDelimiterCodecError, BytesCodec, Decoder, Encoder, Framed, FramedParts,
    FramedRead, FramedWrite, LengthDelimitedCodec, LengthDelimitedCodecError, LinesCodec,
    LinesCodecError,
};
use super::BytesMut;
use crate::support::{data, describe, framed, now, pattern, poll, ready, Event, Peer};

fn polls<T: Debug, E: Debug>(
    stream: &mut (impl Stream<Item = Result<T, E>> + Unpin),
    count: usize,
) -> String {
    let seen: Vec<_> = (0..count).map(|_| describe(poll(stream))).collect();
    seen.join(" ")
}

fn lines(script: impl IntoIterator<Item = Event>) -> Framed<Peer, LinesCodec> {
    LinesCodec::new().framed(Peer::new(script))
}

#[test]
fn lines_end_in_lf_crlf_or_nothing() {
    let mut stream = lines([data("a\r"), data("\n\nb\nlast"), Event::Eof]);
    assert_eq!(polls(&mut stream, 5), r#""a" "" "b" "last" end"#);
}

#[test]
fn a_stream_resumes_after_its_end_and_after_an_error() {
    let script = [
        data("a"),
        Event::Eof,
        Event::Eof,
        data("b"),
        Event::Reset,
        data("c\n"),
    ];
    assert_eq!(
        polls(&mut lines(script), 7),
        r#""a" end end error Io(Kind(ConnectionReset)) end "bc" pending"#
    );
}

/// Yields two frames from nothing after each read, and one at each end of stream.
#[derive(Default)]
struct Chatty {
    owed: usize,
    said_goodbye: bool,
}

impl Decoder for Chatty {
    type Item = &'static str;
    type Error = io::Error;

    fn decode(&mut self, src: &mut BytesMut) -> io::Result<Option<&'static str>> {
        if !std::mem::take(src).is_empty() {
            *self = Self {
                owed: 2,
                said_goodbye: false,
            };
        }
        let frame = (self.owed > 0).then_some("more");
        self.owed = self.owed.saturating_sub(1);
        Ok(frame)
    }

    fn decode_eof(&mut self, _: &mut BytesMut) -> io::Result<Option<&'static str>> {
        self.said_goodbye = !self.said_goodbye;
        Ok(self.said_goodbye.then_some("bye"))
    }
}

#[test]
fn a_decoder_may_yield_frames_from_an_empty_buffer() {
    let script = [data("x"), Event::Eof, Event::Eof, data("y"), Event::Eof];
    assert_eq!(
        polls(
            &mut FramedRead::new(Peer::new(script), Chatty::default()),
            9
        ),
        r#""more" "more" "bye" end end "more" "more" "bye" end"#
    );
}

#[test]
fn a_dropped_next_loses_nothing() {
    let mut stream = lines([data("ha"), Event::Stall, data("lf\n")]);
    assert!(stream.next().now_or_never().is_none());
    assert_eq!(stream.read_buffer(), "ha");
    assert_eq!(ready(&mut stream), "half");
}

#[test]
fn a_dropped_send_never_tears_a_frame() {
    let mut sink = lines([]);
    sink.get_mut().window = Some(3);
    assert!(sink.send("first").now_or_never().is_none());
    assert_eq!(sink.write_buffer(), "st\n");
    sink.get_mut().window = None;
    now(sink.send("second")).unwrap();
    assert_eq!(sink.get_ref().written, b"first\nsecond\n");
}

#[test]
fn a_sink_takes_items_up_to_its_boundary_and_then_flushes_them_all() {
    let mut sink = FramedWrite::new(Peer::default(), LinesCodec::new());
    assert_eq!(sink.backpressure_boundary(), 8192);
    sink.set_backpressure_boundary(8);
    sink.get_mut().window = Some(5);
    now(sink.feed("one")).unwrap();
    now(sink.feed("two")).unwrap();
    assert_eq!(sink.get_ref().written, b"");
    assert!(sink.feed("lost").now_or_never().is_none());
    assert_eq!((sink.write_buffer().len(), sink.get_ref().flushes), (3, 0));

    sink.get_mut().window = None;
    sink.write_buffer_mut().put_slice(b"raw");
    now(SinkExt::<&str>::close(&mut sink)).unwrap();
    let peer = sink.into_inner();
    assert_eq!(peer.written, b"one\ntwo\nraw");
    assert_eq!((peer.flushes, peer.shut_down), (1, true));
}

#[test]
fn a_capacity_sets_the_first_read_and_the_boundary() {
    let mut both = Framed::with_capacity(Peer::default(), BytesCodec::new(), 100_000);
    assert!(poll(&mut both).is_pending());
    assert_eq!(both.get_ref().offers, [100_000]);
    assert_eq!(both.backpressure_boundary(), 100_000);
    let sink = FramedWrite::with_capacity((), (), 77);
    assert_eq!(sink.backpressure_boundary(), 77);
    let mut unsized_reads = FramedRead::with_capacity(&b"a\n"[..], LinesCodec::new(), 0);
    assert_eq!(ready(&mut unsized_reads), "a");
}

#[test]
fn a_transport_that_takes_nothing_is_an_error() {
    let mut room = [0; 2];
    let mut sink = FramedWrite::new(io::Cursor::new(&mut room[..]), BytesCodec::new());
    let error = now(sink.send(BytesMut::from("abc"))).unwrap_err();
    assert_eq!(error.kind(), io::ErrorKind::WriteZero);
    assert_eq!(error.to_string(), "failed to write frame to transport");
}

#[test]
fn parts_carry_buffered_bytes_to_another_codec() {
    let mut before = lines([data([b"upgrade\n", &framed(5)[..]].concat())]);
    assert_eq!(ready(&mut before), "upgrade");
    now(before.feed("ok")).unwrap();
    let FramedParts {
        io,
        read_buf,
        write_buf,
        ..
    } = before.into_parts();

    let mut parts = FramedParts::new::<Bytes>(io, LengthDelimitedCodec::new());
    (parts.read_buf, parts.write_buf) = (read_buf, write_buf);
    let mut after = Framed::from_parts(parts);
    assert_eq!(ready(&mut after), pattern(5));
    now(after.send(&b"!"[..])).unwrap();
    assert_eq!(after.get_ref().written, b"ok\n\0\0\0\x01!");
}

#[test]
fn a_mapped_codec_keeps_buffered_bytes() {
    let mut both = lines([data("a\nb,")]);
    assert_eq!(ready(&mut both), "a");
    assert_eq!(
        ready(&mut both.map_codec(|_| AnyDelimiterCodec::default())),
        "b"
    );

    let mut reading = FramedRead::new(&b"a\nb,c"[..], LinesCodec::new());
    assert_eq!(ready(&mut reading), "a");
    let mut reading = reading.map_decoder(|_| AnyDelimiterCodec::default());
    assert_eq!(ready(&mut reading), "b");
    assert_eq!(reading.into_parts().read_buf, "c");

    let mut writing = FramedWrite::new(Vec::new(), LinesCodec::new());
    now(writing.feed("a")).unwrap();
    let mut writing = writing.map_encoder(|_| AnyDelimiterCodec::default());
    now(writing.feed("b")).unwrap();
    assert_eq!(writing.into_parts().write_buf, "a\nb,");
}

#[test]
fn bytes_put_in_the_read_buffer_come_before_the_next_read() {
    let mut stream = lines([data("read\n")]);
    stream.read_buffer_mut().put_slice(b"peeked, ");
    assert_eq!(ready(&mut stream), "peeked, read");
}

#[test]
fn each_half_passes_the_other_half_through() {
    let mut sink_inside = FramedRead::new(FramedWrite::new(Vec::new(), LinesCodec::new()), ());
    now(sink_inside.send("through")).unwrap();
    assert_eq!(sink_inside.into_inner().into_inner(), b"through\n");
    let stream_inside = FramedWrite::new(stream::iter([1, 2]), ());
    assert_eq!(now(stream_inside.collect::<Vec<_>>()), [1, 2]);
}

#[test]
fn accessors_reach_the_transport_and_the_codec() {
    let mut both = Framed::new(1, 10);
    *Pin::new(&mut both).get_pin_mut() += 1;
    *Pin::new(&mut both).codec_pin_mut() += 1;
    *both.codec_mut() += 1;
    assert_eq!((both.get_ref(), both.codec()), (&2, &12));
    assert_eq!(format!("{both:?}"), "Framed { io: 2, codec: 12 }");

    let (mut reading, mut writing) = (FramedRead::new((), 1), FramedWrite::new((), 2));
    std::mem::swap(reading.decoder_mut(), writing.encoder_mut());
    *Pin::new(&mut reading).decoder_pin_mut() *= 10;
    *Pin::new(&mut writing).encoder_pin_mut() *= 10;
    assert_eq!((reading.decoder(), writing.encoder()), (&20, &10));
}

const _: fn() = || {
    fn portable<T: Send + Sync + Unpin>() {}
    fn value<T: Clone + Debug + Default + Ord + Hash>() {}
    fn error<T: Error + Send + Sync + 'static>() {}
    fn copy<T: Copy + Debug + Default>() {}
    portable::<(
        Framed<Peer, PhantomPinned>,
        FramedParts<Peer, LengthDelimitedCodec>,
    )>();
    portable::<(
        FramedRead<Peer, PhantomPinned>,
        FramedWrite<Peer, PhantomPinned>,
    )>();
    value::<(BytesCodec, LinesCodec, AnyDelimiterCodec)>();
    copy::<(BytesCodec, Builder)>();
    error::<LinesCodecError>();
    error::<AnyDelimiterCodecError>();
    let _: Box<dyn Decoder<Item = String, Error = LinesCodecError>> = Box::new(LinesCodec::new());
    let _: Box<dyn Encoder<Bytes, Error = io::Error>> = Box::new(BytesCodec::new());
};

#[test]
fn errors_have_their_names_and_messages() {
    let mut short_lines = LinesCodec::new_with_max_length(2);
    match short_lines.decode(&mut BytesMut::from("abc")).unwrap_err() {
        LinesCodecError::Io(error) => panic!("{error}"),
        error @ LinesCodecError::MaxLineLengthExceeded => {
            assert_eq!(error.to_string(), "max line length exceeded");
        }
    }
    let error = LinesCodec::new().decode(&mut BytesMut::from(&b"\xff\n"[..]));
    assert_eq!(
        error.unwrap_err().to_string(),
        "Unable to decode input as UTF8"
    );
    let error = AnyDelimiterCodecError::MaxChunkLengthExceeded;
    assert_eq!(error.to_string(), "max chunk length exceeded");
}

#[test]
fn a_length_over_the_maximum_is_refused_from_its_header_alone() {
    let header = Peer::new([data(((8 << 20) + 1u32).to_be_bytes())]);
    let error = now(Builder::new().new_read(header).next())
        .unwrap()
        .unwrap_err();
    assert_eq!(error.kind(), io::ErrorKind::InvalidData);
    assert_eq!(error.to_string(), "frame size too big");
    assert!(error.get_ref().unwrap().is::<LengthDelimitedCodecError>());
}

#[test]
fn a_new_maximum_spares_the_frame_in_progress() {
    let wire = [framed(9), framed(9)].concat();
    let script = [data(&wire[..6]), Event::Stall, data(&wire[6..])];
    let mut stream = LengthDelimitedCodec::builder().new_framed(Peer::new(script));
    assert!(poll(&mut stream).is_pending());
    stream.codec_mut().set_max_frame_length(8);
    assert_eq!(ready(&mut stream), pattern(9));
    assert!(now(stream.next()).unwrap().is_err());
}

#[test]
fn the_builder_sets_width_and_byte_order() {
    let header = |builder: &Builder| {
        let mut sink = builder.new_write(Vec::new());
        now(sink.send(Bytes::from_static(b"x"))).unwrap();
        sink.into_inner().strip_suffix(b"x").unwrap().to_vec()
    };
    let mut builder = Builder::default();
    assert_eq!(
        header(builder.length_field_type::<u16>().little_endian()),
        [1, 0]
    );
    assert_eq!(
        header(builder.big_endian().length_field_length(3)),
        [0, 0, 1]
    );
    assert_eq!(
        header(builder.native_endian().length_field_type::<usize>()),
        1usize.to_ne_bytes()
    );
    for width in [0, 9] {
        assert!(std::panic::catch_unwind(|| *Builder::new().length_field_length(width)).is_err());
    }
}

#[test]
fn a_mapped_codec_decodes_what_is_buffered_before_it_reads() {
    let mut lines = Framed::new(Peer::new([data("no newline")]), LinesCodec::new());
    assert!(poll(&mut lines).is_pending());
    lines.set_backpressure_boundary(1);
    let mut raw = lines.map_codec(|_| BytesCodec::new());
    assert_eq!(ready(&mut raw), "no newline");
    assert_eq!(raw.backpressure_boundary(), 8192);
}

#[test]
fn a_mapped_codec_takes_over_after_an_error() {
    let short = LinesCodec::new_with_max_length(2);
    let mut lines = Framed::new(Peer::new([data("long\n")]), short);
    assert!(matches!(
        poll(&mut lines),
        std::task::Poll::Ready(Some(Err(_)))
    ));
    assert_eq!(ready(&mut lines.map_codec(|_| LinesCodec::new())), "long");
}

#[test]
fn streams_cross_threads_and_unwinding() {
    fn passes<T: Send + Sync + Unpin + std::panic::UnwindSafe + std::panic::RefUnwindSafe>() {}
    passes::<Framed<Vec<u8>, LinesCodec>>();
    passes::<FramedRead<Vec<u8>, LengthDelimitedCodec>>();
    passes::<FramedWrite<Vec<u8>, BytesCodec>>();
    passes::<FramedParts<Vec<u8>, AnyDelimiterCodec>>();
}
