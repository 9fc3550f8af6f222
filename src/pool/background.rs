//! The optional thread that ends epochs while no other thread calls the pool.

use std::io;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;

use crate::cache::Store;
use crate::sync::{self, Arc};

/// The thread ends when this is dropped. It is not joined, because a pool may be dropped in a
/// thread-local destructor, where that can deadlock on Windows.
pub(super) struct Trimmer {
    _stop: mpsc::Sender<()>,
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
        thread::Builder::new()
            .name("pooled-trim".into())
            .spawn(run)?;
        Ok(Self { _stop: stop })
    }
}
