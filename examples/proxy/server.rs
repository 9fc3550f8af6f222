//! Accepts connections, and joins each to a new one to the upstream.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::{lookup_host, TcpListener, TcpStream};

use super::copy_bidirectional;

/// Listens on the address in the first argument, and forwards to the one in the second.
#[tokio::main]
pub async fn run() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [listen, upstream] = &arguments[..] else {
        eprintln!("usage: proxy LISTEN UPSTREAM, as in: proxy 127.0.0.1:8080 127.0.0.1:80");
        return ExitCode::from(2);
    };
    let Err(message) = serve(listen, upstream).await;
    eprintln!("{message}");
    ExitCode::FAILURE
}

async fn serve(listen: &str, upstream: &str) -> Result<Infallible, String> {
    let found = lookup_host(upstream).await;
    let found =
        found.map_err(|error| format!("cannot resolve the upstream {upstream}: {error}"))?;
    let upstream = Arc::new(Upstream {
        name: upstream.to_owned(),
        addresses: found.collect(),
    });

    let cannot_listen = |error| format!("cannot listen on {listen}: {error}");
    let listener = TcpListener::bind(listen).await.map_err(cannot_listen)?;
    let address = listener.local_addr().map_err(cannot_listen)?;
    println!("listening on {address}");

    loop {
        match listener.accept().await {
            Ok((client, peer)) => {
                let upstream = upstream.clone();
                tokio::spawn(async move {
                    if let Err(message) = upstream.relay(client).await {
                        eprintln!("closed {peer}: {message}");
                    }
                });
            }
            Err(error) => {
                eprintln!("cannot accept a connection: {error}");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}

struct Upstream {
    name: String,
    addresses: Vec<SocketAddr>,
}

impl Upstream {
    async fn relay(&self, mut client: TcpStream) -> Result<(), String> {
        let name = &self.name;
        let connected = TcpStream::connect(&self.addresses[..]).await;
        let mut server = connected.map_err(|error| format!("cannot connect to {name}: {error}"))?;

        let failed = |error| format!("the relay to {name} failed: {error}");
        client.set_nodelay(true).map_err(failed)?;
        server.set_nodelay(true).map_err(failed)?;
        let copied = copy_bidirectional(&mut client, &mut server).await;
        copied.map(drop).map_err(failed)
    }
}
