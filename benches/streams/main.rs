//! `pooled_bytes::io` beside tokio's and tokio-util's, with default settings. Linux only.
//!
//! ```text
//! cargo bench --features io --bench streams [-- FILTER...]
//! ```
//!
//! A speed is work for each second of the measured thread's CPU time, system calls included. The
//! two contenders take turns many times: a figure is the median sample, and the ratio is the
//! median of each turn's own. TCP is over loopback. In the bulk rows the peers run on other
//! threads. In the round trips they share the proxy's thread, so their time is in both figures.
//!
//! Each memory figure comes from a fresh process, which also holds the peers as bare sockets. It
//! is the growth in resident memory for each pair, with its task and its two sockets.

#[cfg(target_os = "linux")]
mod contenders;
#[cfg(target_os = "linux")]
mod memory;
#[cfg(target_os = "linux")]
mod speed;
#[cfg(target_os = "linux")]
mod table;

fn main() {
    #[cfg(target_os = "linux")]
    table::run();
    #[cfg(not(target_os = "linux"))]
    println!("streams: skipped, because it reads /proc");
}
