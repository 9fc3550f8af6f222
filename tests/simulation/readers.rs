//! The ways to read frames, behind one trait.

use std::io;
use std::pin::Pin;
use std::task::{ready, Context, Poll};

use bytes::Buf;
use futures_util::StreamExt;
use pooled_bytes::codec::{Adapter, AnyDelimiterCodec, AnyDelimiterCodecError};
use pooled_bytes::codec::{Decoder, Framed, LengthDelimitedCodec};
use pooled_bytes::{Pool, PooledByteBuf, ReadBuffer};

use crate::peer::Peer;
use crate::world::Bytes;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Length,
    Delimiter,
    Adapted,
    OwnLoop,
    /// Its decoder reserves each frame, so it needs a soft limit.
    Reserving,
}

impl Kind {
    pub fn encode(self, frame: &[u8], wire: &mut Vec<u8>) {
        if self != Self::Delimiter {
            wire.extend_from_slice(&(frame.len() as u32).to_be_bytes());
        }
        wire.extend_from_slice(frame);
        if self == Self::Delimiter {
            wire.push(b'\n');
        }
    }

    /// What a frame takes on the wire besides its own bytes.
    pub fn overhead(self) -> usize {
        if self == Self::Delimiter {
            1
        } else {
            4
        }
    }

    pub fn open(self, peer: Peer, pool: &Pool) -> Box<dyn Reader> {
        let lines = || AnyDelimiterCodec::new(vec![b'\n'], vec![]);
        let foreign = tokio_util::codec::LengthDelimitedCodec::new;
        let reader: Box<dyn Reader> = match self {
            Self::Length => Box::new(Framed::new(peer, LengthDelimitedCodec::new())),
            Self::Delimiter => Box::new(Framed::new(peer, lines())),
            Self::Adapted => Box::new(Framed::new(peer, Adapter::new(foreign()))),
            Self::OwnLoop => Box::new(OwnLoop(peer, ReadBuffer::new())),
            Self::Reserving => Box::new(Framed::new(peer, Reserving)),
        };
        reader.move_to(pool)
    }
}

pub trait Reader {
    fn poll_frame(&mut self, cx: &mut Context<'_>) -> Poll<Option<io::Result<Bytes>>>;
    fn move_to(self: Box<Self>, pool: &Pool) -> Box<dyn Reader>;
    /// Takes it apart and puts it together again.
    fn rebuild(self: Box<Self>) -> Box<dyn Reader>;
    fn look(&self) -> usize;
    fn touch(&mut self);
}

trait IntoIo {
    fn into_io(self) -> io::Error;
}

impl IntoIo for io::Error {
    fn into_io(self) -> io::Error {
        self
    }
}

impl IntoIo for AnyDelimiterCodecError {
    fn into_io(self) -> io::Error {
        match self {
            Self::Io(error) => error,
            other => panic!("{other}"),
        }
    }
}

impl<D> Reader for Framed<Peer, D>
where
    D: Decoder<Item: AsRef<[u8]>, Error: IntoIo> + 'static,
{
    fn poll_frame(&mut self, cx: &mut Context<'_>) -> Poll<Option<io::Result<Bytes>>> {
        let polled = self.poll_next_unpin(cx).map_err(IntoIo::into_io);
        polled.map_ok(|frame| Box::new(frame) as Bytes)
    }

    fn move_to(self: Box<Self>, pool: &Pool) -> Box<dyn Reader> {
        Box::new(self.with_pool(pool.clone()))
    }

    fn rebuild(self: Box<Self>) -> Box<dyn Reader> {
        Box::new(Self::from_parts(self.into_parts()))
    }

    fn look(&self) -> usize {
        self.read_buffer().len()
    }

    fn touch(&mut self) {
        self.read_buffer_mut();
    }
}

/// The length of the first frame in `buf` with its header, if that has come.
fn first_len(buf: &[u8]) -> Option<usize> {
    Some(4 + u32::from_be_bytes(*buf.first_chunk()?) as usize)
}

fn take_frame(buf: &mut PooledByteBuf) -> Option<PooledByteBuf> {
    let mut frame = buf.split_to(first_len(buf).filter(|&len| len <= buf.len())?);
    frame.advance(4);
    Some(frame)
}

struct Reserving;

impl Decoder for Reserving {
    type Item = PooledByteBuf;
    type Error = io::Error;

    fn decode(&mut self, src: &mut PooledByteBuf) -> io::Result<Option<PooledByteBuf>> {
        src.reserve(first_len(src).unwrap_or(0).saturating_sub(src.len()));
        Ok(take_frame(src))
    }
}

struct OwnLoop(Peer, ReadBuffer);

impl Reader for OwnLoop {
    fn poll_frame(&mut self, cx: &mut Context<'_>) -> Poll<Option<io::Result<Bytes>>> {
        loop {
            if let Some(frame) = take_frame(self.1.buffer_mut()) {
                return Poll::Ready(Some(Ok(Box::new(frame))));
            }
            if ready!(self.1.poll_fill(cx, Pin::new(&mut self.0)))? == 0 {
                return Poll::Ready(None);
            }
        }
    }

    fn move_to(self: Box<Self>, pool: &Pool) -> Box<dyn Reader> {
        Box::new(Self(self.0, self.1.with_pool(pool.clone())))
    }

    fn rebuild(self: Box<Self>) -> Box<dyn Reader> {
        self
    }

    fn look(&self) -> usize {
        self.1.buffer().len()
    }

    fn touch(&mut self) {
        self.1.buffer_mut();
    }
}
