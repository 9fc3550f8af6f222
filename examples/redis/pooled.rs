//! A small Redis server on pooled buffers.
//!
//! ```text
//! cargo run --release --features codec --example redis [ADDRESS]
//! redis-cli set greeting hello
//! ```
//!
//! `baseline.rs` builds the same two modules on `BytesMut` and tokio-util. Only the imports differ.

use pooled_bytes::codec::{Decoder, Encoder, Framed};
use pooled_bytes::PooledByteBuf as BytesMut;

mod resp;
mod server;

fn main() -> std::process::ExitCode {
    server::run()
}
