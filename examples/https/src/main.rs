//! Serves a file over HTTPS on loopback, downloads it, and checks every byte.
//!
//! ```text
//! cargo run --release --manifest-path examples/https/Cargo.toml [FILE]
//! ```
//!
//! hyper sends the file from a `ReaderStream`, and both ends run TLS over a `BufStream`. The default
//! file is this program.

use std::error::Error;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;
use std::{env, io};

use futures_util::TryStreamExt;
use http_body_util::{BodyExt, Empty, StreamBody};
use hyper::body::{Bytes, Frame};
use hyper::header::{CONNECTION, HOST};
use hyper::service::service_fn;
use hyper::{client, server, Request, Response};
use hyper_util::rt::TokioIo;
use pooled_bytes::io::{BufReader, BufStream, ReaderStream};
use pooled_bytes::Pool;
use tokio::fs::File;
use tokio::io::AsyncReadExt;
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::rustls::crypto::ring;
use tokio_rustls::rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio_rustls::{TlsAcceptor, TlsConnector};

const HOST_NAME: &str = "localhost";

type Outcome<T> = Result<T, Box<dyn Error>>;

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    match run().await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("{error}");
            ExitCode::FAILURE
        }
    }
}

async fn run() -> Outcome<()> {
    let path = match env::args_os().nth(1) {
        Some(path) => PathBuf::from(path),
        None => env::current_exe()?,
    };
    let opened = open(&path).await;
    let original = opened.map_err(|error| format!("cannot read {}: {error}", path.display()))?;

    let (acceptor, connector) = self_signed_tls()?;
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let address = listener.local_addr()?;
    let ((), len) = tokio::try_join!(
        serve(listener, acceptor, &path),
        download(address, connector, original)
    )?;

    println!("{len} bytes of {} came back intact", path.display());
    let usage = Pool::global().usage();
    let (in_use, reserved) = (usage.in_use_bytes(), usage.reserved_bytes());
    println!("the pool has {in_use} bytes in use, and {reserved} reserved");
    Ok(())
}

async fn open(path: &Path) -> io::Result<File> {
    // A pipe or a device would not give the same bytes twice.
    if !tokio::fs::metadata(path).await?.is_file() {
        return Err(io::Error::other("it is not a regular file"));
    }
    File::open(path).await
}

/// A server with a new certificate, and a client that trusts only that.
fn self_signed_tls() -> Outcome<(TlsAcceptor, TlsConnector)> {
    let identity = rcgen::generate_simple_self_signed([HOST_NAME.to_owned()])?;
    let certificate = identity.cert.der().clone();
    let mut roots = RootCertStore::empty();
    roots.add(certificate.clone())?;

    #[allow(deprecated)] // It lacks post-quantum key exchange, but builds far faster than aws-lc.
    let crypto = Arc::new(ring::default_provider());
    let server = ServerConfig::builder_with_provider(crypto.clone())
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_single_cert(vec![certificate], identity.signing_key.into())?;
    let client = ClientConfig::builder_with_provider(crypto)
        .with_safe_default_protocol_versions()?
        .with_root_certificates(roots)
        .with_no_client_auth();
    Ok((Arc::new(server).into(), Arc::new(client).into()))
}

/// Answers one connection's requests with the file.
async fn serve(listener: TcpListener, acceptor: TlsAcceptor, path: &Path) -> Outcome<()> {
    let (socket, _) = listener.accept().await?;
    let tls = acceptor.accept(BufStream::new(socket)).await?;
    let send_file = service_fn(|_request| async {
        let chunks = ReaderStream::new(File::open(path).await?);
        io::Result::Ok(Response::new(StreamBody::new(chunks.map_ok(Frame::data))))
    });
    let http = server::conn::http1::Builder::new();
    Ok(http.serve_connection(TokioIo::new(tls), send_file).await?)
}

/// Compares the body with `original` as it arrives, and returns its length.
async fn download(address: SocketAddr, connector: TlsConnector, original: File) -> Outcome<u64> {
    let socket = BufStream::new(TcpStream::connect(address).await?);
    let tls = connector.connect(HOST_NAME.try_into()?, socket).await?;
    let (mut sender, connection) = client::conn::http1::handshake(TokioIo::new(tls)).await?;
    let connection = tokio::spawn(connection);

    let request = Request::get("/")
        .header(HOST, HOST_NAME)
        .header(CONNECTION, "close")
        .body(Empty::<Bytes>::new())?;
    let mut body = sender.send_request(request).await?.into_data_stream();

    let mut original = BufReader::new(original);
    let (mut expected, mut len) = (Vec::new(), 0);
    while let Some(chunk) = body.try_next().await? {
        expected.clear();
        let mut part = (&mut original).take(chunk.len() as u64);
        part.read_to_end(&mut expected).await?;
        if chunk != expected {
            return Err(format!("the download differs from the file after byte {len}").into());
        }
        len += chunk.len() as u64;
    }
    if original.read(&mut [0]).await? > 0 {
        return Err(format!("the download ended early, after {len} bytes").into());
    }
    connection.await??;
    Ok(len)
}
