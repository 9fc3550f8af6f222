//! The queue of allocations that wait for a pool to have room. `docs/limit.md` states its rules.
//!
//! The thread that frees memory allocates for the waiters, in order, and then wakes them. So
//! nobody can take a waiter's turn, and one that is slow to run does not hold up the rest.
//!
//! The files, each using only those before it: `memory` (what the queue needs of a pool), `time`,
//! `line` (the waiters), `holders` (the half-read frames), `state` (the two together), `rules`
//! (what to do when the first waiter does not fit), `queue` (the lock, the timer and waking) and
//! `ticket` (one caller's side).

#![forbid(unsafe_code)]

mod holders;
mod line;
mod memory;
mod queue;
mod rules;
mod state;
mod ticket;
mod time;

pub(crate) use holders::{Holding, Revocable};
pub(crate) use line::WaiterKind;
pub(crate) use memory::{LimitedMemory, LimitedPool};
pub(crate) use queue::Waiters;
pub(crate) use ticket::{Ticket, Wanted};

#[cfg(doctest)]
#[doc = include_str!("../../docs/limit.md")]
struct Manual;
