//! The `BytesMut` that a foreign decoder sees in place of the read buffer.

use std::cell::Cell;
use std::{io, mem};

use bytes::{Buf, BytesMut};

use crate::buffer::capacity_end;
use crate::codec::formats::{append, padded_head};
use crate::PooledByteBuf;

/// An unfinished frame up to this long is copied anew at each read, so that no copy is kept.
const RECOPY_MAX: usize = 1024;
/// Room after the bytes, since a decoder may reserve its next header as it yields a frame.
const HEADROOM: usize = 64;
/// The size of the allocation that a thread's short reads share. It is that of tokio-util's read
/// buffer, so a frame that is kept pins no more than it would there.
const SHARED_SIZE: usize = 8 * 1024;
/// A longer frame is worth an allocation of its own.
const LONG_FRAME: usize = SHARED_SIZE;

thread_local! {
    /// What is left of that allocation, between two reads.
    static SHARED: Cell<Option<BytesMut>> = const { Cell::new(None) };
}

/// A copy of the start of the read buffer, usually all of it. It follows that buffer from call to
/// call, so that only new bytes are copied.
#[derive(Clone, Debug, Default)]
pub(super) struct Mirror {
    bytes: BytesMut,
    /// Where the allocation ends if it came from `SHARED`, or 0.
    shared_end: usize,
    /// Whether the decoder has been seen to take the spare capacity along with a frame.
    loses_room: bool,
    source: Fingerprint,
    /// The capacity that the decoder reserved for the unfinished frame, or 0.
    reserved: usize,
    feed: Feed,
}

/// How the read buffer looked after the last call.
#[derive(Clone, Debug, Default)]
struct Fingerprint {
    end: usize,
    len: usize,
    head: [u8; 16],
}

/// How many new bytes the decoder is shown.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
enum Feed {
    #[default]
    All,
    /// The decoder has reserved room and wants more bytes. Like a read under tokio-util, they stop
    /// where that room does, because growing it would copy the frame again.
    IntoRoom,
    /// The same decoder has yielded a frame, and may find another in what it has.
    IfRoom,
    /// The same decoder has yielded a long frame. It sees just the start of the next one, with no
    /// room after it. What it reserves then tells that frame's length, and moves few bytes.
    Header,
}

impl Mirror {
    /// Runs a decoder on the bytes of `src`, and removes from `src` what that consumes.
    #[inline]
    pub(super) fn decode<T, E: From<io::Error>>(
        &mut self,
        src: &mut PooledByteBuf,
        at_eof: bool,
        mut decode: impl FnMut(&mut BytesMut) -> Result<Option<T>, E>,
    ) -> Result<Option<T>, E> {
        loop {
            if end_of(src) != self.source.end || src.len() != self.bytes.len() {
                self.catch_up(src, at_eof);
            }
            let before = Extent::of(&self.bytes);
            let outcome = decode(&mut self.bytes);
            let left = self.bytes.len();
            match outcome {
                Ok(Some(_))
                    if self.feed == Feed::All && left > 0 && before.ends_with(&self.bytes) =>
                {
                    src.advance(before.len - left);
                    self.source = Fingerprint::of(src);
                }
                Ok(Some(_)) => {
                    self.note_frame(before.len.saturating_sub(left));
                    self.settle(src, before, left > 0 && self.feed != Feed::Header)?;
                }
                Ok(None) => {
                    let has_more = src.len() > before.len;
                    self.note_reservation(before);
                    self.settle(src, before, has_more || (left > RECOPY_MAX && !at_eof))?;
                    if has_more {
                        continue;
                    }
                }
                Err(_) => {
                    self.note_frame(0);
                    self.settle(src, before, false)?;
                }
            }
            return outcome;
        }
    }

    /// How long the decoder seems to expect the read buffer to get, or 0.
    #[inline]
    pub(super) fn expected_len(&self) -> usize {
        if self.reserved > self.source.len {
            self.reserved
        } else {
            0
        }
    }

    /// Once a read has made up the length, a removal can look like no change at all. So the stream
    /// reports edits before it reads.
    pub(super) fn note_edits(&mut self, src: &[u8]) {
        if src.len() < self.source.len {
            self.follow_edits(src);
            if self.bytes.is_empty() {
                self.release();
            }
            self.source = Fingerprint::of(src);
        }
    }

    #[inline]
    fn note_frame(&mut self, len: usize) {
        self.feed = match (mem::take(&mut self.reserved), self.feed) {
            (1.., _) if len > LONG_FRAME => Feed::Header,
            (_, Feed::All) => Feed::All,
            _ => Feed::IfRoom,
        };
    }

    #[inline]
    fn note_reservation(&mut self, before: Extent) {
        let has_reserved = Extent::of(&self.bytes).spare > before.spare;
        // A decoder that reserves a little more at each call must not make the read buffer grow by
        // as little, in quadratic time.
        if has_reserved && self.bytes.capacity() / 2 >= self.reserved {
            self.reserved = self.bytes.capacity();
        }
        if has_reserved || self.feed == Feed::IfRoom {
            self.feed = Feed::IntoRoom;
        }
    }

