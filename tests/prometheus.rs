//! The Prometheus example: the container's limit, and a scrape over loopback.

#[path = "../examples/prometheus/cgroup.rs"]
mod cgroup;
#[path = "../examples/prometheus/exporter.rs"]
mod exporter;

use std::net::SocketAddr;
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::{fs, io, process};

use pooled_bytes::Pool;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

const V2_MOUNT: &str = "30 23 0:26 / /cg rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate\n";
const V1_MOUNTS: &str = "\
    22 1 8:1 / / rw - ext4 /dev/sda1 rw\n\
    33 32 0:30 / /cg/cpu rw - cgroup cgroup rw,cpu,cpuacct\n\
    36 32 0:33 / /cg/memory rw - cgroup cgroup rw,memory\n\
    42 32 0:39 / /cg/unified rw - cgroup2 cgroup2 rw\n";
const V1_UNLIMITED: &str = "9223372036854771712\n";

/// The limit on a system that has these files.
fn limit_with(groups: &str, mounts: &str, files: &[(&str, &str)]) -> io::Result<Option<u64>> {
    static SYSTEMS: AtomicUsize = AtomicUsize::new(0);
    let number = SYSTEMS.fetch_add(1, Ordering::Relaxed);
    let name = format!("cgroups-{}-{number}", process::id());
    let root = Path::new(env!("CARGO_TARGET_TMPDIR")).join(name);
    let proc = [
        ("proc/self/cgroup", groups),
        ("proc/self/mountinfo", mounts),
    ];
    for (path, text) in proc.iter().chain(files) {
        let path = root.join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, text).unwrap();
    }
    let limit = cgroup::memory_limit(&root);
    fs::remove_dir_all(root).unwrap();
    limit
}

#[test]
fn a_container_with_its_own_namespace_has_the_limit_at_the_mount() {
    let limit = limit_with("0::/\n", V2_MOUNT, &[("cg/memory.max", "536870912\n")]);
    assert_eq!(limit.unwrap(), Some(512 << 20));
}

#[test]
fn the_lowest_limit_of_nested_groups_counts() {
    for limits in [
        ["100", "max", "300"],
        ["max", "100", "max"],
        ["300", "200", "100"],
    ] {
        let files = [
            ("cg/pods/memory.max", limits[0]),
            ("cg/pods/a:b/memory.max", limits[1]),
            ("cg/pods/a:b/app/memory.max", limits[2]),
            ("cg/pods/a:b/app/child/memory.max", "1"),
            ("cg/pods/other/memory.max", "1"),
            ("memory.max", "1"),
        ];
        let limit = limit_with("0::/pods/a:b/app\n", V2_MOUNT, &files);
        assert_eq!(limit.unwrap(), Some(100), "{limits:?}");
    }
}

#[test]
fn version_1_follows_the_memory_controller() {
    let files = [
        ("cg/memory/memory.limit_in_bytes", V1_UNLIMITED),
        ("cg/memory/jobs/memory.limit_in_bytes", "4096\n"),
        ("cg/memory/jobs/7/memory.limit_in_bytes", V1_UNLIMITED),
        ("cg/memory/other/memory.limit_in_bytes", "1\n"),
        ("cg/cpu/jobs/memory.limit_in_bytes", "1\n"),
    ];
    let groups = "5:cpu,cpuacct:/other\n4:memory:/jobs/7\n0::/\n";
    assert_eq!(limit_with(groups, V1_MOUNTS, &files).unwrap(), Some(4096));
}

#[test]
fn a_container_that_mounts_only_its_own_group_finds_its_limit_and_those_above() {
    let groups = "4:memory:/docker/a\\x2db c\n";
    let mounts = "36 32 0:33 /docker/a\\134x2db\\040c /cg ro - cgroup cgroup rw,memory\n";
    let own = ("cg/memory.limit_in_bytes", "8192\n");
    assert_eq!(limit_with(groups, mounts, &[own]).unwrap(), Some(8192));

    let above = ("cg/memory.stat", "rss 1\nhierarchical_memory_limit 4096\n");
    assert_eq!(
        limit_with(groups, mounts, &[own, above]).unwrap(),
        Some(4096)
    );
}

#[test]
fn there_may_be_no_limit() {
    let v1 = [("cg/memory/memory.limit_in_bytes", V1_UNLIMITED)];
    let outcomes = [
        limit_with("0::/app\n", V2_MOUNT, &[("cg/app/memory.max", "max\n")]),
        limit_with("0::/app\n", V2_MOUNT, &[]),
        limit_with("0::/app\n", "", &[("cg/app/memory.max", "1\n")]),
        limit_with("0::/../outside\n", V2_MOUNT, &[("cg/memory.max", "1\n")]),
        limit_with("4:memory:/\n", V1_MOUNTS, &v1),
        cgroup::memory_limit(&Path::new(env!("CARGO_TARGET_TMPDIR")).join("no-proc")),
    ];
    assert_eq!(outcomes.map(Result::unwrap), [None; 6]);
}

#[test]
fn a_limit_that_is_not_a_number_is_an_error_that_names_it() {
    let error = limit_with("0::/\n", V2_MOUNT, &[("cg/memory.max", "lots\n")]).unwrap_err();
    assert!(
        error.to_string().contains("memory.max holds \"lots\""),
        "{error}"
    );
}

async fn serving(pool: &Pool) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(exporter::serve(listener, pool.clone()));
    address
}

async fn ask(server: SocketAddr, request: &str) -> String {
    let mut socket = TcpStream::connect(server).await.unwrap();
    socket.write_all(request.as_bytes()).await.unwrap();
    let mut response = String::new();
    socket.read_to_string(&mut response).await.unwrap();
    response
}

const SCRAPE: &str = "GET /metrics HTTP/1.1\r\nHost: test\r\n\r\n";

#[tokio::test]
async fn each_scrape_has_the_figures_of_that_moment() {
    let pool = Pool::builder().memory_limit(1 << 20).build().unwrap();
    let server = serving(&pool).await;
    let held = pool.alloc(1 << 20);
    pool.try_alloc(1).unwrap_err();
    let response = ask(server, SCRAPE).await;
    for line in [
        "HTTP/1.1 200 OK",
        "Content-Type: text/plain; version=0.0.4; charset=utf-8",
        "# TYPE pooled_bytes_in_use_bytes gauge",
        "pooled_bytes_in_use_bytes 1048576",
        "pooled_bytes_limit_bytes 1048576",
        "# TYPE pooled_bytes_refusals_total counter",
        "pooled_bytes_refusals_total 1",
    ] {
        assert!(response.lines().any(|it| it == line), "{line}:\n{response}");
    }
    drop(held);
    assert!((ask(server, SCRAPE).await).contains("\npooled_bytes_in_use_bytes 0\n"));
}

#[tokio::test]
async fn other_requests_are_refused_and_keep_no_scrape_waiting() {
    let server = serving(&Pool::new()).await;
    let _silent = TcpStream::connect(server).await.unwrap();
    let endless = format!("{:a<8192}", "GET /metrics HTTP/1.1\r\nLong: ");
    for (request, status) in [
        ("GET / HTTP/1.1\r\n\r\n", "404"),
        ("\0\r\n\r\n", "400"),
        (&endless, "431"),
        (SCRAPE, "200"),
    ] {
        let response = ask(server, request).await;
        assert!(
            response.starts_with(&format!("HTTP/1.1 {status} ")),
            "{response}"
        );
        assert!(!response.contains("limit_bytes"), "{response}");
    }
}
