//! A small Redis server on pooled buffers, which sends large values without copying them.
//!
//! ```text
//! cargo run --release --features codec --example redis [ADDRESS]
//! redis-cli set greeting hello
//! ```
//!
//! `baseline.rs` builds the same modules on `BytesMut` and tokio-util. Only these two files differ.

use std::io;

use bytes::Bytes;
use pooled_bytes::codec::{Decoder, Encoder, Framed, WriteQueue};
use pooled_bytes::PooledByteBuf as BytesMut;
use resp::{Output, Reply, Resp};

mod commands;
pub(crate) mod mailbox;
pub(crate) mod resp;
pub(crate) mod server;

fn main() -> std::process::ExitCode {
    server::run()
}

fn frame<T>(socket: T) -> Framed<T, Resp> {
    Framed::new(socket, Resp::default()).vectored()
}

impl Encoder<Reply> for Resp {
    type Error = io::Error;

    fn encode(&mut self, reply: Reply, dst: &mut BytesMut) -> io::Result<()> {
        reply.write_to(dst)
    }

    fn encode_vectored(&mut self, reply: Reply, dst: &mut WriteQueue) -> io::Result<()> {
        reply.write_to(dst)
    }
}

impl Output for WriteQueue {
    fn buffer(&mut self) -> &mut BytesMut {
        self.buffer_mut()
    }

    fn put_value(&mut self, value: Bytes) {
        self.push(value);
    }
}
