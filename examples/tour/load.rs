//! The clients. They use neither crate's buffers, so both servers meet the same ones.

use std::net::SocketAddr;
use std::time::{Duration, Instant};
use std::{fmt, io};

use futures_util::future::try_join;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, TryStreamExt};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{sleep_until, timeout};

use crate::system;
use crate::wire::Wire;

const CONNECTIONS: usize = 4000;
/// Enough for one connection of each kind.
const MIN_CONNECTIONS: usize = 3;
/// Files that a process has open beside its connections.
const OTHER_FILES: usize = 32;

/// A busy connection has this many frames under way, which is some megabytes.
const BUSY_FRAMES: usize = 500;
/// A slow connection sends this much and pauses, so it often stalls in the middle of a frame.
const SLOW_WRITE: usize = 8 * 1024;
const SLOW_PAUSE: Duration = Duration::from_millis(20);
const READ_SIZE: usize = 256 * 1024;
const PATIENCE: Duration = Duration::from_secs(60);

/// How many connections there are of each kind.
#[derive(Clone, Copy)]
pub struct Crowd {
    busy: usize,
    slow: usize,
    idle: usize,
}

impl Crowd {
    /// This process holds its end of the connections to both servers.
    pub fn within_open_files() -> io::Result<Self> {
        let files = system::raise_open_files(2 * CONNECTIONS + OTHER_FILES);
        let all = files.saturating_sub(OTHER_FILES) / 2;
        if all < MIN_CONNECTIONS {
            let least = OTHER_FILES + 2 * MIN_CONNECTIONS;
            let cause = format!("the limit on open files is {files}; raise it to {least} or more");
            return Err(io::Error::other(cause));
        }
        let (busy, slow) = ((all / 20).clamp(1, 8), all.div_ceil(50));
        let idle = all - busy - slow;
        Ok(Self { busy, slow, idle })
    }

    fn all(self) -> usize {
        self.busy + self.slow + self.idle
    }
}

impl fmt::Display for Crowd {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { busy, slow, idle } = self;
        write!(f, "{busy} busy, {slow} slow, {idle} idle after one frame")?;
        if self.all() < CONNECTIONS {
            write!(f, " (all that the limit on open files allows)")?;
        }
        Ok(())
    }
}

/// The connections to one server.
pub struct Clients<'a> {
    wire: &'a Wire,
    busy: Vec<Client>,
    slow: Vec<Client>,
    _idle: Vec<Client>,
}

impl<'a> Clients<'a> {
    /// Opens the connections, and has one frame echoed on each.
    pub async fn connect(server: SocketAddr, wire: &'a Wire, crowd: Crowd) -> io::Result<Self> {
        let mut clients = Vec::new();
        let mut scratch = vec![0; READ_SIZE];
        for mut cursor in 0..crowd.all() {
            let mut socket = TcpStream::connect(server).await?;
            socket.set_nodelay(true)?;
            exchange(&mut socket, wire.take(&mut cursor, 1), &mut scratch).await?;
            clients.push(Client { socket, cursor });
        }
        Ok(Self {
            wire,
            busy: clients.drain(..crowd.busy).collect(),
            slow: clients.drain(..crowd.slow).collect(),
            _idle: clients,
        })
    }

    /// Works the busy and the slow connections, and returns how many bytes were echoed.
    pub async fn work_until(&mut self, deadline: Instant) -> io::Result<usize> {
        let work = FuturesUnordered::new();
        for client in &mut self.busy {
            work.push(client.stream(self.wire, deadline).left_future());
        }
        for client in &mut self.slow {
            work.push(client.trickle(self.wire, deadline).right_future());
        }
        Ok(work.try_collect::<Vec<_>>().await?.iter().sum())
    }

    /// The first client started at the first frame.
    pub fn have_sent_the_file(&self) -> bool {
        self.busy[0].cursor >= self.wire.frame_count()
    }
}

struct Client {
    socket: TcpStream,
    /// The next frame to send.
    cursor: usize,
}

impl Client {
    async fn stream(&mut self, wire: &Wire, deadline: Instant) -> io::Result<usize> {
        let mut scratch = vec![0; READ_SIZE];
        let mut echoed = 0;
        while echoed == 0 || Instant::now() < deadline {
            let frames = wire.take(&mut self.cursor, BUSY_FRAMES);
            exchange(&mut self.socket, frames, &mut scratch).await?;
            echoed += frames.len();
        }
        Ok(echoed)
    }

    /// Sends one frame at a time, in pieces, and waits for its echo.
    async fn trickle(&mut self, wire: &Wire, deadline: Instant) -> io::Result<usize> {
        let mut scratch = vec![0; SLOW_WRITE];
        let mut echoed = 0;
        while Instant::now() < deadline {
            let frame = wire.take(&mut self.cursor, 1);
            for piece in frame.chunks(SLOW_WRITE) {
                // The last frame is finished at once, or it would lengthen the measured time.
                if Instant::now() < deadline {
                    sleep_until(deadline.min(Instant::now() + SLOW_PAUSE).into()).await;
                }
                self.socket.write_all(piece).await?;
            }
            verify(&mut self.socket, frame, &mut scratch).await?;
            echoed += frame.len();
        }
        Ok(echoed)
    }
}

async fn exchange(socket: &mut TcpStream, frames: &[u8], scratch: &mut [u8]) -> io::Result<()> {
    let (mut reader, mut writer) = socket.split();
    let echo = verify(&mut reader, frames, scratch);
    try_join(writer.write_all(frames), echo).await.map(drop)
}

async fn verify(
    reader: &mut (impl AsyncRead + Unpin),
    mut expected: &[u8],
    scratch: &mut [u8],
) -> io::Result<()> {
    while !expected.is_empty() {
        let owed = expected.len();
        let failure =
            |what| io::Error::other(format!("the server {what}, {owed} bytes from the end"));
        let read = timeout(PATIENCE, reader.read(scratch)).await;
        let received = match read.map_err(|_| failure("fell silent"))?? {
            0 => return Err(failure("closed a connection")),
            len => &scratch[..len],
        };
        let rest = expected.strip_prefix(received);
        expected = rest.ok_or_else(|| failure("echoed other bytes than were sent"))?;
    }
    Ok(())
}
