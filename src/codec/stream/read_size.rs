//! How much to ask of the transport at a time.

const MIN: usize = 512;
pub(super) const MAX: usize = 64 * 1024;

/// A read size that follows the traffic, as Netty's `AdaptiveRecvByteBufAllocator` does: up at
/// once, and down only on repeated evidence.
#[derive(Debug)]
pub(super) struct ReadSize {
    size: usize,
    max: usize,
    last_was_small: bool,
}

impl ReadSize {
    pub(super) fn new(initial: usize) -> Self {
        Self {
            size: initial.max(MIN),
            max: initial.max(MAX),
            last_was_small: false,
        }
    }

    /// Keeps one read from taking much of a small pool.
    pub(super) fn fit_to(&mut self, limit: Option<usize>) {
        if let Some(limit) = limit {
            self.max = self.max.min(limit / 16).max(MIN);
            self.size = self.size.min(self.max);
        }
    }

    #[inline]
    pub(super) fn get(&self) -> usize {
        self.size
    }

    /// Learns from a read that brought `received` bytes and had room for `offered`.
    #[inline]
    pub(super) fn record(&mut self, received: usize, offered: usize) {
        let filled = received == offered;
        let small = !filled && received <= self.size / 4;
        if filled && received >= self.size / 2 {
            self.size = self.size.saturating_mul(4).min(self.max);
        } else if small && self.last_was_small {
            self.size = (self.size / 2).max(MIN);
        }
        self.last_was_small = small && !self.last_was_small;
    }
}
