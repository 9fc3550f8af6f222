//! When to read, when to decode, and what follows an error or the end of the stream.

use std::pin::Pin;
use std::task::{ready, Context, Poll};

use tokio::io::AsyncRead;

use crate::codec::traits::CrateOnly;
use crate::codec::Decoder;
use crate::intake::{FillError, Inbox, ReadSize};
use crate::{AllocError, Pool, PooledByteBuf};

/// The reading half of a framed stream.
#[derive(Debug)]
pub(super) struct Reader {
    pub(super) inbox: Inbox,
    next: Step,
    /// Whether the last read brought nothing.
    at_eof: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Step {
    Decode,
    Read,
    /// An error was yielded. Yield `None` once, and read on if polled again.
    Pause,
    /// Part of a frame was dropped for lack of memory, so nothing after it can be decoded.
    Closed,
}

impl Step {
    fn first(buffered: &[u8]) -> Self {
        if buffered.is_empty() {
            Self::Read
        } else {
            Self::Decode
        }
    }
}

impl Reader {
    pub(super) fn new(pool: Pool, buf: PooledByteBuf, read_size: usize) -> Self {
        let next = Step::first(&buf);
        let mut inbox = Inbox::new(pool, ReadSize::framed(read_size));
        if !buf.is_empty() {
            inbox.buf = buf;
        }
        Self {
            inbox,
            next,
            at_eof: false,
        }
    }

    /// All that has been read and not decoded, or else why that is gone.
    pub(super) fn take_bytes(&mut self) -> (PooledByteBuf, Option<AllocError>) {
        (std::mem::take(self.inbox.expose()), self.inbox.failure())
    }

    /// Makes `error` the next item, and the last.
    pub(super) fn fail(&mut self, error: AllocError) {
        self.inbox.fail(error);
        self.next = Step::Read;
    }

    /// Lets a new decoder see what is buffered, whatever the last one made of it.
    pub(super) fn restart(&mut self) {
        if self.next != Step::Closed {
            self.next = Step::first(self.inbox.expose());
            self.at_eof = false;
        }
    }

    #[inline]
    pub(super) fn poll_next<T: AsyncRead, D: Decoder>(
        &mut self,
        cx: &mut Context<'_>,
        mut io: Pin<&mut T>,
        decoder: &mut D,
    ) -> Poll<Option<Result<D::Item, D::Error>>> {
        loop {
            if self.next != Step::Decode {
                if self.inbox.exposed {
                    self.inbox.exposed = false;
                    decoder.note_edits(self.inbox.buffered(), CrateOnly);
                }
                let awaited = self.awaited_len(decoder);
                let shares_block = !decoder.copies_frames(CrateOnly);
                match ready!(self.poll_input(cx, io.as_mut(), awaited, shares_block)) {
                    Ok(true) => {}
                    Ok(false) => return Poll::Ready(None),
                    Err(error) => return Poll::Ready(Some(Err(error.into()))),
                }
            }
            let decoded = if self.at_eof {
                decoder.decode_eof(&mut self.inbox.buf)
            } else {
                decoder.decode(&mut self.inbox.buf)
            };
            match decoded {
                Ok(Some(frame)) => {
                    self.inbox.trim();
                    return Poll::Ready(Some(Ok(frame)));
                }
                Ok(None) if self.at_eof => {
                    self.stop(cx, Step::Read);
                    return Poll::Ready(None);
                }
                Ok(None) => self.next = Step::Read,
                Err(error) => {
                    self.stop(cx, Step::Pause);
                    return Poll::Ready(Some(Err(error)));
                }
            }
        }
    }

    /// The length that the buffer must reach for the next frame, or 0 if that is unknown.
    #[inline]
    fn awaited_len<D: Decoder>(&self, decoder: &D) -> usize {
        match (
            decoder.awaited_len(CrateOnly),
            decoder.expected_len(CrateOnly),
        ) {
            (0, guess) if guess > self.inbox.buf.len() => {
                // A guess must never be the reason for a refusal.
                let most = self.inbox.pool().memory_limit().map_or(guess, |it| it / 4);
                if guess <= most {
                    guess
                } else {
                    0
                }
            }
            (known, _) => known,
        }
    }

    /// Reads once, and returns whether there is anything new to tell the decoder.
    #[inline(never)]
    fn poll_input<T: AsyncRead>(
        &mut self,
        cx: &mut Context<'_>,
        io: Pin<&mut T>,
        awaited: usize,
        frames_share_block: bool,
    ) -> Poll<std::io::Result<bool>> {
        if self.next == Step::Pause {
            self.next = Step::Read;
            return Poll::Ready(Ok(false));
        }
        if self.next == Step::Closed {
            return Poll::Ready(Ok(false));
        }
        Poll::Ready(match ready!(self.inbox.poll_fill_from(cx, io, awaited)) {
            Ok(0) if self.at_eof => {
                self.stop(cx, Step::Read);
                Ok(false)
            }
            Ok(received) => {
                if frames_share_block && received > 0 && self.inbox.buf.len() >= awaited {
                    self.inbox.fit_short_read(received);
                }
                self.at_eof = received == 0;
                self.next = Step::Decode;
                Ok(true)
            }
            Err(FillError::Transport(error)) => {
                self.stop(cx, Step::Pause);
                Err(error)
            }
            Err(FillError::Memory(error)) => {
                self.next = Step::Closed;
                Err(error.into())
            }
        })
    }

    /// The stream may now go unpolled for a long time.
    #[cold]
    fn stop(&mut self, cx: &mut Context<'_>, next: Step) {
        self.next = next;
        self.inbox.park(cx);
    }
}
