//! An ordinary parser of length-prefixed frames. It is compiled twice, and the only difference is
//! the type that `BytesMut` names.

use std::io::{self, ErrorKind, Read};

use bytes::Buf;

use super::BytesMut;

const HEADER: usize = size_of::<u32>();
const READ_SIZE: usize = 64 * 1024;

/// Reads `source` to its end, and gives `deliver` the frames that each read completes.
pub fn parse(source: &mut dyn Read, deliver: &mut dyn FnMut(Vec<BytesMut>)) -> io::Result<()> {
    let mut buffer = BytesMut::new();
    while refill(&mut buffer, source)? > 0 {
        deliver(std::iter::from_fn(|| next_frame(&mut buffer)).collect());
    }
    if buffer.is_empty() {
        return Ok(());
    }
    let cause = format!("the stream ended {} bytes into a frame", buffer.len());
    Err(io::Error::new(ErrorKind::UnexpectedEof, cause))
}

fn refill(buffer: &mut BytesMut, source: &mut dyn Read) -> io::Result<usize> {
    let len = buffer.len();
    buffer.resize(len + READ_SIZE, 0);
    let read = loop {
        match source.read(&mut buffer[len..]) {
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            result => break result?,
        }
    };
    buffer.truncate(len + read);
    Ok(read)
}

fn next_frame(buffer: &mut BytesMut) -> Option<BytesMut> {
    let len = u32::from_be_bytes(*buffer.first_chunk()?) as usize;
    if buffer.len() - HEADER < len {
        return None;
    }
    buffer.advance(HEADER);
    Some(buffer.split_to(len))
}
