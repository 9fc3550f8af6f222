//! Whether any copy or buffered stream holds a block of a pool.
//!
//! Such a block may belong to the other direction of a waiter's own connection, whose peer reads
//! no more until it has been able to write. The two directions are often separate calls on split
//! halves that know nothing of each other, so the count is kept for the whole pool.

use std::collections::BTreeMap;
use std::mem;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Waker};

use parking_lot::Mutex;
use slab::Slab;

use crate::cache::PoolKey;
use crate::Pool;

/// An entry for each pool that has a limit and a stream.
static COUNTS: Mutex<BTreeMap<PoolKey, Weak<Count>>> = Mutex::new(BTreeMap::new());

#[derive(Debug)]
struct Count {
    pool: PoolKey,
    /// Relaxed is enough. A watcher reads this under the lock that whoever raises it from 0 takes
    /// next, so either it sees the new value or its waker is seen.
    blocks: AtomicUsize,
    watchers: Mutex<Watchers>,
}

#[derive(Debug, Default)]
struct Watchers {
    /// How many times all of them have been woken and removed.
    round: u64,
    wakers: Slab<Waker>,
}

impl Drop for Count {
    fn drop(&mut self) {
        let mut counts = COUNTS.lock();
        // Another stream may have put a new count in its place already.
        if (counts.get(&self.pool)).is_some_and(|count| count.strong_count() == 0) {
            counts.remove(&self.pool);
        }
    }
}

/// Counts one block for as long as it lives.
#[derive(Debug)]
pub(crate) struct StreamBlock(Arc<Count>);

impl StreamBlock {
    fn new(count: &Arc<Count>) -> Self {
        let block = Self(count.clone());
        if count.blocks.fetch_add(1, Ordering::Relaxed) == 0 {
            let mut watchers = count.watchers.lock();
            watchers.round += 1;
            let wakers = mem::take(&mut watchers.wakers);
            drop(watchers);
            wakers.into_iter().for_each(|(_, waker)| waker.wake());
        }
        block
    }
}

impl Drop for StreamBlock {
    fn drop(&mut self) {
        self.0.blocks.fetch_sub(1, Ordering::Relaxed);
    }
}

/// One stream's access to its pool's count. It does nothing for a pool without a limit.
#[derive(Debug)]
pub(crate) struct StreamBlocks {
    count: Option<Arc<Count>>,
    /// The round in which this stream began to watch, and the place of its waker.
    watching: Option<(u64, usize)>,
}

impl StreamBlocks {
    pub(crate) fn of(pool: &Pool) -> Self {
        let shared_count = |_limit| {
            let mut counts = COUNTS.lock();
            let entry = counts.entry(pool.key()).or_default();
            entry.upgrade().unwrap_or_else(|| {
                let count = Arc::new(Count {
                    pool: pool.key(),
                    blocks: AtomicUsize::new(0),
                    watchers: Mutex::default(),
                });
                *entry = Arc::downgrade(&count);
                count
            })
        };
        Self {
            count: pool.memory_limit().map(shared_count),
            watching: None,
        }
    }

    /// To be kept beside a block that has bytes in it.
    #[inline]
    pub(crate) fn count_one(&self) -> Option<StreamBlock> {
        self.count.as_ref().map(StreamBlock::new)
    }

    /// Ready if a stream holds a block, or has held one since this returned `Pending`.
    pub(super) fn poll_any(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let Some(count) = &self.count else {
            return Poll::Pending;
        };
        // Wakers are cloned and dropped outside the lock, because that runs foreign code.
        let mut waker = cx.waker().clone();
        let mut watchers = count.watchers.lock();
        match self.watching {
            _ if count.blocks.load(Ordering::Relaxed) > 0 => return Poll::Ready(()),
            Some((round, _)) if round != watchers.round => return Poll::Ready(()),
            Some((_, place)) => mem::swap(&mut watchers.wakers[place], &mut waker),
            None => self.watching = Some((watchers.round, watchers.wakers.insert(waker))),
        }
        Poll::Pending
    }

    pub(super) fn stop_watching(&mut self) {
        if let Some(((round, place), count)) = self.watching.take().zip(self.count.as_ref()) {
            let mut watchers = count.watchers.lock();
            let waker = (round == watchers.round).then(|| watchers.wakers.remove(place));
            drop(watchers);
            drop(waker);
        }
    }
}

impl Drop for StreamBlocks {
    fn drop(&mut self) {
        self.stop_watching();
    }
}
