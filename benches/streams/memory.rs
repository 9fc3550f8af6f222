//! Resident memory for each proxied pair.

use std::io::{ErrorKind, Read, Write};
use std::process::Command;
use std::time::Duration;
use std::{env, fs, net, thread};

use super::contenders::{block_on, connection, Contender, Pooled, Tokio};

/// With the warm-up, the four sockets of these fit the usual limit of 1,024 open files.
const IDLE_PAIRS: usize = 220;
/// Each of these also fills the kernel's buffers, with megabytes.
const STALLED_PAIRS: usize = 40;
/// Pairs that pay the costs which do not grow with their number.
const WARM_UP: usize = 20;
const CHILD: &str = "STREAMS_CHILD";

pub const ROWS: [(&str, &str); 2] = [
    ("Idle, after 32 KiB each way", "idle"),
    ("Stalled, with a receiver that never reads", "stalled"),
];

/// KiB for each pair, ours first.
pub fn measure(load: &str) -> [f64; 2] {
    ["pooled", "tokio"].map(|contender| {
        let mut child = Command::new(env::current_exe().unwrap());
        let child = child.env(CHILD, format!("{contender} {load}"));
        let output = child.output().unwrap();
        assert!(output.status.success(), "{output:?}");
        String::from_utf8_lossy(&output.stdout).parse().unwrap()
    })
}

/// Returns whether [`measure`] started this process.
pub fn run_as_child() -> bool {
    let Ok(job) = env::var(CHILD) else {
        return false;
    };
    let (contender, load) = job.split_once(' ').unwrap();
    let (count, load): (_, Load) = match load {
        "idle" => (IDLE_PAIRS, exchange),
        _ => (STALLED_PAIRS, flood),
    };
    let kib = match contender {
        "pooled" => kib_per_pair::<Pooled>(count, load),
        _ => kib_per_pair::<Tokio>(count, load),
    };
    print!("{kib}");
    true
}

type Load = fn(client: &net::TcpStream, server: &net::TcpStream);

static DATA: [u8; 32 << 10] = [7; 32 << 10];

fn exchange(client: &net::TcpStream, server: &net::TcpStream) {
    let mut received = [0; DATA.len()];
    for (mut from, mut to) in [(client, server), (server, client)] {
        from.write_all(&DATA).unwrap();
        to.read_exact(&mut received).unwrap();
        assert!(received == DATA);
    }
}

fn flood(mut client: &net::TcpStream, server: &net::TcpStream) {
    exchange(client, server);
    let patience = Duration::from_millis(20);
    client.set_write_timeout(Some(patience)).unwrap();
    let error = (0..).find_map(|_| client.write(&DATA).err()).unwrap();
    assert_eq!(error.kind(), ErrorKind::WouldBlock);
}

fn kib_per_pair<C: Contender>(count: usize, load: Load) -> f64 {
    let (send_runtime, runtime) = std::sync::mpsc::channel();
    thread::spawn(move || {
        block_on(async {
            send_runtime
                .send(tokio::runtime::Handle::current())
                .unwrap();
            std::future::pending::<()>().await;
        });
    });
    let runtime = runtime.recv().unwrap();
    let _entered = runtime.enter();

    let mut before = 0.0;
    for opened in 0..WARM_UP + count {
        if opened == WARM_UP {
            before = resident_kib();
        }
        let ((client, a), (server, b)) = (connection(), connection());
        runtime.spawn(C::proxy(a, b));
        load(&client, &server);
        // They stay open until the process ends.
        std::mem::forget((client, server));
    }
    (resident_kib() - before) / count as f64
}

/// Counted from the page tables: the cheaper figures in `statm` and `status` are approximate.
fn resident_kib() -> f64 {
    let rollup = fs::read_to_string("/proc/self/smaps_rollup").unwrap();
    let line = rollup.lines().find_map(|line| line.strip_prefix("Rss:"));
    line.unwrap().trim_end_matches("kB").trim().parse().unwrap()
}
