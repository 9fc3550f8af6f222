//! The proxy of `pooled.rs` before its migration, for `benches/proxy.sh` to compare with.

use tokio::io::copy_bidirectional;

mod server;

fn main() -> std::process::ExitCode {
    server::run()
}
