//! The messages that wait for one subscriber.

use std::collections::VecDeque;
use std::sync::{Mutex, MutexGuard};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use futures_util::task::AtomicWaker;
use tokio::sync::Notify;

use super::resp::Message;

// Redis's defaults for `client-output-buffer-limit pubsub`.
const HARD_LIMIT: usize = 32 << 20;
const SOFT_LIMIT: usize = 8 << 20;
const SOFT_LIMIT_TIME: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Mailbox {
    backlog: Mutex<Backlog>,
    reader: AtomicWaker,
    cut_off: Notify,
}

#[derive(Default)]
struct Backlog {
    messages: VecDeque<Message>,
    bytes: usize,
    state: State,
}

#[derive(Clone, Copy, Default)]
enum State {
    #[default]
    KeepingUp,
    OverSoftLimit {
        since: Instant,
    },
    /// A message was dropped, so no later one may be sent.
    CutOff,
}

/// What a message counts for. An empty one still takes its place in the queue.
fn weight(message: &Message) -> usize {
    size_of::<Message>() + message.channel.len() + message.payload.len()
}

impl Mailbox {
    /// Queues `message`, or cuts the subscriber off if it has fallen too far behind.
    pub fn deliver(&self, message: &Message, now: Instant) {
        let mut backlog = self.lock();
        let bytes = backlog.bytes + weight(message);
        let state = match backlog.state {
            State::CutOff => return,
            _ if bytes > HARD_LIMIT => State::CutOff,
            _ if bytes <= SOFT_LIMIT => State::KeepingUp,
            State::KeepingUp => State::OverSoftLimit { since: now },
            State::OverSoftLimit { since } if now > since + SOFT_LIMIT_TIME => State::CutOff,
            state @ State::OverSoftLimit { .. } => state,
        };
        backlog.state = state;
        if let State::CutOff = state {
            backlog.messages = VecDeque::new();
            self.cut_off.notify_one();
        } else {
            backlog.messages.push_back(message.clone());
            backlog.bytes = bytes;
            self.reader.wake();
        }
    }

    pub fn poll_take(&self, cx: &mut Context<'_>) -> Poll<Message> {
        let mut backlog = self.lock();
        let Some(message) = backlog.messages.pop_front() else {
            // The room that a burst took is not kept.
            backlog.messages.shrink_to(4);
            self.reader.register(cx.waker());
            return Poll::Pending;
        };
        backlog.bytes -= weight(&message);
        if backlog.bytes <= SOFT_LIMIT {
            backlog.state = State::KeepingUp;
        }
        Poll::Ready(message)
    }

    /// Ends when the subscriber has been cut off.
    pub async fn cut_off(&self) {
        self.cut_off.notified().await;
    }

    fn lock(&self) -> MutexGuard<'_, Backlog> {
        self.backlog.lock().expect("no delivery panics")
    }
}
