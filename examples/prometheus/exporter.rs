//! A pool's figures as a Prometheus collector, and just enough HTTP to serve them.

use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use bytes::{Buf, BufMut};
use pooled_bytes::{Pool, PooledByteBuf};
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{prometheus_text, DescriptorEncoder, EncodeMetric};
use prometheus_client::metrics::{counter::ConstCounter, gauge::ConstGauge};
use prometheus_client::registry::Registry;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{sleep, timeout};

const MAX_REQUEST: usize = 8 * 1024;
const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// Reads the pool at each scrape. Register it with the registry that your program already has.
#[derive(Debug)]
struct PoolCollector(Pool);

impl Collector for PoolCollector {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        // `usage` is cheap enough for every request. `metrics` visits every chunk, which suits a
        // scrape.
        let (usage, metrics) = (self.0.usage(), self.0.metrics());
        let mut emit = |name: &str, help: &str, metric: &dyn EncodeMetric| {
            metric.encode(encoder.encode_descriptor(name, help, None, metric.metric_type())?)
        };

        #[rustfmt::skip]
        let gauges = [
            ("in_use_bytes", "Blocks that buffers refer to.", usage.in_use_bytes()),
            ("cached_bytes", "Freed blocks that threads keep for reuse.", usage.cached_bytes()),
            ("reserved_bytes", "Memory not yet given back to the system.", usage.reserved_bytes()),
            ("peak_bytes", "The most that has been reserved.", metrics.peak_bytes()),
            ("waiters", "Allocations that are waiting for room.", metrics.waiters()),
        ];
        let limit = self.0.memory_limit();
        let limit = limit.map(|bytes| ("limit_bytes", "The bound on reserved bytes.", bytes));
        for (name, help, value) in gauges.into_iter().chain(limit) {
            emit(name, help, &ConstGauge::new(value))?;
        }

        #[rustfmt::skip]
        let counters = [
            ("refusals", "Allocations that were refused.", metrics.refusals()),
            ("overruns", "Allocations that went over the limit.", metrics.overruns()),
        ];
        for (name, help, value) in counters {
            emit(name, help, &ConstCounter::new(value))?;
        }
        Ok(())
    }
}

/// Answers `GET /metrics` with the figures of `pool`, for ever.
pub async fn serve(listener: TcpListener, pool: Pool) {
    let mut registry = Registry::with_prefix("pooled_bytes");
    registry.register_collector(Box::new(PoolCollector(pool)));
    let registry = Arc::new(registry);
    loop {
        let (socket, peer) = match listener.accept().await {
            Ok(accepted) => accepted,
            Err(error) => {
                eprintln!("cannot accept a connection: {error}");
                sleep(ACCEPT_PAUSE).await;
                continue;
            }
        };
        let registry = Arc::clone(&registry);
        tokio::spawn(async move {
            let answered = timeout(REQUEST_TIMEOUT, answer(socket, &registry)).await;
            if let Err(error) = answered.unwrap_or_else(|elapsed| Err(elapsed.into())) {
                eprintln!("cannot answer {peer}: {error}");
            }
        });
    }
}

async fn answer(mut socket: TcpStream, registry: &Registry) -> io::Result<()> {
    // These buffers do not wait at the limit, so a full pool can still be watched.
    let mut request = PooledByteBuf::with_capacity(MAX_REQUEST).limit(MAX_REQUEST);
    let status = loop {
        if socket.read_buf(&mut request).await? == 0 {
            return Ok(());
        }
        match status_for(request.get_ref()) {
            Some(status) => break status,
            None if !request.has_remaining_mut() => break "431 Request Header Fields Too Large",
            None => {}
        }
    };
    let mut body = PooledByteBuf::new();
    if status == OK {
        prometheus_text::encode(&mut body, registry).map_err(io::Error::other)?;
    }
    let head = format!(
        "HTTP/1.1 {status}\r\nContent-Type: {}\r\nContent-Length: {}\r\nConnection: close\r\n\r\n",
        prometheus_text::CONTENT_TYPE,
        body.len()
    );
    let mut response = Buf::chain(head.as_bytes(), body);
    socket.write_all_buf(&mut response).await
}

const OK: &str = "200 OK";

/// `None` while the request is incomplete.
fn status_for(bytes: &[u8]) -> Option<&'static str> {
    let mut headers = [httparse::EMPTY_HEADER; 64];
    let mut request = httparse::Request::new(&mut headers);
    let Ok(progress) = request.parse(bytes) else {
        return Some("400 Bad Request");
    };
    let path = request.path.and_then(|target| target.split('?').next());
    progress
        .is_complete()
        .then_some(match (request.method, path) {
            (Some("GET"), Some("/metrics")) => OK,
            _ => "404 Not Found",
        })
}
