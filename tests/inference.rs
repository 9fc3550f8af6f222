//! Programs that leave an item's type to be inferred. An added `Encoder` impl can break them, so
//! this file uses nothing newer than the first release.

#![cfg(feature = "codec")]

use std::fmt::Debug;
use std::future::Future;
use std::io;

use bytes::{BufMut, Bytes};
use futures_util::{FutureExt, SinkExt, StreamExt};
use pooled_bytes::codec::{
    Adapter, AnyDelimiterCodec, Encoder, Framed, FramedWrite, LengthDelimitedCodec, LinesCodec,
};
use pooled_bytes::PooledByteBuf;
use unsigned_varint::codec::UviBytes;

#[track_caller]
fn done<E: Debug>(future: impl Future<Output = Result<(), E>>) {
    future.now_or_never().expect("no reason to wait").unwrap();
}

#[test]
fn as_ref_gives_a_length_delimited_codec_a_slice() {
    let mut sink = FramedWrite::new(Vec::new(), LengthDelimitedCodec::new());
    done(sink.send(Vec::from("a").as_ref()));
    done(sink.send(String::from("b").as_ref()));
    done(sink.send(PooledByteBuf::from("c").as_ref()));
    assert_eq!(sink.get_ref(), b"\0\0\0\x01a\0\0\0\x01b\0\0\0\x01c");
}

#[test]
fn as_ref_gives_a_text_codec_a_string() {
    let mut sink = FramedWrite::new(Vec::new(), LinesCodec::new());
    done(sink.send(Box::<str>::from("a").as_ref()));
    let mut sink = sink.map_encoder(|_| AnyDelimiterCodec::default());
    done(sink.send(Box::<str>::from("b").as_ref()));
    assert_eq!(sink.get_ref(), b"a\nb,");
}

#[test]
fn into_gives_a_codec_with_one_item_that_item() {
    struct Raw;

    impl Encoder<Bytes> for Raw {
        type Error = io::Error;

        fn encode(&mut self, item: Bytes, dst: &mut PooledByteBuf) -> io::Result<()> {
            dst.put_slice(&item);
            Ok(())
        }
    }

    let mut sink = FramedWrite::new(Vec::new(), Raw);
    done(sink.send("x".into()));
    done(sink.flush());
    let mut sink = sink.map_encoder(|_| Adapter::new(UviBytes::<Bytes>::default()));
    done(sink.send("y".into()));
    assert_eq!(sink.get_ref(), b"x\x01y");
}

#[test]
fn the_error_of_a_text_codec_is_known_before_its_item() {
    macro_rules! check {
        ($codec:ident, $wire:literal) => {
            let framed = Framed::new(io::Cursor::new(Vec::new()), $codec::default());
            let (mut sink, stream) = framed.split();
            let flushed = sink.flush().now_or_never().unwrap();
            assert_eq!(flushed.map_err(|error| error.to_string()), Ok(()));
            done(sink.send("a"));
            assert_eq!(sink.reunite(stream).unwrap().get_ref().get_ref(), $wire);
        };
    }
    check!(LinesCodec, b"a\n");
    check!(AnyDelimiterCodec, b"a,");
}

#[test]
fn generic_text_is_an_item_also_of_a_trait_object() {
    fn send<T: AsRef<str> + Copy>(text: T) -> Vec<u8> {
        let mut sink = FramedWrite::new(Vec::new(), LinesCodec::new());
        let mut chunks: Box<dyn Encoder<T, Error = _>> = Box::new(AnyDelimiterCodec::default());
        chunks.encode(text, sink.write_buffer_mut()).unwrap();
        done(sink.send(text));
        sink.into_inner()
    }
    assert_eq!(send("a"), b"a,a\n");
}
