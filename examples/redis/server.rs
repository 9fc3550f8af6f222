//! Accepting connections, and moving commands and replies over them.

use std::future::poll_fn;
use std::io;
use std::process::ExitCode;
use std::sync::Arc;
use std::task::{ready, Context, Poll};
use std::time::Duration;

use futures_util::{SinkExt, StreamExt};
use tokio::net::{TcpListener, TcpStream};

use super::commands::{Database, Session};
use super::resp::{Reply, Resp};
use super::{frame, Framed};

type Client = Framed<TcpStream, Resp>;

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
    let database = Arc::new(Database::default());
    loop {
        match listener.accept().await {
            Ok((socket, _)) => {
                // A connection's failure concerns only its client, who sees it close.
                tokio::spawn(converse(socket, database.clone()));
            }
            Err(error) => {
                eprintln!("cannot accept a connection: {error}");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}

async fn converse(socket: TcpStream, database: Arc<Database>) -> io::Result<()> {
    socket.set_nodelay(true)?;
    let mut client = frame(socket);
    let mut session = Session::new(database);
    let mailbox = session.mailbox();
    let answer = async {
        while let Some(reply) = poll_fn(|cx| poll_reply(&mut client, &mut session, cx)).await {
            client.feed(reply?).await?;
        }
        client.close().await
    };
    let outcome = tokio::select! {
        biased;
        // A subscriber that is cut off is usually stuck in a write, so this must not wait for one.
        () = mailbox.cut_off() => return Ok(()),
        outcome = answer => outcome,
    };
    drop(session);
    match outcome {
        Err(error) => refuse(client, error).await,
        Ok(()) => Ok(()),
    }
}

/// The next thing to send. It flushes only when there is none, so that a pipeline's replies leave
/// together.
fn poll_reply(
    client: &mut Client,
    session: &mut Session,
    cx: &mut Context<'_>,
) -> Poll<Option<io::Result<Reply>>> {
    // Messages come first, so that none follows the reply to its channel's UNSUBSCRIBE.
    if let Poll::Ready(message) = session.poll_message(cx) {
        return Poll::Ready(Some(Ok(Reply::Message(message))));
    }
    let command = client.poll_next_unpin(cx);
    if command.is_pending() {
        ready!(client.poll_flush_unpin(cx))?;
    }
    command.map_ok(|command| session.execute(&command))
}

async fn refuse(mut client: Client, error: io::Error) -> io::Result<()> {
    client.feed(Reply::Error(error.to_string())).await?;
    client.close().await?;
    // Closing with input unread would reset the connection, and the client could lose the reply.
    let (mut socket, mut nowhere) = (client.into_inner(), tokio::io::sink());
    let drain = tokio::io::copy(&mut socket, &mut nowhere);
    tokio::time::timeout(Duration::from_secs(1), drain).await??;
    Ok(())
}
