//! How much room to offer a read.

use super::read_size::{ReadSize, FRAMED_MAX};

/// Room after a frame of known length, so that the next header comes with the same read.
pub(super) const LOOKAHEAD: usize = 64;
/// Each byte received pays for this many of room ahead, and of copying to give that room back.
pub(super) const CREDIT_PER_BYTE: usize = 4;
/// How many times larger a buffer gets at each step while a long frame pours in.
const LEAP: usize = 16;
/// The first read of a frame that is likely to be long, and so to be moved once its length is known.
const HEADER_READ: usize = 2048;

/// What the traffic so far says about the next read.
///
/// Throughout, `len` is what the buffer holds, and `awaited` is the length that it must reach for
/// the next frame, or 0 if that is unknown.
#[derive(Debug)]
pub(super) struct Room {
    pub(super) read_size: ReadSize,
    /// Bytes received since the peer last paused.
    burst: usize,
    /// How full the last large block got: a guess at the next long frame of unknown length.
    last_large_len: usize,
    /// The last frame of known length that took more than any one read, and whether it ended with
    /// the last read.
    last_long_frame: usize,
    follows_long_frame: bool,
}

impl Room {
    pub(super) fn new(read_size: ReadSize) -> Self {
        Self {
            read_size,
            burst: 0,
            last_large_len: 0,
            last_long_frame: 0,
            follows_long_frame: false,
        }
    }

    /// The capacity for a read between frames.
    #[inline]
    pub(super) fn first_capacity(&self) -> usize {
        match self.follows_long_frame {
            true => self.read_size.get().min(HEADER_READ),
            false => self.read_size.get(),
        }
    }

    /// The most that the next read should bring.
    #[inline]
    pub(super) fn offer(&self, len: usize, awaited: usize) -> usize {
        let missing = awaited.saturating_add(LOOKAHEAD).saturating_sub(len);
        missing.max(self.read_size.get())
    }

    /// The capacity for the next read. Growth is geometric, and runs ahead of the bytes received
    /// only as far as a pause can undo.
    pub(super) fn capacity(&self, len: usize, awaited: usize) -> usize {
        let useful = if awaited > len {
            awaited.saturating_add(LOOKAHEAD)
        } else if len > FRAMED_MAX / 2 && self.last_large_len / 2 > len {
            self.last_large_len + FRAMED_MAX
        } else {
            len.saturating_mul(2)
        };
        let earned = if self.burst > 0 && self.burst >= len {
            // This frame has never paused, so a leap is undone once at most. Counting down from
            // the frame's length makes the last and dearest move a short one.
            let mut step = useful;
            while step / (2 * LEAP) > self.burst && step / 2 > self.last_long_frame {
                step = step.div_ceil(LEAP);
            }
            step
        } else {
            (len + len / 2).max(self.burst.saturating_mul(CREDIT_PER_BYTE))
        };
        useful.min(earned).max(self.read_size.get())
    }

    /// A move needs both blocks, so a frame that is much of the `limit` makes its last move while
    /// it is still short.
    #[inline]
    pub(super) fn within(limit: Option<usize>, capacity: usize, awaited: usize) -> usize {
        let is_tight =
            |limit: usize| awaited > limit / 3 && capacity.saturating_add(awaited) > limit / 4 * 3;
        match limit.is_some_and(is_tight) {
            true => capacity.max(awaited),
            false => capacity,
        }
    }

    /// The capacity to wait for at the limit, for `len` bytes and `new` more that have come.
    ///
    /// A frame that keeps coming waits once for all of its room. In steps, many such frames would
    /// grow side by side until none could finish.
    pub(super) fn capacity_at_limit(
        len: usize,
        new: usize,
        awaited: usize,
        has_more: bool,
    ) -> usize {
        let ample = len + new + len / 2;
        match awaited {
            0 => ample,
            _ if has_more => awaited.max(len + new),
            _ => ample.min(awaited).max(len + new),
        }
    }

    /// A read has brought `received` bytes, and the buffer to `len`.
    #[inline]
    pub(super) fn record(&mut self, received: usize, len: usize, awaited: usize) {
        self.burst = self.burst.saturating_add(received);
        self.follows_long_frame = awaited >= FRAMED_MAX && len >= awaited;
        if self.follows_long_frame {
            self.last_long_frame = awaited;
        }
    }

    #[inline]
    pub(super) fn record_large(&mut self, len: usize) {
        self.last_large_len = len;
    }

    /// The peer has paused. Returns what it sent since the last time.
    #[inline]
    pub(super) fn end_burst(&mut self) -> usize {
        std::mem::take(&mut self.burst)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FRAME: usize = 8 << 20;

    /// The capacities that a frame goes through if each read fills the buffer.
    fn steps(pauses: bool) -> Vec<usize> {
        let (mut room, mut len, mut steps) = (Room::new(ReadSize::default()), 0, Vec::new());
        while len < FRAME {
            let capacity = room.capacity(len, FRAME);
            room.record(capacity - len, capacity, FRAME);
            if pauses {
                room.end_burst();
            }
            len = capacity;
            steps.push(capacity);
        }
        steps
    }

    #[test]
    fn a_header_alone_earns_one_read() {
        let mut room = Room::new(ReadSize::default());
        room.record(4, 4, 0);
        assert_eq!(room.capacity(0, FRAME), room.read_size.get());
    }

    #[test]
    fn a_frame_that_pours_in_is_hardly_copied() {
        let steps = steps(false);
        let (last, moved) = steps.split_last().unwrap();
        assert_eq!(*last, FRAME + LOOKAHEAD);
        assert!(moved.iter().sum::<usize>() < FRAME / 10, "{steps:?}");
    }

    #[test]
    fn after_a_long_frame_the_next_is_moved_while_it_is_short() {
        let mut room = Room::new(ReadSize::default());
        room.record(FRAME, FRAME, FRAME);
        room.end_burst();
        assert_eq!(room.first_capacity(), HEADER_READ);
        room.record(HEADER_READ, HEADER_READ, 0);
        assert_eq!(room.capacity(HEADER_READ, FRAME), FRAME + LOOKAHEAD);
        assert!(room.capacity(HEADER_READ, 100 * FRAME) <= 2 * FRAME);
        assert_eq!(room.first_capacity(), room.read_size.get());
    }

    #[test]
    fn a_frame_that_pauses_grows_by_half() {
        let steps = steps(true);
        assert!(steps.windows(2).all(|it| it[1] <= it[0] + it[0] / 2));
        assert!(steps.iter().sum::<usize>() < 4 * FRAME, "{steps:?}");
    }

    #[test]
    fn a_wait_asks_for_all_that_came_and_no_more_than_the_frame_needs() {
        assert_eq!(Room::capacity_at_limit(0, 20, 0, false), 20);
        assert_eq!(Room::capacity_at_limit(1000, 20, 0, false), 1520);
        assert_eq!(Room::capacity_at_limit(1000, 20, 1100, false), 1100);
        assert_eq!(Room::capacity_at_limit(1000, 20, 1010, false), 1020);
        assert_eq!(Room::capacity_at_limit(1000, 20, 9000, true), 9000);
    }
}
