//! The server of `pooled.rs` before its migration, for `benches/redis.sh` to compare with.

use std::io;

use bytes::BytesMut;
use resp::{Reply, Resp};
use tokio_util::codec::{Decoder, Encoder, Framed};

mod commands;
mod mailbox;
mod resp;
mod server;

fn main() -> std::process::ExitCode {
    server::run()
}

fn frame<T>(socket: T) -> Framed<T, Resp> {
    Framed::new(socket, Resp::default())
}

impl Encoder<Reply> for Resp {
    type Error = io::Error;

    fn encode(&mut self, reply: Reply, dst: &mut BytesMut) -> io::Result<()> {
        reply.write_to(dst)
    }
}
