//! Gives the global pool half of the container's memory limit, and serves the pool's figures to
//! Prometheus.
//!
//! ```text
//! cargo run --example prometheus [ADDRESS]
//! curl http://127.0.0.1:9464/metrics
//! ```

mod cgroup;
mod exporter;

use std::error::Error;
use std::path::Path;
use std::process::ExitCode;

use pooled_bytes::Pool;
use tokio::net::TcpListener;

const USAGE: &str = "usage: cargo run --example prometheus [ADDRESS]";
const DEFAULT_ADDRESS: &str = "127.0.0.1:9464";

fn main() -> ExitCode {
    if let Err(error) = run() {
        eprintln!("prometheus: {error}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}

#[tokio::main(flavor = "current_thread")]
async fn run() -> Result<(), Box<dyn Error>> {
    let address = match &std::env::args().skip(1).collect::<Vec<_>>()[..] {
        [] => DEFAULT_ADDRESS.to_owned(),
        [address] if !address.starts_with('-') => address.clone(),
        _ => return Err(USAGE.into()),
    };

    let mut builder = Pool::builder();
    match cgroup::memory_limit(Path::new("/"))? {
        Some(container) => {
            // The container also pays for the heap, the stacks and the kernel's socket buffers.
            let limit = usize::try_from(container / 2).unwrap_or(usize::MAX);
            println!("The container's limit is {container} bytes, so the pool's is {limit}.");
            builder = builder.memory_limit(limit);
        }
        None => println!("No container limits this process's memory, so the pool has no limit."),
    }
    let pool = builder.build_global()?;

    let listener = (TcpListener::bind(&address).await)
        .map_err(|error| format!("cannot listen on {address}: {error}"))?;
    println!("Serving http://{}/metrics", listener.local_addr()?);
    exporter::serve(listener, pool.clone()).await;
    Ok(())
}
