//! The commands: PING, ECHO, SET, GET, DEL, SUBSCRIBE, UNSUBSCRIBE and PUBLISH.

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, Mutex, MutexGuard};
use std::task::{Context, Poll};
use std::time::Instant;

use bytes::Bytes;

use super::mailbox::Mailbox;
use super::resp::{Command, Message, Reply};

const NAMES: [&str; 8] = [
    "GET",
    "SET",
    "PUBLISH",
    "DEL",
    "PING",
    "ECHO",
    "SUBSCRIBE",
    "UNSUBSCRIBE",
];

/// What all connections share.
#[derive(Default)]
pub struct Database(Mutex<Tables>);

#[derive(Default)]
struct Tables {
    values: HashMap<Vec<u8>, Bytes>,
    /// Each channel that has subscribers, and their mailboxes by address.
    channels: HashMap<Bytes, HashMap<usize, Arc<Mailbox>>>,
}

impl Database {
    fn lock(&self) -> MutexGuard<'_, Tables> {
        self.0.lock().expect("no command panics")
    }

    /// Returns how many subscribers the channel has. They all share one copy of the payload.
    fn publish(&self, channel: &[u8], payload: &[u8]) -> usize {
        let tables = self.lock();
        let Some((channel, subscribers)) = tables.channels.get_key_value(channel) else {
            return 0;
        };
        let message = Message {
            channel: channel.clone(),
            payload: Bytes::copy_from_slice(payload),
        };
        let now = Instant::now();
        for mailbox in subscribers.values() {
            mailbox.deliver(&message, now);
        }
        subscribers.len()
    }
}

/// One connection's state. Dropping it ends its subscriptions.
pub struct Session {
    database: Arc<Database>,
    channels: BTreeSet<Bytes>,
    mailbox: Arc<Mailbox>,
}

impl Session {
    pub fn new(database: Arc<Database>) -> Self {
        Self {
            database,
            channels: BTreeSet::new(),
            mailbox: Arc::default(),
        }
    }

    pub fn mailbox(&self) -> Arc<Mailbox> {
        self.mailbox.clone()
    }

    pub fn poll_message(&self, cx: &mut Context<'_>) -> Poll<Message> {
        if self.channels.is_empty() {
            return Poll::Pending;
        }
        self.mailbox.poll_take(cx)
    }

    pub fn execute(&mut self, command: &Command) -> Reply {
        let mut words = command.words();
        let name = words.next().unwrap_or_default();
        let is_named = |known: &&str| known.as_bytes().eq_ignore_ascii_case(name);
        let Some(name) = NAMES.into_iter().find(is_named) else {
            let shown = name[..name.len().min(64)].escape_ascii();
            return Reply::Error(format!("unknown command '{shown}'"));
        };
        let subscribed = !self.channels.is_empty();
        if subscribed && !matches!(name, "SUBSCRIBE" | "UNSUBSCRIBE" | "PING") {
            return Reply::Error(format!(
                "Can't execute '{name}': a subscriber can only SUBSCRIBE, UNSUBSCRIBE and PING"
            ));
        }
        let argument_count = words.len();
        let mut argument = || words.next().unwrap_or_default();
        // A copy, because a view would keep the whole read buffer for as long as it lives.
        let copy = Bytes::copy_from_slice;
        match (name, argument_count) {
            ("PING", 0..=1) if subscribed => Reply::Array(vec![
                Reply::Bulk("pong".into()),
                Reply::Bulk(copy(argument())),
            ]),
            ("PING", 0) => Reply::Status("PONG"),
            ("PING" | "ECHO", 1) => Reply::Bulk(copy(argument())),
            ("GET", 1) => {
                let value = self.database.lock().values.get(argument()).cloned();
                value.map_or(Reply::Nil, Reply::Bulk)
            }
            ("SET", 2) => {
                let (key, value) = (argument().to_vec(), copy(argument()));
                self.database.lock().values.insert(key, value);
                Reply::Status("OK")
            }
            ("SET", 3..) => Reply::Error("SET takes no options here".into()),
            ("DEL", 1..) => {
                let values = &mut self.database.lock().values;
                Reply::Count(words.filter_map(|key| values.remove(key)).count())
            }
            ("PUBLISH", 2) => Reply::Count(self.database.publish(argument(), argument())),
            ("SUBSCRIBE", 1..) => {
                Reply::Several(words.map(|it| self.subscribe(copy(it))).collect())
            }
            ("UNSUBSCRIBE", 0) if subscribed => Reply::Several(self.unsubscribe_all()),
            ("UNSUBSCRIBE", 0) => self.confirm("unsubscribe", Reply::Nil),
            ("UNSUBSCRIBE", _) => {
                Reply::Several(words.map(|it| self.unsubscribe(copy(it))).collect())
            }
            _ => Reply::Error(format!("wrong number of arguments for '{name}' command")),
        }
    }

    fn subscribe(&mut self, channel: Bytes) -> Reply {
        self.channels.insert(channel.clone());
        let mut tables = self.database.lock();
        let subscribers = tables.channels.entry(channel.clone()).or_default();
        subscribers.insert(self.address(), self.mailbox());
        self.confirm("subscribe", Reply::Bulk(channel))
    }

    fn unsubscribe(&mut self, channel: Bytes) -> Reply {
        self.channels.remove(&channel);
        let channels = &mut self.database.lock().channels;
        if let Some(subscribers) = channels.get_mut(&channel) {
            subscribers.remove(&self.address());
            if subscribers.is_empty() {
                channels.remove(&channel);
            }
        }
        self.confirm("unsubscribe", Reply::Bulk(channel))
    }

    fn unsubscribe_all(&mut self) -> Vec<Reply> {
        let channels = self.channels.clone().into_iter();
        channels.map(|channel| self.unsubscribe(channel)).collect()
    }

    fn confirm(&self, action: &'static str, channel: Reply) -> Reply {
        let count = Reply::Count(self.channels.len());
        Reply::Array(vec![Reply::Bulk(action.into()), channel, count])
    }

    fn address(&self) -> usize {
        Arc::as_ptr(&self.mailbox).addr()
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.unsubscribe_all();
    }
}
