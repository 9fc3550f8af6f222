//! The other end of a connection.

use std::cell::RefCell;
use std::io;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::clock;
use crate::dice::Dice;

/// What a peer does once it has sent its bytes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Ending {
    Close,
    Reset,
    /// It falls silent for ever.
    Vanish,
}

/// A peer sends pieces of up to `piece` bytes, with pauses of up to `pause` between them.
#[derive(Clone, Copy, Debug)]
pub struct Pace {
    pub piece: usize,
    pub pause: Duration,
}

impl Pace {
    pub const AT_ONCE: Self = Self {
        piece: usize::MAX / 2,
        pause: Duration::ZERO,
    };
}

pub struct PeerState {
    dice: Dice,
    /// Repeated, if `total` is more than its length.
    wire: Vec<u8>,
    pace: Pace,
    arrived: usize,
    next_arrival: Duration,
    pub total: usize,
    pub ending: Ending,
    /// Bytes that have been read, and how many of them by the last read.
    pub taken: usize,
    pub last_read: usize,
    /// When a read last brought bytes.
    pub last_heard: Duration,
    /// Whether the last read had to wait.
    pub is_awaited: bool,
}

/// A clone is another handle to the same peer. It discards what is written to it.
#[derive(Clone)]
pub struct Peer(pub Rc<RefCell<PeerState>>);

impl Peer {
    pub fn new(dice: &mut Dice, wire: Vec<u8>, total: usize, pace: Pace, ending: Ending) -> Self {
        Self(Rc::new(RefCell::new(PeerState {
            dice: dice.fork(),
            wire,
            pace,
            arrived: 0,
            next_arrival: Duration::ZERO,
            total,
            ending,
            taken: 0,
            last_read: 0,
            last_heard: Duration::ZERO,
            is_awaited: false,
        })))
    }
}

impl AsyncRead for Peer {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        assert!(buf.remaining() > 0, "a read with no room looks like EOF");
        let peer = &mut *self.0.borrow_mut();
        (peer.last_read, peer.is_awaited) = (0, false);
        if peer.taken == peer.total {
            peer.is_awaited = peer.ending == Ending::Vanish;
            return match peer.ending {
                Ending::Close => Poll::Ready(Ok(())),
                Ending::Reset => Poll::Ready(Err(io::ErrorKind::ConnectionReset.into())),
                Ending::Vanish => Poll::Pending,
            };
        }
        if peer.taken == peer.arrived {
            if clock::now() < peer.next_arrival {
                peer.is_awaited = true;
                clock::wake_at(peer.next_arrival, cx.waker());
                return Poll::Pending;
            }
            peer.arrived += 1 + peer.dice.below(peer.pace.piece);
            peer.next_arrival = clock::now() + peer.dice.time_up_to(peer.pace.pause);
        }
        let ready = &peer.wire[peer.taken % peer.wire.len()..];
        let len = (peer.arrived.min(peer.total) - peer.taken).min(ready.len());
        peer.last_read = len.min(buf.remaining());
        buf.put_slice(&ready[..peer.last_read]);
        peer.taken += peer.last_read;
        peer.last_heard = clock::now();
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Peer {
    fn poll_write(
        self: Pin<&mut Self>,
        _: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
