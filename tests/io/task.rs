//! Polls futures by hand, and only after a wake-up, so that a lost one fails a test.

use std::future::Future;
use std::pin::{pin, Pin};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};

#[derive(Default)]
struct Flag(AtomicBool);

impl Wake for Flag {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Ordering::SeqCst);
    }
}

pub struct Task<'a, T> {
    future: Pin<Box<dyn Future<Output = T> + 'a>>,
    woken: Arc<Flag>,
}

impl<'a, T> Task<'a, T> {
    pub fn new(future: impl Future<Output = T> + 'a) -> Self {
        Self {
            future: Box::pin(future),
            woken: Arc::new(Flag(AtomicBool::new(true))),
        }
    }

    /// Runs until the future is done or waits for something else.
    pub fn run(&mut self) -> Option<T> {
        let waker = Waker::from(self.woken.clone());
        while self.woken.0.swap(false, Ordering::SeqCst) {
            if let Poll::Ready(output) = self.future.as_mut().poll(&mut Context::from_waker(&waker))
            {
                return Some(output);
            }
        }
        None
    }
}

#[track_caller]
pub fn finish<T>(future: impl Future<Output = T>) -> T {
    Task::new(future).run().expect("it waits with no wake-up")
}

/// Runs `future` until it waits, and cancels it.
#[track_caller]
pub fn assert_waits<T>(future: impl Future<Output = T>) {
    assert!(Task::new(future).run().is_none(), "it did not wait");
}

/// Polls `future` once, and cancels it unless it is done.
pub fn poll_once<T>(future: impl Future<Output = T>) -> Poll<T> {
    let waker = Waker::from(Arc::new(Flag::default()));
    pin!(future).poll(&mut Context::from_waker(&waker))
}
