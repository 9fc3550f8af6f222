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

impl Count {
    fn of(pool: PoolKey) -> Arc<Self> {
        let mut counts = COUNTS.lock();
        let entry = counts.entry(pool).or_default();
        entry.upgrade().unwrap_or_else(|| {
            let count = Arc::new(Self {
                pool,
                blocks: AtomicUsize::new(0),
                watchers: Mutex::default(),
            });
            *entry = Arc::downgrade(&count);
            count
        })
    }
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

/// A pool's count. A pool without a limit has none.
#[derive(Debug)]
pub(crate) struct StreamBlocks(Option<Arc<Count>>);

impl StreamBlocks {
    pub(crate) fn of(pool: &Pool) -> Self {
        Self(pool.memory_limit().map(|_| Count::of(pool.key())))
    }

    #[inline]
    pub(super) fn has_limit(&self) -> bool {
        self.0.is_some()
    }

    /// To be kept beside a block that has bytes in it.
    #[inline]
    pub(crate) fn count_one(&self) -> Option<StreamBlock> {
        self.0.as_ref().map(StreamBlock::new)
    }

    /// Ready if a stream holds a block, or has held one since `watch` was filled in.
    pub(super) fn poll_any(&self, cx: &mut Context<'_>, watch: &mut Option<Watch>) -> Poll<()> {
        let Some(count) = &self.0 else {
            return Poll::Pending;
        };
        // Wakers are cloned and dropped outside the lock, because that runs foreign code.
        let mut waker = cx.waker().clone();
        let mut watchers = count.watchers.lock();
        match watch {
            _ if count.blocks.load(Ordering::Relaxed) > 0 => return Poll::Ready(()),
            Some(watch) if watch.round != watchers.round => return Poll::Ready(()),
            Some(watch) => mem::swap(&mut watchers.wakers[watch.place], &mut waker),
            None => {
                *watch = Some(Watch {
                    count: count.clone(),
                    round: watchers.round,
                    place: watchers.wakers.insert(waker),
                });
            }
        }
        Poll::Pending
    }
}

/// A waiter's place among the watchers, which lasts for one round.
#[derive(Debug)]
pub(super) struct Watch {
    count: Arc<Count>,
    round: u64,
    place: usize,
}

impl Drop for Watch {
    fn drop(&mut self) {
        let mut watchers = self.count.watchers.lock();
        let waker = (self.round == watchers.round).then(|| watchers.wakers.remove(self.place));
        drop(watchers);
        drop(waker);
    }
}

/// The chunks of one stream that its consumer still has.
#[derive(Clone, Debug, Default)]
pub(super) struct KeptChunks(Arc<Mutex<(usize, Option<Waker>)>>);

/// Counts one chunk for as long as it lives.
pub(super) struct KeptChunk(KeptChunks);

impl KeptChunks {
    pub(super) fn count_one(&self) -> KeptChunk {
        self.0.lock().0 += 1;
        KeptChunk(self.clone())
    }

    /// Ready if the consumer has none.
    pub(super) fn poll_none(&self, cx: &mut Context<'_>) -> Poll<()> {
        let mut waker = Some(cx.waker().clone());
        let (count, waiting) = &mut *self.0.lock();
        if *count == 0 {
            return Poll::Ready(());
        }
        mem::swap(waiting, &mut waker);
        Poll::Pending
    }
}

impl Drop for KeptChunk {
    fn drop(&mut self) {
        let mut state = self.0 .0.lock();
        state.0 -= 1;
        let waker = (state.0 == 0).then(|| state.1.take()).flatten();
        drop(state);
        waker.into_iter().for_each(Waker::wake);
    }
}
