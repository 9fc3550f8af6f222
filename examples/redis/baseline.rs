//! The server of `pooled.rs` before its migration, for `benches/redis.sh` to compare with.

use bytes::BytesMut;
use tokio_util::codec::{Decoder, Encoder, Framed};

mod resp;
mod server;

fn main() -> std::process::ExitCode {
    server::run()
}