    /// Repeats what has happened to `src` since the last call.
    fn catch_up(&mut self, src: &[u8], at_eof: bool) {
        self.follow_edits(src);
        if src.is_empty() {
            return;
        }
        if self.bytes.is_empty() {
            self.start(src.len());
        }
        let Extent { len, spare, .. } = Extent::of(&self.bytes);
        let new = &src[len..];
        let count = match self.feed {
            _ if at_eof => new.len(),
            Feed::IntoRoom if spare > 0 => new.len().min(spare),
            Feed::IfRoom => new.len().min(spare),
            _ => new.len(),
        };
        self.bytes.extend_from_slice(&new[..count]);
    }

    /// Drops the bytes that are no longer at the start of `src`.
    #[inline]
    fn follow_edits(&mut self, src: &[u8]) {
        let Fingerprint { end, len, head } = self.source;
        if len == 0 || (src.len() >= len && padded_head(&src[..len]) == head) {
            return;
        }
        self.reserved = 0;
        if src.len() < len && end_of(src) == end {
            self.bytes.advance(self.bytes.len().min(len - src.len()));
        } else {
            self.bytes.clear();
        }
    }

    /// Gives an empty mirror room for `len` bytes and more.
    fn start(&mut self, len: usize) {
        self.shared_end = 0;
        if self.feed == Feed::Header {
            self.bytes = BytesMut::with_capacity(len.min(RECOPY_MAX));
            self.feed = Feed::IfRoom;
            return;
        }
        self.feed = match self.reserved {
            0 => Feed::All,
            _ => Feed::IntoRoom,
        };
        // The decoder may have made its reservation in a copy that was not kept.
        let size = match self.reserved {
            _ if len <= RECOPY_MAX => len,
            reserved if reserved > LONG_FRAME => reserved,
            reserved => reserved.max(len),
        };
        if size + HEADROOM > SHARED_SIZE || self.loses_room {
            self.bytes = BytesMut::with_capacity(size + HEADROOM);
            return;
        }
        let shared = SHARED.try_with(Cell::take).ok().flatten();
        self.bytes = shared.unwrap_or_default();
        if !self.bytes.try_reclaim(size + HEADROOM) {
            self.bytes = BytesMut::with_capacity(SHARED_SIZE);
        }
        self.shared_end = capacity_end(&self.bytes);
    }

    /// Makes `src` agree with what the decoder has left, and then frees the copy unless `keep`.
    #[inline]
    fn settle(&mut self, src: &mut PooledByteBuf, before: Extent, keep: bool) -> io::Result<()> {
        let mut written = Ok(());
        if self.bytes.is_empty() || (keep && before.ends_with(&self.bytes)) {
            src.advance(before.len - self.bytes.len());
        } else {
            written = self.write_back(src, before.len);
        }
        if !keep || written.is_err() {
            self.release();
        }
        self.source = Fingerprint::of(src);
        written
    }

    /// Replaces the `shown` first bytes of `src` with the mirror, which the decoder was free to
    /// rewrite.
    fn write_back(&mut self, src: &mut PooledByteBuf, mut shown: usize) -> io::Result<()> {
        if self.bytes.len() > shown {
            self.bytes.extend_from_slice(&src[shown..]);
            append(src, [&self.bytes[src.len()..]])?;
            shown = src.len();
        }
        src.advance(shown - self.bytes.len());
        src[..self.bytes.len()].copy_from_slice(&self.bytes);
        Ok(())
    }

    #[inline]
    fn release(&mut self) {
        let mut bytes = mem::take(&mut self.bytes);
        let shared_end = mem::take(&mut self.shared_end);
        if capacity_end(&bytes) == shared_end {
            bytes.clear();
            // This fails only while the thread exits.
            _ = SHARED.try_with(|slot| slot.set(Some(bytes)));
        } else if shared_end != 0 && bytes.capacity() == 0 {
            self.loses_room = true;
        }
    }
}

impl Fingerprint {
    #[inline]
    fn of(src: &[u8]) -> Self {
        Self {
            end: end_of(src),
            len: src.len(),
            head: if src.is_empty() {
                [0; 16]
            } else {
                padded_head(src)
            },
        }
    }
}

/// Where the mirror's contents lie.
#[derive(Clone, Copy)]
struct Extent {
    end: usize,
    len: usize,
    spare: usize,
}

impl Extent {
    #[inline]
    fn of(bytes: &BytesMut) -> Self {
        Self {
            end: end_of(bytes),
            len: bytes.len(),
            spare: bytes.capacity() - bytes.len(),
        }
    }

    /// Whether `bytes` is what remains of these contents when some are taken from the front.
    #[inline]
    fn ends_with(self, bytes: &[u8]) -> bool {
        end_of(bytes) == self.end && bytes.len() <= self.len
    }
}

#[inline]
fn end_of(bytes: &[u8]) -> usize {
    bytes.as_ptr_range().end.addr()
}
