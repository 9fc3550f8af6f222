//! The Redis example's parser. It must not panic, must not care where its input is cut, and must
//! read each command back from its own encoding of it.

#![no_main]

#[path = "../../../examples/redis/resp.rs"]
#[allow(dead_code)]
mod resp;

use bytes::Bytes;
use pooled_bytes::codec::Decoder;
use pooled_bytes::PooledByteBuf as BytesMut;
use resp::{Reply, Resp};

type Words = Vec<Vec<u8>>;

/// The commands in `wire`, and then the error or the count of bytes that are left.
fn parse(wire: &[u8], piece_len: usize) -> (Vec<Words>, Result<usize, String>) {
    let (mut codec, mut src, mut commands) = (Resp::default(), BytesMut::new(), Vec::new());
    for piece in wire.chunks(piece_len) {
        src.extend_from_slice(piece);
        while let Some(command) = codec.decode(&mut src).transpose() {
            match command {
                Ok(command) => commands.push(command.words().map(Vec::from).collect()),
                Err(error) => return (commands, Err(error.to_string())),
            }
        }
    }
    (commands, Ok(src.len()))
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((&cut, wire)) = input.split_first() else {
        return;
    };
    let whole = parse(wire, usize::MAX);
    assert_eq!(parse(wire, usize::from(cut) + 1), whole);

    let (commands, outcome) = whole;
    if let Err(complaint) = outcome {
        // It is sent as one line of a reply.
        assert!(!complaint.contains(['\r', '\n']), "{complaint:?}");
    }
    let mut encoded = BytesMut::new();
    for words in &commands {
        let bulks = words
            .iter()
            .map(|word| Reply::Bulk(Bytes::copy_from_slice(word)));
        Reply::Array(bulks.collect())
            .write_to(&mut encoded)
            .unwrap();
    }
    assert_eq!(parse(&encoded, usize::MAX), (commands, Ok(0)));
});
