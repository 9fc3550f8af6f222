//! A TCP proxy whose idle connections hold no buffer.
//!
//! ```text
//! cargo run --release --features io --example proxy 127.0.0.1:8080 127.0.0.1:80
//! ```
//!
//! `baseline.rs` builds the same module on tokio alone. Only the import differs.

use pooled_bytes::io::copy_bidirectional;

mod server;

fn main() -> std::process::ExitCode {
    server::run()
}
