//! Waiting at the pool's limit.
//!
//! A reader that is refused a block reads a little to the stack, so that one with nothing to read
//! never joins the pool's queue.
//!
//! ```text
//!            refused, and a read answered            a block, or none is needed
//! Reading ---------------------------------> Probed ---------------------------> Reading
//!    |                                          |
//!    +-------------> Failed <-------------------+   the pool gave up on a half-read frame
//! ```

use std::task::{ready, Context, Poll};
use std::{io, mem};

use bytes::BufMut;

use crate::buffer::Claim;
use crate::limit::{Holding, WaiterKind};
use crate::sync::OnceLock;
use crate::{background, AllocError, AllocErrorKind, Pool, PooledByteBuf};

/// The most that is read without a block.
const PROBE: usize = 2048;

/// An empty buffer that no limit counts, for bytes that a full pool has no room for. It is wiped
/// when freed, as that pool's own blocks may be.
pub(crate) fn outside_any_limit(capacity: usize) -> PooledByteBuf {
    static POOLS: [OnceLock<Pool>; 2] = [OnceLock::new(), OnceLock::new()];
    // The thread gives this memory back after the rush, but is not started for it.
    let has_thread = background::is_running();
    let build = || {
        let builder = Pool::builder()
            .arenas(1)
            .thread_cache(false)
            .wipe_on_free(true);
        let pool = builder.background_trim(has_thread).build();
        pool.expect("these settings are valid")
    };
    POOLS[usize::from(has_thread)]
        .get_or_init(build)
        .alloc(capacity)
}

#[derive(Debug)]
enum State {
    Reading,
    Probed(Box<Probe>),
    /// Part of a frame is gone, so nothing after it makes sense.
    Failed(Box<AllocError>),
}

/// A read that has been made and not yet reported.
#[derive(Debug)]
struct Probe {
    received: usize,
    /// Those of its bytes that are not in the buffer yet.
    aside: PooledByteBuf,
}

/// One reader's dealings with its pool's limit.
#[derive(Debug)]
pub(super) struct Wait {
    pub(super) claim: Claim,
    state: State,
}

impl Wait {
    pub(super) fn new(pool: Pool) -> Self {
        Self {
            claim: Claim::new(pool),
            state: State::Reading,
        }
    }

    pub(super) fn set_pool(&mut self, pool: Pool) {
        self.claim = Claim::new(pool);
    }

    #[inline]
    pub(super) fn is_reading(&self) -> bool {
        matches!(self.state, State::Reading)
    }

    pub(super) fn failure(&self) -> Option<AllocError> {
        match &self.state {
            State::Failed(error) => Some(AllocError::clone(error)),
            _ => None,
        }
    }

    pub(super) fn fail(&mut self, error: AllocError) {
        self.claim.leave();
        self.state = State::Failed(Box::new(error));
    }

    /// The bytes that follow the buffer's.
    #[inline]
    pub(super) fn aside(&self) -> &[u8] {
        match &self.state {
            State::Probed(probe) => &probe.aside,
            _ => &[],
        }
    }

    pub(super) fn take_aside(&mut self) -> PooledByteBuf {
        match &mut self.state {
            State::Probed(probe) => mem::take(&mut probe.aside),
            _ => PooledByteBuf::new(),
        }
    }

    /// Whether the probe was filled, so that the reader most likely has more.
    pub(super) fn has_more_to_read(&self) -> bool {
        matches!(&self.state, State::Probed(probe) if probe.received == PROBE)
    }

    /// Reads up to `most` bytes without a block.
    pub(super) fn poll_probe(
        &mut self,
        most: usize,
        read: impl FnOnce(&mut dyn BufMut) -> Poll<io::Result<()>>,
    ) -> Poll<io::Result<()>> {
        let stack = &mut [0; PROBE][..most.min(PROBE)];
        let mut room = &mut *stack;
        ready!(read(&mut room))?;
        let unused = room.len();
        let received = stack.len() - unused;
        let mut aside = outside_any_limit(received);
        aside.extend_from_slice(&stack[..received]);
        // The pool may be one that wipes what it frees.
        stack.fill(0);
        std::hint::black_box(stack);
        self.state = State::Probed(Box::new(Probe { received, aside }));
        Poll::Ready(Ok(()))
    }

    /// Waits for a block of `ample` bytes, or of as few as `least` if that many can never fit, as a
    /// stream that holds nothing.
    #[cfg(feature = "io")]
    pub(super) fn poll_block(
        &mut self,
        cx: &mut Context<'_>,
        least: usize,
        ample: usize,
    ) -> Poll<Result<PooledByteBuf, AllocError>> {
        self.poll_block_as(cx, least, ample, WaiterKind::Stream, None)
    }

    /// The same, for any stream.
    pub(super) fn poll_block_as(
        &mut self,
        cx: &mut Context<'_>,
        least: usize,
        ample: usize,
        kind: WaiterKind,
        holding: Option<Holding>,
    ) -> Poll<Result<PooledByteBuf, AllocError>> {
        // Asking for another size would give up the turn.
        let queued = self.claim.queued_size().filter(|&size| size >= least);
        let mut size = queued.unwrap_or(ample);
        loop {
            match ready!(self.claim.poll_alloc_as(cx, size, kind, holding.clone())) {
                Err(error) if error.kind() == AllocErrorKind::NeverFits && size > least => {
                    size = least + (size - least) / 2;
                }
                answer => return Poll::Ready(answer),
            }
        }
    }

    /// Leaves the queue, and returns how many bytes the probe brought.
    pub(super) fn finish(&mut self) -> usize {
        self.claim.cancel();
        match mem::replace(&mut self.state, State::Reading) {
            State::Probed(probe) => probe.received,
            _ => 0,
        }
    }
}
