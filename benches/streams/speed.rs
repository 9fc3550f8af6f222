//! The rows of the table of speeds. Each sample checks what came through.

use std::future::Future;
use std::hint::black_box;
use std::io::{Read, Write};
use std::sync::LazyLock;
use std::{net, thread};

use futures_util::StreamExt;
use tokio::io::{duplex, AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::contenders::{block_on, connection, on_runtime, Contender, Duplex, Pooled, Tokio};

const MIB: usize = 1 << 20;
const LINE: usize = 64;

/// 4 MiB of lines.
static TEXT: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let line = |number| format!("{number:0width$}\n", width = LINE - 1).into_bytes();
    (0..4 * MIB / LINE).flat_map(line).collect()
});

pub struct Row {
    pub name: &'static str,
    /// Its name and size.
    pub unit: (&'static str, f64),
    /// Each returns the work done for a CPU second. Ours is first.
    pub samplers: [fn() -> f64; 2],
}

pub fn rows() -> Vec<Row> {
    const BYTES: (&str, f64) = ("MiB", MIB as f64);
    const THOUSANDS: (&str, f64) = ("thousands", 1e3);
    macro_rules! rows {
        ($($name:literal, $unit:ident, $sample:ident($($argument:expr),*);)*) => {
            vec![$(Row {
                name: $name,
                unit: $unit,
                samplers: [
                    || block_on($sample::<Pooled>($($argument),*)),
                    || block_on($sample::<Tokio>($($argument),*)),
                ],
            }),*]
        };
    }
    rows! {
        "`copy_bidirectional`, 128 MiB over TCP", BYTES, bulk(128 * MIB);
        "`copy_bidirectional`, 1 MiB over a new TCP connection", BYTES, bulk(MIB);
        "`copy_bidirectional`, round trips of 64 B over TCP", THOUSANDS, round_trips_over_tcp();
        "`copy_bidirectional`, round trips of 64 B in memory", THOUSANDS, round_trips_in_memory();
        "`BufReader`, lines of 64 B over TCP", BYTES, lines_over_tcp();
        "`BufReader`, lines of 64 B in memory", BYTES, lines(&TEXT[..]);
        "`BufReader`, reads of 8 B in memory", BYTES, small_reads();
        "`BufWriter`, writes of 16 B over TCP", BYTES, small_writes_over_tcp();
        "`BufWriter`, writes of 16 B in memory", BYTES, small_writes_in_memory();
        "`BufReader` and `BufWriter`, a line at a time over TCP", THOUSANDS, line_by_line_over_tcp();
        "`BufReader` and `BufWriter`, a line at a time in memory", THOUSANDS, line_by_line_in_memory();
        "`ReaderStream`, 16 MiB over TCP", BYTES, chunks_over_tcp(16 * MIB);
    }
}

fn thread_cpu_seconds() -> f64 {
    let mut time = libc::timespec {
        tv_sec: 0,
        tv_nsec: 0,
    };
    // SAFETY: the call writes only to `time`.
    let status = unsafe { libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &mut time) };
    assert_eq!(status, 0);
    time.tv_sec as f64 + time.tv_nsec as f64 * 1e-9
}

/// `amount` for each CPU second that `work` takes.
async fn rate(amount: usize, work: impl Future<Output = ()>) -> f64 {
    let start = thread_cpu_seconds();
    work.await;
    amount as f64 / (thread_cpu_seconds() - start)
}

/// Sends the first `len` bytes of the text, repeated if need be, and closes.
fn spawn_sender(mut socket: net::TcpStream, len: usize) {
    thread::spawn(move || {
        for start in (0..len).step_by(TEXT.len()) {
            let part = &TEXT[..TEXT.len().min(len - start)];
            socket.write_all(part).unwrap();
        }
    });
}

/// Checks that what arrives is the text, and returns its length.
fn spawn_receiver(mut socket: net::TcpStream) -> thread::JoinHandle<usize> {
    thread::spawn(move || {
        let (mut buf, mut total) = (vec![0; MIB / 4], 0);
        loop {
            let expected = &TEXT[total % TEXT.len()..];
            let room = buf.len().min(expected.len());
            match socket.read(&mut buf[..room]).unwrap() {
                0 => return total,
                len => {
                    assert!(buf[..len] == expected[..len]);
                    total += len;
                }
            }
        }
    })
}

async fn bulk<C: Contender>(len: usize) -> f64 {
    let ((sender, a), (receiver, b)) = (connection(), connection());
    spawn_sender(sender, len);
    let received = spawn_receiver(receiver);
    let rate = rate(len, async {
        assert_eq!(C::proxy(a, b).await, (len as u64, 0));
    });
    let rate = rate.await;
    assert_eq!(received.join().unwrap(), len);
    rate
}

