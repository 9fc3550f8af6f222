//! Workloads on two threads.

use std::hint::black_box;
use std::sync::mpsc::{channel, Receiver, Sender, TryRecvError};
use std::thread;

use divan::Bencher;

use super::random::Random;
use super::timing::{measure, BATCH};
use super::Buffer;

/// A second thread that works on each message and sends it back. It ends when this is dropped.
struct Partner<T> {
    requests: Sender<T>,
    replies: Receiver<T>,
}

impl<T: Send> Partner<T> {
    /// `start` runs on the new thread and gives the work to do.
    fn spawn<'scope, W: FnMut(&mut T)>(
        scope: &'scope thread::Scope<'scope, '_>,
        start: impl FnOnce() -> W + Send + 'scope,
    ) -> Self
    where
        T: 'scope,
    {
        let (requests, inbox) = channel();
        let (outbox, replies) = channel();
        scope.spawn(move || {
            let mut work = start();
            while let Some(mut message) = poll(&inbox) {
                work(&mut message);
                outbox.send(message).expect("every reply is awaited");
            }
        });
        Self { requests, replies }
    }

    fn send(&self, message: T) {
        self.requests.send(message).expect("the partner is alive");
    }

    fn reply(&self) -> T {
        poll(&self.replies).expect("the partner is alive")
    }
}

/// Receives without sleeping, because waking a thread takes as long as hundreds of allocations.
fn poll<T>(receiver: &Receiver<T>) -> Option<T> {
    loop {
        match receiver.try_recv() {
            Ok(message) => return Some(message),
            Err(TryRecvError::Empty) => thread::yield_now(),
            Err(TryRecvError::Disconnected) => return None,
        }
    }
}

/// One thread allocates buffers and writes eight bytes to each, and another drops them.
pub fn hand_off<B: Buffer>(bencher: Bencher, size: usize) {
    const BUFFERS_IN_MESSAGE: usize = 256;
    const MESSAGES: usize = 128;
    const IN_FLIGHT: usize = 8;

    let consume = |message: &mut Vec<B>| {
        assert_eq!(message[BUFFERS_IN_MESSAGE - 1].tag(), 255);
        message.clear();
    };
    thread::scope(|scope| {
        let consumer = Partner::spawn(scope, || consume);
        let empty = |_| Vec::with_capacity(BUFFERS_IN_MESSAGE);
        let mut spare: Vec<Vec<B>> = (0..IN_FLIGHT).map(empty).collect();
        measure(bencher, MESSAGES * BUFFERS_IN_MESSAGE, || {
            for _ in 0..MESSAGES {
                let mut message = spare.pop().unwrap_or_else(|| consumer.reply());
                message.extend((0..BUFFERS_IN_MESSAGE).map(|tag| B::tagged(size, tag as u64)));
                consumer.send(message);
            }
            spare.resize_with(IN_FLIGHT, || consumer.reply());
        });
    });
}

/// Runs batches on `threads` threads at once. A sample lasts until the slowest is done: divan's
/// own threads are timed one by one, and the fastest of those may have run alone.
pub fn in_parallel<W: FnMut()>(bencher: Bencher, threads: usize, start: impl Fn() -> W + Sync) {
    let start_partner = || {
        let mut batch = start();
        move |_: &mut ()| batch()
    };
    thread::scope(|scope| {
        let spawn = |_| Partner::spawn(scope, start_partner);
        let partners: Vec<Partner<()>> = (1..threads).map(spawn).collect();
        let mut batch = start();
        measure(bencher, threads * BATCH, || {
            partners.iter().for_each(|partner| partner.send(()));
            batch();
            partners.iter().for_each(Partner::reply);
        });
    });
}

/// A batch that shares nothing: it shows how well the machine itself scales. It keeps a core's
/// execution units busy, so two hardware threads of one core do not pass for two cores.
pub fn arithmetic() -> impl FnMut() {
    let mut random = Random::default();
    move || {
        for _ in 0..BATCH * 8 {
            black_box(random.next());
        }
    }
}
