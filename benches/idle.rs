//! Resident memory for each idle `Framed` TCP connection, after 32 KiB each way. Linux only.
//!
//! Each contender runs in a process of its own, which holds both ends of every connection. The
//! client ends are bare sockets, so the figure is what the server pays in user space.

use std::error::Error;
use std::io::{self, Read, Write};
use std::process::Command;
use std::{env, fs, net, thread};

use bytes::Bytes;
use futures_util::{FutureExt, Sink, SinkExt, Stream, StreamExt};
use pooled_bytes::codec::{Adapter, Framed, LengthDelimitedCodec};
use tokio::net::{TcpListener, TcpStream};
use tokio_util::codec as theirs;

/// With the warm-up, both ends of these fit the usual limit of 1,024 open files.
const CONNECTIONS: usize = 450;
/// Connections that pay the costs which do not grow with their number.
const WARM_UP: usize = 20;
const PAYLOAD: usize = 32 * 1024;
const CONTENDERS: [&str; 3] = ["pooled-bytes", "adapter", "tokio-util"];

type Outcome<T> = Result<T, Box<dyn Error>>;

/// Counted from the page tables: the cheaper figures in `statm` and `status` are approximate.
fn resident_kib() -> Outcome<f64> {
    let rollup = fs::read_to_string("/proc/self/smaps_rollup")?;
    let line = rollup.lines().find_map(|line| line.strip_prefix("Rss:"));
    let number = line.and_then(|line| line.split_whitespace().next());
    Ok(number.ok_or("no Rss in smaps_rollup")?.parse()?)
}

fn run_clients(server: net::SocketAddr) -> io::Result<Vec<net::TcpStream>> {
    let mut frame = (PAYLOAD as u32).to_be_bytes().to_vec();
    frame.extend((0..PAYLOAD).map(|at| at as u8));
    let mut echoed = vec![0; frame.len()];
    let connect = |_| {
        let mut socket = net::TcpStream::connect(server)?;
        socket.write_all(&frame)?;
        socket.read_exact(&mut echoed)?;
        assert!(echoed == frame, "the echo differs from what was sent");
        Ok(socket)
    };
    (0..WARM_UP + CONNECTIONS).map(connect).collect()
}

async fn kib_per_connection<F, B>(frame: fn(TcpStream) -> F) -> Outcome<f64>
where
    F: Stream<Item = io::Result<B>> + Sink<Bytes, Error = io::Error> + Unpin,
    B: Into<Bytes>,
{
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let address = listener.local_addr()?;
    let clients = thread::spawn(move || run_clients(address).expect("a client failed"));
    let mut idle = Vec::with_capacity(WARM_UP + CONNECTIONS);
    let mut before = 0.0;
    while idle.len() < WARM_UP + CONNECTIONS {
        if idle.len() == WARM_UP {
            before = resident_kib()?;
        }
        let mut connection = frame(listener.accept().await?.0);
        let request = connection.next().await.ok_or("a client left early")??;
        connection.send(request.into()).await?;
        assert!(connection.next().now_or_never().is_none());
        idle.push(connection);
    }
    let _open_sockets = clients.join().map_err(|_| "a client failed")?;
    Ok((resident_kib()? - before) / CONNECTIONS as f64)
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Outcome<()> {
    if !cfg!(target_os = "linux") {
        println!("idle: skipped, because it reads /proc");
        return Ok(());
    }
    let Ok(contender) = env::var("IDLE_CONTENDER") else {
        println!("| Stream | Resident KiB for each idle connection |\n| --- | ---: |");
        for contender in CONTENDERS {
            let mut child = Command::new(env::current_exe()?);
            if !child.env("IDLE_CONTENDER", contender).status()?.success() {
                return Err(format!("{contender} failed").into());
            }
        }
        return Ok(());
    };
    let kib = match contender.as_str() {
        "pooled-bytes" => {
            kib_per_connection(|io| Framed::new(io, LengthDelimitedCodec::new())).await
        }
        "adapter" => {
            let adapted = |io| Framed::new(io, Adapter::new(theirs::LengthDelimitedCodec::new()));
            kib_per_connection(adapted).await
        }
        "tokio-util" => {
            let original = |io| theirs::Framed::new(io, theirs::LengthDelimitedCodec::new());
            kib_per_connection(original).await
        }
        _ => Err(format!("{contender} is not one of {CONTENDERS:?}").into()),
    }?;
    println!("| {contender} | {kib:.2} |");
    Ok(())
}