async fn round_trips_over_tcp<C: Contender>() -> f64 {
    let ((client, a), (server, b)) = (connection(), connection());
    round_trips::<C, _>([on_runtime(client), a, b, on_runtime(server)], 300).await
}

async fn round_trips_in_memory<C: Contender>() -> f64 {
    let ((client, a), (server, b)) = (duplex(4096), duplex(4096));
    round_trips::<C, _>([client, a, b, server], 3000).await
}

async fn round_trips<C: Contender, T: Duplex>(ends: [T; 4], count: usize) -> f64 {
    let [mut client, a, b, mut server] = ends;
    let proxy = tokio::spawn(C::proxy(a, b));
    let peers = tokio::spawn(rate(count, async move {
        let mut buf = [0; LINE];
        for line in TEXT.chunks(LINE).take(count) {
            client.write_all(line).await.unwrap();
            server.read_exact(&mut buf).await.unwrap();
            server.write_all(&buf).await.unwrap();
            client.read_exact(&mut buf).await.unwrap();
            assert_eq!(buf, line);
        }
    }));
    let total = (count * LINE) as u64;
    assert_eq!(proxy.await.unwrap(), (total, total));
    peers.await.unwrap()
}

async fn lines_over_tcp<C: Contender>() -> f64 {
    let (sender, socket) = connection();
    spawn_sender(sender, TEXT.len());
    lines::<C>(socket).await
}

async fn lines<C: Contender>(input: impl AsyncRead + Unpin) -> f64 {
    let read = rate(TEXT.len(), async {
        let (mut reader, mut line) = (C::reader(input), String::new());
        for expected in TEXT.chunks(LINE) {
            line.clear();
            reader.read_line(&mut line).await.unwrap();
            assert_eq!(line.as_bytes(), expected);
        }
    });
    read.await
}

async fn small_reads<C: Contender>() -> f64 {
    let read = rate(TEXT.len(), async {
        let mut reader = C::reader(&TEXT[..]);
        for expected in TEXT.chunks_exact(8) {
            assert_eq!(reader.read_u64().await.unwrap().to_be_bytes(), expected);
        }
    });
    read.await
}

async fn small_writes_over_tcp<C: Contender>() -> f64 {
    let (receiver, socket) = connection();
    let received = spawn_receiver(receiver);
    let rate = small_writes::<C>(socket).await;
    assert_eq!(received.join().unwrap(), TEXT.len());
    rate
}

async fn small_writes_in_memory<C: Contender>() -> f64 {
    // Filled, so that its pages are resident before the sample.
    let mut output = TEXT.clone();
    output.clear();
    let rate = small_writes::<C>(&mut output).await;
    assert!(output == *TEXT);
    rate
}

async fn small_writes<C: Contender>(output: impl AsyncWrite + Unpin) -> f64 {
    let write = rate(TEXT.len(), async {
        write_in_parts(&mut C::writer(output), &TEXT).await;
    });
    write.await
}

async fn write_in_parts(writer: &mut (impl AsyncWrite + Unpin), message: &[u8]) {
    for part in message.chunks(black_box(16)) {
        writer.write_all(part).await.unwrap();
    }
    writer.flush().await.unwrap();
}

async fn line_by_line_over_tcp<C: Contender>() -> f64 {
    let (near, far) = connection();
    line_by_line::<C, _>((on_runtime(near), far), 1000).await
}

async fn line_by_line_in_memory<C: Contender>() -> f64 {
    line_by_line::<C, _>(duplex(4096), 10_000).await
}

/// The worst case for a pool: each line takes a block at both ends, and gives it back.
async fn line_by_line<C: Contender, T: Duplex>((near, far): (T, T), count: usize) -> f64 {
    let (mut writer, mut reader, mut line) = (C::writer(near), C::reader(far), String::new());
    let pass = rate(count, async {
        for expected in TEXT.chunks(LINE).take(count) {
            write_in_parts(&mut writer, expected).await;
            line.clear();
            reader.read_line(&mut line).await.unwrap();
            assert_eq!(line.as_bytes(), expected);
        }
    });
    pass.await
}

async fn chunks_over_tcp<C: Contender>(len: usize) -> f64 {
    let (sender, socket) = connection();
    spawn_sender(sender, len);
    let read = rate(len, async {
        let (mut chunks, mut total) = (C::chunks(socket), 0);
        while let Some(chunk) = chunks.next().await {
            let chunk = chunk.unwrap();
            total += chunk.len();
            assert_eq!(chunk.last(), TEXT.get((total - 1) % TEXT.len()));
        }
        assert_eq!(total, len);
    });
    read.await
}
