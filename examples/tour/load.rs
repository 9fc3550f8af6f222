//! The clients. They use neither crate's buffers, so both servers meet the same ones.

use std::net::SocketAddr;
use std::time::{Duration, Instant};
use std::{fmt, io};

use futures_util::future::try_join;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, TryStreamExt};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};

use crate::system;
use crate::wire::Wire;

const CONNECTIONS: usize = 5000;
/// Enough for one connection of each kind.
const MIN_CONNECTIONS: usize = 3;
/// Files that a process has open beside its connections.
const OTHER_FILES: usize = 32;

const LOAD_TIME: Duration = Duration::from_millis(1500);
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
    /// This process holds one end of each connection, and the server the other.
    pub fn within_open_files() -> io::Result<Self> {
        let files = system::raise_open_files(CONNECTIONS + OTHER_FILES);
        let all = files.saturating_sub(OTHER_FILES);
        if all < MIN_CONNECTIONS {
            let least = OTHER_FILES + MIN_CONNECTIONS;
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

/// Opens the connections, and has one frame echoed on each.
pub async fn connect(server: SocketAddr, wire: &Wire, crowd: Crowd) -> io::Result<Vec<TcpStream>> {
    let mut sockets = Vec::new();
    let mut scratch = vec![0; READ_SIZE];
    for index in 0..crowd.all() {
        let mut socket = TcpStream::connect(server).await?;
        socket.set_nodelay(true)?;
        exchange(&mut socket, wire.frame(index), &mut scratch).await?;
        sockets.push(socket);
    }
    Ok(sockets)
}

/// Works the busy and the slow connections, and returns how many bytes were echoed.
pub async fn run(sockets: &mut [TcpStream], wire: &Wire, crowd: Crowd) -> io::Result<u64> {
    let deadline = Instant::now() + LOAD_TIME;
    let (busy, rest) = sockets.split_at_mut(crowd.busy);
    let clients = FuturesUnordered::new();
    for socket in busy {
        clients.push(busy_client(socket, wire, deadline).left_future());
    }
    for (first_frame, socket) in rest[..crowd.slow].iter_mut().enumerate() {
        clients.push(slow_client(socket, wire, first_frame, deadline).right_future());
    }
    Ok(clients.try_collect::<Vec<u64>>().await?.iter().sum())
}

/// Sends the whole file, again and again.
async fn busy_client(socket: &mut TcpStream, wire: &Wire, deadline: Instant) -> io::Result<u64> {
    let mut scratch = vec![0; READ_SIZE];
    let mut echoed = 0;
    while echoed == 0 || Instant::now() < deadline {
        exchange(socket, wire.whole(), &mut scratch).await?;
        echoed += wire.whole().len() as u64;
    }
    Ok(echoed)
}

/// Sends one frame at a time, in pieces, and waits for its echo.
async fn slow_client(
    socket: &mut TcpStream,
    wire: &Wire,
    first_frame: usize,
    deadline: Instant,
) -> io::Result<u64> {
    let mut scratch = vec![0; SLOW_WRITE];
    let mut echoed = 0;
    let frames = (first_frame..).map(|index| wire.frame(index));
    for frame in frames.take_while(|_| Instant::now() < deadline) {
        for piece in frame.chunks(SLOW_WRITE) {
            // The last frame is finished at once, or it would lengthen the measured time.
            sleep(SLOW_PAUSE.min(deadline.saturating_duration_since(Instant::now()))).await;
            socket.write_all(piece).await?;
        }
        verify(socket, frame, &mut scratch).await?;
        echoed += frame.len() as u64;
    }
    Ok(echoed)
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
