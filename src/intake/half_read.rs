//! A half-read frame while its stream waits, in a pool with a limit.
//!
//! The buffer lies where the pool can reach it. A stream that is to fail is woken to drop it, but
//! its task may be stuck in a write to the same silent peer, and never look. The pool then
//! moves the bytes outside its limit.

use std::mem;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use super::wait::outside_any_limit;
use crate::limit::{Holding, Revocable};
use crate::{sync, PooledByteBuf};

#[derive(Debug)]
struct Slot(Mutex<PooledByteBuf>);

impl Slot {
    fn take(&self) -> PooledByteBuf {
        mem::take(&mut sync::lock(&self.0))
    }
}

impl Revocable for Slot {
    fn revoke(&self) {
        let mut frame = sync::lock(&self.0);
        if frame.is_empty() {
            return;
        }
        // The program may yet take the stream apart, and must then find every byte.
        let mut copy = outside_any_limit(frame.len());
        copy.extend_from_slice(&frame);
        let block = mem::replace(&mut *frame, copy);
        drop(frame);
        drop(block);
    }
}

#[derive(Debug)]
struct Deposit {
    slot: Arc<Slot>,
    /// Where the buffer goes when the user borrows it, since it must then stay put.
    borrowed: OnceLock<PooledByteBuf>,
}

/// What was known when the buffer was last deposited.
#[derive(Debug)]
struct History {
    deposit: Option<Deposit>,
    began: Duration,
    heard: Duration,
    len: usize,
}

#[derive(Debug, Default)]
pub(super) struct HalfRead {
    history: Option<Box<History>>,
    /// The bytes that have come since.
    received: usize,
}

impl HalfRead {
    #[inline]
    pub(super) fn record(&mut self, received: usize) {
        self.received = self.received.saturating_add(received);
    }

    /// Forgets the time so far: the frame is over, or has been waiting for memory and not its peer.
    #[inline]
    pub(super) fn restart(&mut self) {
        self.history = None;
    }

    /// Takes `buf`, which has a block to itself.
    pub(super) fn deposit(&mut self, buf: &mut PooledByteBuf) -> Holding {
        let (received, len) = (mem::take(&mut self.received), buf.len());
        let (began, heard) = match self.history.as_deref() {
            Some(earlier) if received == 0 && len >= earlier.len => (earlier.began, earlier.heard),
            // Nothing has been consumed, so this is still the same frame.
            Some(earlier) if len >= earlier.len.saturating_add(received) => {
                (earlier.began, sync::now())
            }
            _ => {
                let now = sync::now();
                (now, now)
            }
        };
        let bytes = buf.block_size();
        let slot = Arc::new(Slot(Mutex::new(mem::take(buf))));
        let deposit = Some(Deposit {
            slot: slot.clone(),
            borrowed: OnceLock::new(),
        });
        self.history = Some(Box::new(History {
            deposit,
            began,
            heard,
            len,
        }));
        Holding {
            bytes,
            frame: slot,
            began,
            heard,
        }
    }

    /// Puts a deposited buffer back in `buf`. It may have been moved out of the pool.
    pub(super) fn withdraw(&mut self, buf: &mut PooledByteBuf) {
        if let Some(Deposit { slot, borrowed }) =
            self.history.as_mut().and_then(|it| it.deposit.take())
        {
            *buf = borrowed.into_inner().unwrap_or_else(|| slot.take());
        }
    }

    pub(super) fn peek(&self) -> Option<&PooledByteBuf> {
        let deposit = self.history.as_ref()?.deposit.as_ref()?;
        Some(deposit.borrowed.get_or_init(|| deposit.slot.take()))
    }
}
