//! How much to ask of the transport at a time.

const MIN: usize = 512;
/// The first read of a framed stream, as in tokio-util.
const FRAMED_FIRST: usize = 8 * 1024;
/// The largest read of a framed stream, unless it is in the middle of a longer frame.
pub(super) const FRAMED_MAX: usize = 64 * 1024;

/// Whether `len` bytes would leave most of `room` unused.
#[inline]
pub(super) fn is_sparse(len: usize, room: usize) -> bool {
    len <= room / 5 * 2
}

/// A read size that follows the traffic, as Netty's `AdaptiveRecvByteBufAllocator` does: up at
/// once, and down only on repeated evidence.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ReadSize {
    size: usize,
    min: usize,
    max: usize,
    /// What the pool's limit allows, which may be less than `min`.
    ceiling: usize,
    last_was_small: bool,
}

impl ReadSize {
    /// Starts at `first`, and grows to `max` if that is more.
    pub(crate) fn adaptive(first: usize, max: usize) -> Self {
        let first = first.max(MIN);
        Self::between(MIN, first, max.max(first))
    }

    /// For a reader of frames.
    pub(crate) fn framed(first: usize) -> Self {
        Self::adaptive(first, FRAMED_MAX)
    }

    /// Always `capacity`. A read with no room would look like the end of the stream, so 0 is 1.
    #[cfg(any(test, feature = "io"))]
    pub(crate) fn fixed(capacity: usize) -> Self {
        let size = capacity.max(1);
        Self::between(size, size, size)
    }

    /// Starts at `size`, and follows the traffic from `min` to `max`.
    pub(crate) fn between(min: usize, size: usize, max: usize) -> Self {
        Self {
            size,
            min,
            max,
            ceiling: max,
            last_was_small: false,
        }
    }

    /// Keeps one read from taking much of a small pool.
    pub(super) fn fit_to(&mut self, limit: Option<usize>) {
        let share = limit.map_or(usize::MAX, |limit| (limit / 16).max(MIN));
        self.ceiling = self.max.min(share);
        self.size = self.size.max(self.min).min(self.ceiling);
    }

    #[inline]
    pub(super) fn get(&self) -> usize {
        self.size
    }

    /// Makes the next read no larger than `most`, as far as the minimum allows.
    #[cfg(feature = "io")]
    #[inline]
    pub(super) fn lower_to(&mut self, most: usize) {
        self.size = self.size.min(most.max(self.min));
    }

    /// The most that the user of the reader allows in one read.
    pub(super) fn max(&self) -> usize {
        self.max
    }

    /// Learns from a read that brought `received` bytes and had room for `offered`.
    #[inline]
    pub(super) fn record(&mut self, received: usize, offered: usize) {
        let filled = received == offered;
        let small = !filled && is_sparse(received, self.size);
        if filled && received >= self.size / 2 {
            self.size = self.size.saturating_mul(4).min(self.ceiling);
        } else if small && self.last_was_small {
            self.size = (self.size / 2).max(self.min).min(self.ceiling);
        }
        self.last_was_small = small && !self.last_was_small;
    }
}

impl Default for ReadSize {
    fn default() -> Self {
        Self::framed(FRAMED_FIRST)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after(mut size: ReadSize, reads: &[usize]) -> usize {
        for &available in reads {
            size.record(available.min(size.get()), size.get());
        }
        size.get()
    }

    #[test]
    fn it_rises_at_once_and_falls_on_the_second_small_read() {
        let size = ReadSize::adaptive(8192, 256 << 10);
        assert_eq!(after(size, &[usize::MAX]), 32 << 10);
        assert_eq!(after(size, &[usize::MAX; 9]), 256 << 10);
        assert_eq!(after(size, &[10, 5000, 10]), 8192);
        assert_eq!(after(size, &[10, 10]), 4096);
        assert_eq!(after(size, &[10; 99]), MIN);
    }

    #[test]
    fn steady_traffic_settles_on_a_size_that_it_mostly_fills() {
        for len in (MIN..FRAMED_MAX).step_by(97) {
            let size = after(ReadSize::default(), &[len; 30]);
            assert!(len <= size && !is_sparse(len, size), "{size} for {len}");
        }
    }

    #[test]
    fn a_fixed_size_yields_only_to_the_limit_of_its_present_pool() {
        assert_eq!(after(ReadSize::fixed(3), &[9, 9, 0, 0]), 3);
        let mut size = ReadSize::fixed(1 << 20);
        size.fit_to(Some(1 << 20));
        assert_eq!(after(size, &[1, 1, usize::MAX, 1, 1]), 64 << 10);
        size.fit_to(None);
        assert_eq!(size.get(), 1 << 20);
    }
}
