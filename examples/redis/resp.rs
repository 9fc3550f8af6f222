//! The server's side of RESP2, Redis's wire format.

use std::fmt::Write;
use std::ops::Range;
use std::{io, mem};

use bytes::{Buf, BufMut, Bytes};

use super::{BytesMut, Decoder};

const MAX_COMMAND: usize = 16 << 20;
const MAX_INLINE: usize = 64 << 10;
const MAX_WORDS: usize = 64 << 10;
/// A marker, twenty digits and CRLF.
const MAX_HEADER: usize = 23;

/// A command's name and arguments, as places in the bytes that brought them.
pub struct Command {
    raw: BytesMut,
    words: Vec<Range<usize>>,
}

impl Command {
    pub fn words(&self) -> impl ExactSizeIterator<Item = &[u8]> {
        self.words.iter().map(|word| &self.raw[word.clone()])
    }
}

pub enum Reply {
    Status(&'static str),
    Error(String),
    Count(usize),
    Bulk(Bytes),
    Nil,
    Array(Vec<Reply>),
    /// The replies to a command that has more than one.
    Several(Vec<Reply>),
    Message(Message),
}

/// What a subscriber is sent. A clone shares the bytes.
#[derive(Clone)]
pub struct Message {
    pub channel: Bytes,
    pub payload: Bytes,
}

/// Remembers how far it got, so that a command which comes in pieces is parsed once.
#[derive(Default)]
pub struct Resp {
    parsed: usize,
    words: Vec<Range<usize>>,
    word_count: Option<usize>,
}

impl Resp {
    /// Parses `*2\r\n$4\r\nECHO\r\n$2\r\nhi\r\n`, and returns whether all of it was there.
    fn parse_array(&mut self, src: &[u8]) -> io::Result<bool> {
        if self.word_count.is_none() {
            let Some((count, header_len)) = parse_header(src, b'*', MAX_WORDS)? else {
                return Ok(false);
            };
            self.word_count = Some(count);
            self.parsed = header_len;
        }
        while Some(self.words.len()) != self.word_count {
            let Some((len, header_len)) = parse_header(&src[self.parsed..], b'$', MAX_COMMAND)?
            else {
                return Ok(false);
            };
            let start = self.parsed + header_len;
            let end = start + len;
            if end > MAX_COMMAND {
                return Err(malformed(format!("command over {MAX_COMMAND} bytes")));
            }
            match src.get(end..end + 2) {
                Some(b"\r\n") => self.words.push(start..end),
                Some(_) => return Err(malformed(format!("no CRLF after {len} bytes"))),
                None => return Ok(false),
            }
            self.parsed = end + 2;
        }
        Ok(true)
    }

    /// Parses `ECHO "hi there"\r\n`, and returns whether all of it was there.
    fn parse_inline(&mut self, src: &[u8]) -> io::Result<bool> {
        let window = &src[..src.len().min(MAX_INLINE)];
        let Some(newline) = window[self.parsed..].iter().position(|&byte| byte == b'\n') else {
            self.parsed = window.len();
            if self.parsed == MAX_INLINE {
                return Err(malformed(format!("inline command over {MAX_INLINE} bytes")));
            }
            return Ok(false);
        };
        self.parsed += newline + 1;
        self.words = split_words(&src[..self.parsed])?;
        Ok(true)
    }
}

/// The number in a line such as `$12\r\n`, and the length of that line.
fn parse_header(src: &[u8], marker: u8, max: usize) -> io::Result<Option<(usize, usize)>> {
    let window = &src[..src.len().min(MAX_HEADER)];
    let line = match window.iter().position(|&byte| byte == b'\n') {
        Some(newline) => &window[..=newline],
        None if window.len() < MAX_HEADER => return Ok(None),
        None => window,
    };
    let number = line
        .strip_prefix(&[marker])
        .and_then(|rest| rest.strip_suffix(b"\r\n"))
        .and_then(|digits| std::str::from_utf8(digits).ok()?.parse().ok());
    match number {
        Some(number) if number <= max => Ok(Some((number, line.len()))),
        _ => Err(malformed(format!(
            "expected '{}' and a number up to {max}, got '{}'",
            char::from(marker),
            line.escape_ascii()
        ))),
    }
}

/// Splits a line that ends in a newline at white space outside quotes.
fn split_words(line: &[u8]) -> io::Result<Vec<Range<usize>>> {
    let mut words = Vec::new();
    let mut at = 0;
    while let Some(&first) = line.get(at) {
        if first == b'"' || first == b'\'' {
            let quoted = &line[at + 1..];
            let len = quoted
                .iter()
                .position(|&byte| byte == first || byte == b'\\');
            match len {
                Some(len) if quoted[len] == first => words.push(at + 1..at + 1 + len),
                Some(_) => return Err(malformed("escapes in quotes are not supported".into())),
                None => return Err(malformed("unbalanced quotes".into())),
            }
            at += len.unwrap_or(0) + 2;
        } else {
            let rest = line[at..].iter();
            let len = rest.take_while(|byte| !byte.is_ascii_whitespace()).count();
            words.extend((len > 0).then_some(at..at + len));
            at += len + 1;
        }
    }
    Ok(words)
}

fn malformed(why: String) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("Protocol error: {why}"))
}

impl Decoder for Resp {
    type Item = Command;
    type Error = io::Error;

    fn decode(&mut self, src: &mut BytesMut) -> io::Result<Option<Command>> {
        loop {
            let complete = match src.first() {
                Some(b'*') => self.parse_array(src)?,
                Some(_) => self.parse_inline(src)?,
                None => false,
            };
            if !complete {
                return Ok(None);
            }
            let Self { parsed, words, .. } = mem::take(self);
            if !words.is_empty() {
                let raw = src.split_to(parsed);
                return Ok(Some(Command { raw, words }));
            }
            src.advance(parsed);
        }
    }
}

/// Where replies are written.
pub trait Output {
    fn buffer(&mut self) -> &mut BytesMut;

    fn put_value(&mut self, value: Bytes);
}

impl Output for BytesMut {
    fn buffer(&mut self) -> &mut BytesMut {
        self
    }

    fn put_value(&mut self, value: Bytes) {
        // With room for the CRLF, which would otherwise double the buffer.
        self.reserve(value.len() + 2);
        self.put_slice(&value);
    }
}

impl Reply {
    pub fn write_to(self, out: &mut impl Output) -> io::Result<()> {
        let dst = out.buffer();
        match self {
            Self::Status(status) => {
                dst.put_u8(b'+');
                dst.put_slice(status.as_bytes());
                dst.put_slice(b"\r\n");
            }
            Self::Error(message) => write!(dst, "-ERR {message}\r\n").map_err(io::Error::other)?,
            Self::Count(count) => write!(dst, ":{count}\r\n").map_err(io::Error::other)?,
            Self::Bulk(value) => {
                write!(dst, "${}\r\n", value.len()).map_err(io::Error::other)?;
                out.put_value(value);
                out.buffer().put_slice(b"\r\n");
            }
            Self::Nil => dst.put_slice(b"$-1\r\n"),
            Self::Array(items) => {
                write!(dst, "*{}\r\n", items.len()).map_err(io::Error::other)?;
                Self::Several(items).write_to(out)?;
            }
            Self::Several(replies) => replies.into_iter().try_for_each(|it| it.write_to(out))?,
            Self::Message(Message { channel, payload }) => {
                dst.put_slice(b"*3\r\n$7\r\nmessage\r\n");
                Self::Bulk(channel).write_to(out)?;
                Self::Bulk(payload).write_to(out)?;
            }
        }
        Ok(())
    }
}
