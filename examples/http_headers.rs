//! Parses an HTTP request with httparse and keeps its parts without copying them. No tokio is
//! needed.
//!
//! ```text
//! cargo run --example http_headers [FILE]
//! ```

use std::error::Error;
use std::fs::File;
use std::io::Read;

use pooled_bytes::{PooledByteBuf, PooledBytes};

const SAMPLE: &[u8] = b"GET /index.html HTTP/1.1\r\nHost: localhost\r\nAccept: text/html\r\n\r\n";
const MAX_HEAD: usize = 64 * 1024;

/// Views into the block that the request was read into. They can outlive the parser and change
/// threads.
pub struct Head {
    /// The request's target.
    pub path: PooledBytes,
    /// Names and values, in order.
    pub headers: Vec<(PooledBytes, PooledBytes)>,
}

/// Reads up to the end of a request's headers.
pub fn read_head(input: &mut impl Read) -> Result<Head, Box<dyn Error>> {
    let mut buf = PooledByteBuf::new();
    loop {
        if buf.len() >= MAX_HEAD || buf.read_from(input, 4096)? == 0 {
            return Err(format!("no end of headers in {} bytes", buf.len()).into());
        }
        let received = buf.share();
        let mut slots = [httparse::EMPTY_HEADER; 64];
        let mut request = httparse::Request::new(&mut slots);
        if request.parse(&received)?.is_complete() {
            let view = |part: &[u8]| received.slice_ref(part);
            let headers = request.headers.iter();
            return Ok(Head {
                path: view(request.path.unwrap_or_default().as_bytes()),
                headers: headers
                    .map(|header| (view(header.name.as_bytes()), view(header.value)))
                    .collect(),
            });
        }
        buf = received.try_into_mut().expect("no view was made");
    }
}

fn main() -> Result<(), Box<dyn Error>> {
    let head = match std::env::args().nth(1) {
        Some(path) => {
            read_head(&mut File::open(&path).map_err(|error| format!("{path}: {error}"))?)?
        }
        None => read_head(&mut { SAMPLE })?,
    };
    println!("path {}", head.path.escape_ascii());
    for (name, value) in &head.headers {
        println!("{} = {}", name.escape_ascii(), value.escape_ascii());
    }
    Ok(())
}
