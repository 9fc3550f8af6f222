//! An ordinary server that echoes length-prefixed frames. It is compiled twice, and the only
//! difference is the module that `codec` names.

use std::io;

use futures_util::{StreamExt, TryStreamExt};
use tokio::net::{TcpListener, TcpStream};

use super::codec::{FramedRead, FramedWrite, LengthDelimitedCodec};

pub async fn serve(listener: TcpListener) -> io::Result<()> {
    loop {
        let (socket, peer) = listener.accept().await?;
        tokio::spawn(async move {
            if let Err(error) = echo(socket).await {
                eprintln!("tour: the server's connection with {peer} failed: {error}");
            }
        });
    }
}

async fn echo(mut socket: TcpStream) -> io::Result<()> {
    socket.set_nodelay(true)?;
    let (reader, writer) = socket.split();
    let requests = FramedRead::new(reader, LengthDelimitedCodec::new());
    let replies = FramedWrite::new(writer, LengthDelimitedCodec::new());
    // This flushes whenever no further frame is ready.
    requests
        .map_ok(|frame| frame.freeze())
        .forward(replies)
        .await
}
