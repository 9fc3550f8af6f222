//! Connections and commands: PING, ECHO, SET, GET and DEL.

use std::collections::HashMap;
use std::future::poll_fn;
use std::io;
use std::process::ExitCode;
use std::sync::{Arc, Mutex};
use std::task::{ready, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures_util::{SinkExt, StreamExt};
use tokio::net::{TcpListener, TcpStream};

use super::resp::{Command, Reply, Resp};
use super::Framed;

type Store = Mutex<HashMap<Vec<u8>, Bytes>>;

/// Serves on the address in the first argument. Like Redis, it uses one thread.
#[tokio::main(flavor = "current_thread")]
pub async fn run() -> ExitCode {
    let address = std::env::args().nth(1);
    let address = address.as_deref().unwrap_or("127.0.0.1:6379");
    let bound = TcpListener::bind(address).await;
    match bound.and_then(|listener| Ok((listener.local_addr()?, listener))) {
        Ok((address, listener)) => {
            println!("listening on {address}");
            serve(listener).await
        }
        Err(error) => {
            eprintln!("cannot listen on {address}: {error}");
            ExitCode::FAILURE
        }
    }
}

pub async fn serve(listener: TcpListener) -> ! {
    let store = Arc::new(Store::default());
    loop {
        match listener.accept().await {
            Ok((socket, _)) => {
                // A connection's failure concerns only its client, who sees it close.
                tokio::spawn(converse(socket, store.clone()));
            }
            Err(error) => {
                eprintln!("cannot accept a connection: {error}");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}

async fn converse(socket: TcpStream, store: Arc<Store>) -> io::Result<()> {
    socket.set_nodelay(true)?;
    let mut client = Framed::new(socket, Resp::default());
    loop {
        match next_command(&mut client).await {
            Some(Ok(command)) => {
                let reply = execute(command, &store);
                client.feed(reply).await?;
            }
            Some(Err(error)) => return refuse(client, error).await,
            None => return client.close().await,
        }
    }
}

/// Flushes only when no command is waiting, so that a pipeline's replies leave together.
async fn next_command(client: &mut Framed<TcpStream, Resp>) -> Option<io::Result<Command>> {
    poll_fn(|cx| {
        let command = client.poll_next_unpin(cx);
        if command.is_pending() {
            ready!(client.poll_flush_unpin(cx))?;
            return Poll::Pending;
        }
        command
    })
    .await
}

async fn refuse(mut client: Framed<TcpStream, Resp>, error: io::Error) -> io::Result<()> {
    client.feed(Reply::Error(error.to_string())).await?;
    client.close().await?;
    // Closing with input unread would reset the connection, and the client could lose the reply.
    let (mut socket, mut nowhere) = (client.into_inner(), tokio::io::sink());
    let drain = tokio::io::copy(&mut socket, &mut nowhere);
    tokio::time::timeout(Duration::from_secs(1), drain).await??;
    Ok(())
}

fn execute(command: Command, store: &Store) -> Reply {
    let mut words = command.words();
    let name = words.next().unwrap_or_default();
    let known = ["GET", "SET", "DEL", "PING", "ECHO"]
        .into_iter()
        .find(|known| known.as_bytes().eq_ignore_ascii_case(name));
    let Some(name) = known else {
        let shown = name[..name.len().min(64)].escape_ascii();
        return Reply::Error(format!("unknown command '{shown}'"));
    };
    let mut store = store.lock().expect("no command panics");
    let argument_count = words.len();
    let mut argument = || words.next().unwrap_or_default();
    match (name, argument_count) {
        ("PING", 0) => Reply::Status("PONG"),
        ("PING" | "ECHO", 1) => Reply::Bulk(Bytes::copy_from_slice(argument())),
        ("GET", 1) => store
            .get(argument())
            .cloned()
            .map_or(Reply::Nil, Reply::Bulk),
        ("SET", 2) => {
            // A copy, because a view would keep the whole read buffer for as long as the key lives.
            store.insert(argument().to_vec(), Bytes::copy_from_slice(argument()));
            Reply::Status("OK")
        }
        ("SET", 3..) => Reply::Error("SET takes no options here".into()),
        ("DEL", 1..) => Reply::Count(words.filter_map(|key| store.remove(key)).count()),
        _ => Reply::Error(format!("wrong number of arguments for '{name}' command")),
    }
}
