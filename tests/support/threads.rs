//! Threads and wakers under a test's control.

use std::future::Future;
use std::panic::resume_unwind;
use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{mpsc, Arc};
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, JoinHandle};
use std::time::Instant;

use super::PATIENCE;

/// Runs `job` on a new thread, and returns once that thread's thread-locals are destroyed.
pub fn on_thread<T: Send>(job: impl FnOnce() -> T + Send) -> T {
    thread::scope(|scope| scope.spawn(job).join()).unwrap_or_else(|panic| resume_unwind(panic))
}

type Job = Box<dyn FnOnce() + Send>;

/// A thread that is parked, with its cache intact, except while it runs a job.
pub struct Worker {
    jobs: mpsc::Sender<Job>,
    thread: JoinHandle<()>,
}

impl Worker {
    pub fn spawn() -> Self {
        let (jobs, inbox) = mpsc::channel::<Job>();
        let thread = thread::spawn(move || inbox.into_iter().for_each(|job| job()));
        Self { jobs, thread }
    }

    /// Runs `job` with a clone of `shared`, which is gone again when this returns.
    pub fn run<S, T>(&self, shared: &S, job: impl FnOnce(&S) -> T + Send + 'static) -> T
    where
        S: Clone + Send + 'static,
        T: Send + 'static,
    {
        let (reply, result) = mpsc::channel();
        let shared = shared.clone();
        let job = move || {
            let value = job(&shared);
            drop(shared);
            reply.send(value).unwrap();
        };
        self.jobs.send(Box::new(job)).unwrap();
        result.recv_timeout(PATIENCE).expect("the job failed")
    }

    pub fn exit(self) {
        drop(self.jobs);
        self.thread.join().unwrap();
    }
}

struct OnWake<F>(F);

impl<F: Fn()> Wake for OnWake<F> {
    fn wake(self: Arc<Self>) {
        (self.0)();
    }
}

pub fn waker(on_wake: impl Fn() + Send + Sync + 'static) -> Waker {
    Arc::new(OnWake(on_wake)).into()
}

/// An executor that polls again only after a wake-up, so that a lost one fails the test.
pub fn block_on<F: Future>(future: F) -> F::Output {
    let woken = Arc::new(AtomicBool::new(false));
    let waker = waker({
        let (woken, thread) = (woken.clone(), thread::current());
        move || {
            woken.store(true, Ordering::Release);
            thread.unpark();
        }
    });
    let mut future = pin!(future);
    loop {
        if let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
            return output;
        }
        let deadline = Instant::now() + PATIENCE;
        while !woken.swap(false, Ordering::Acquire) {
            assert!(Instant::now() < deadline, "the future was never woken");
            thread::park_timeout(PATIENCE);
        }
    }
}
