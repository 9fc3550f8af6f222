//! Pooled buffers under parsers that know nothing of tokio.

use std::io::Read;

use bytes::Bytes;
use pooled_bytes::Pool;
use prost::Message;

#[path = "../../examples/http_headers.rs"]
#[allow(dead_code)]
mod http_headers;

#[test]
fn httparse_results_become_views_into_one_block() {
    let mut input = (&b"GET /a HTTP/1.1\r\nHo"[..]).chain(&b"st: b\r\nEmpty:\r\n\r\n"[..]);
    let head = http_headers::read_head(&mut input).unwrap();
    let [(name, value), (_, empty)] = &head.headers[..] else {
        panic!("expected two headers");
    };
    assert_eq!(
        [&head.path[..], name, value, empty],
        [&b"/a"[..], b"Host", b"b", b""]
    );
    let gap = "/a HTTP/1.1\r\n".len();
    assert_eq!(name.as_ptr(), head.path.as_ptr().wrapping_add(gap));
}

#[test]
fn a_request_that_ends_early_is_an_error() {
    let error = http_headers::read_head(&mut &b"GET / HT"[..])
        .err()
        .unwrap();
    assert_eq!(error.to_string(), "no end of headers in 8 bytes");
}

#[derive(Message, PartialEq)]
struct Upload {
    #[prost(string, tag = "1")]
    name: String,
    #[prost(bytes = "bytes", tag = "2")]
    body: Bytes,
}

#[test]
fn prost_decodes_a_frozen_buffer_without_copying_its_bytes_fields() {
    let sent = Upload {
        name: "report".into(),
        body: vec![7; 5000].into(),
    };
    let pool = Pool::new();
    let mut wire = pool.alloc(sent.encoded_len());
    sent.encode(&mut wire).unwrap();
    let block = wire.as_ptr_range();

    let received = Upload::decode(wire.freeze()).unwrap();
    assert_eq!(received, sent);
    assert!(block.contains(&received.body.as_ptr()));
    drop(received);
    assert_eq!(pool.metrics().in_use_bytes(), 0);
}
