//! The optional thread that ends epochs while no other thread calls the pool.

use std::io;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::{self, JoinHandle};

use crate::cache::Store;
use crate::sync::{self, Arc};

/// Stops and joins its thread when dropped.
pub(super) struct Trimmer {
    stop: mpsc::Sender<()>,
    thread: Option<JoinHandle<()>>,
}

impl Trimmer {
    pub(super) fn spawn(store: Arc<Store>) -> io::Result<Self> {
        let (stop, stopped) = mpsc::channel();
        let run = move || loop {
            let wait = store.advance_epoch(sync::now()).saturating_sub(sync::now());
            if stopped.recv_timeout(wait) != Err(RecvTimeoutError::Timeout) {
                break;
            }
        };
        let builder = thread::Builder::new().name("pooled-trim".into());
        let thread = Some(builder.spawn(run)?);
        Ok(Self { stop, thread })
    }
}

impl Drop for Trimmer {
    fn drop(&mut self) {
        // Either fails only if the thread has panicked, which it has reported itself.
        let _ = self.stop.send(());
        let _ = self.thread.take().map(JoinHandle::join);
    }
}
