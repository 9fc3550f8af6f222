//! Running a test in a new process, and looking at that process.

use std::process::Command;
use std::{env, fs};

use pooled_bytes::{Pool, PooledByteBuf};

use crate::support::KIB;

const IS_CHILD: &str = "POOLED_BYTES_FRESH_PROCESS";

/// Runs the calling test again in a new process, where it calls `test`.
pub fn in_fresh_process(test: impl FnOnce()) {
    in_fresh_process_with(|_| {}, test);
}

pub fn in_fresh_process_with(prepare: impl FnOnce(&mut Command), test: impl FnOnce()) {
    if env::var_os(IS_CHILD).is_some() {
        return test();
    }
    // With one test thread, the harness may run a test on a thread that does not have its name.
    let name = test_name(std::any::type_name_of_val(&test));
    let mut child = Command::new(env::current_exe().unwrap());
    child.args(["--exact", name, "--test-threads=1", "--nocapture"]);
    prepare(child.env(IS_CHILD, "1"));
    let output = child.output().unwrap();
    let [said, complaint] = [&output.stdout, &output.stderr].map(|it| String::from_utf8_lossy(it));
    assert!(
        said.contains("1 passed"),
        "{}\n{said}{complaint}",
        output.status
    );
}

/// A closure's type is named `crate::module::test::{{closure}}`.
fn test_name(closure: &str) -> &str {
    let path = closure.split_once("::").unwrap().1;
    path.split_once("::{{closure}}").unwrap().0
}

/// A field of a `status` file in `/proc`.
pub fn field(status: &str, name: &str) -> String {
    let value = status
        .lines()
        .find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
    value.unwrap().split_whitespace().next().unwrap().to_owned()
}

fn own_bytes(name: &str) -> usize {
    let status = fs::read_to_string("/proc/self/status").unwrap();
    field(&status, name).parse::<usize>().unwrap() * KIB
}

pub fn resident() -> usize {
    own_bytes("RssAnon")
}

pub fn peak_resident() -> usize {
    own_bytes("VmHWM")
}

/// The `status` of each thread but the test's and the harness's.
pub fn other_threads() -> Vec<String> {
    let own = fs::read_link("/proc/thread-self").unwrap();
    let ours = [
        own.file_name().unwrap().to_owned(),
        std::process::id().to_string().into(),
    ];
    let tasks = fs::read_dir("/proc/self/task")
        .unwrap()
        .map(|it| it.unwrap().path());
    let others = tasks.filter(|task| !ours.iter().any(|id| task.ends_with(id)));
    others
        .filter_map(|task| fs::read_to_string(task.join("status")).ok())
        .collect()
}

pub fn filled(pool: &Pool, len: usize) -> PooledByteBuf {
    let mut buf = pool.alloc(len);
    buf.resize(len, 1);
    buf
}

pub fn fill_and_drop(pool: &Pool, count: usize, len: usize) {
    drop((0..count).map(|_| filled(pool, len)).collect::<Vec<_>>());
}
