//! One timed transfer: a thread sends, this one parses, and a third verifies and drops the frames.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::sync::mpsc::{sync_channel, Receiver};
use std::thread;
use std::time::{Duration, Instant};

/// Mostly small, as messages are, with a few large ones.
const FRAME_SIZES: [usize; 16] = [
    24, 100, 48, 512, 16, 200, 64, 1500, 32, 128, 80, 300, 40, 4096, 160, 9000,
];

/// A short file is sent again and again, so that a transfer is long enough to time.
const MIN_WRITE: usize = 1 << 20;
const MIN_TRANSFER: usize = 64 << 20;
/// Ends the repetition sooner for a file of a few bytes.
const ENOUGH_FRAMES: usize = 1 << 19;

pub type Parser<F> = fn(&mut dyn Read, &mut dyn FnMut(Vec<F>)) -> io::Result<()>;

pub struct Transfer<'a> {
    file: &'a [u8],
    /// Whole copies of the file as frames, encoded beforehand so that the sender only writes.
    wire: Vec<u8>,
    writes: usize,
    pub frames: usize,
    pub payload_bytes: usize,
}

impl<'a> Transfer<'a> {
    pub fn of(file: &'a [u8]) -> Self {
        let mut sizes = FRAME_SIZES.iter().cycle();
        let (mut wire, mut frames, mut payload_bytes) = (Vec::new(), 0, 0);
        while wire.len() < MIN_WRITE && !file.is_empty() {
            let mut rest = file;
            while !rest.is_empty() {
                let size = sizes.next().expect("a cycle has no end");
                let (frame, after) = rest.split_at(rest.len().min(*size));
                wire.extend_from_slice(&(frame.len() as u32).to_be_bytes());
                wire.extend_from_slice(frame);
                frames += 1;
                rest = after;
            }
            payload_bytes += file.len();
        }
        let for_bytes = MIN_TRANSFER.div_ceil(wire.len().max(MIN_WRITE));
        let writes = for_bytes.min(ENOUGH_FRAMES.div_ceil(frames.max(1)));
        Self {
            file,
            wire,
            writes,
            frames: frames * writes,
            payload_bytes: payload_bytes * writes,
        }
    }

    pub fn run<F: AsRef<[u8]> + Send>(&self, parse: Parser<F>) -> io::Result<Duration> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        let mut outgoing = TcpStream::connect(listener.local_addr()?)?;
        outgoing.set_nodelay(true)?;
        let (mut incoming, _) = listener.accept()?;
        let (to_verifier, batches) = sync_channel(16);

        let start = Instant::now();
        thread::scope(|scope| {
            let send = move || (0..self.writes).try_for_each(|_| outgoing.write_all(&self.wire));
            let sender = scope.spawn(send);
            let verifier = scope.spawn(|| self.verify(batches));
            // A send fails only after the verifier has found an error, which it returns below.
            let parsed = parse(&mut incoming, &mut |batch| drop(to_verifier.send(batch)));
            drop((incoming, to_verifier));
            let sent = sender.join().expect("the sender does not panic");
            let verified = verifier.join().expect("the verifier does not panic");
            parsed.and(sent).and(verified)
        })?;
        Ok(start.elapsed())
    }

    fn verify<F: AsRef<[u8]>>(&self, batches: Receiver<Vec<F>>) -> io::Result<()> {
        let (mut frames, mut bytes) = (0, 0);
        let mut rest: &[u8] = &[];
        for frame in batches.iter().flatten() {
            if rest.is_empty() {
                rest = self.file;
            }
            let differs = || io::Error::other(format!("frame {frames} differs from the file"));
            rest = rest.strip_prefix(frame.as_ref()).ok_or_else(differs)?;
            frames += 1;
            bytes += frame.as_ref().len();
        }
        if (frames, bytes) == (self.frames, self.payload_bytes) {
            return Ok(());
        }
        Err(io::Error::other(format!(
            "{frames} frames with {bytes} bytes arrived, of {} with {}",
            self.frames, self.payload_bytes
        )))
    }
}
