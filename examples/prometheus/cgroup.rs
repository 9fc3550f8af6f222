//! The memory limit of this process's control group, in version 1 or 2.

use std::path::{Component, Path, PathBuf};
use std::{fs, io};

/// Version 1 writes "no limit" as a number just under 2^63.
const UNLIMITED: u64 = 1 << 62;

#[derive(Clone, Copy)]
enum Version {
    V1,
    V2,
}

/// The lowest limit of the process's group and the groups above it, or `None` if there is none.
/// `root` is `/`, except in tests.
pub fn memory_limit(root: &Path) -> io::Result<Option<u64>> {
    let groups = read_if_present(&root.join("proc/self/cgroup"))?;
    let mounts = read_if_present(&root.join("proc/self/mountinfo"))?;
    let mut limits = Vec::new();
    for (version, group) in groups.lines().filter_map(memory_group) {
        for (mounted_group, mount_point) in mounts.lines().filter_map(|it| version.mount(it)) {
            // A container often sees only its own part of the hierarchy.
            let Ok(below) = group.strip_prefix(mounted_group) else {
                continue;
            };
            if below.components().any(|it| it == Component::ParentDir) {
                continue;
            }
            for level in below.ancestors() {
                limits.extend(version.limits_in(&root.join(&mount_point).join(level))?);
            }
        }
    }
    Ok(limits.into_iter().min().filter(|&limit| limit < UNLIMITED))
}

/// From a line such as `4:memory:/docker/1f0c` or `0::/system.slice/app.service`.
fn memory_group(line: &str) -> Option<(Version, &Path)> {
    let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
    let version = match controllers {
        "" => Version::V2,
        list if names_memory(list) => Version::V1,
        _ => return None,
    };
    Some((version, Path::new(group)))
}

fn names_memory(list: &str) -> bool {
    list.split(',').any(|name| name == "memory")
}

impl Version {
    /// The group that a line of `mountinfo` mounts, and where below the root, if it is of this
    /// version: `36 32 0:33 /docker/1f0c /sys/fs/cgroup/memory rw - cgroup cgroup rw,memory`.
    fn mount(self, line: &str) -> Option<(PathBuf, PathBuf)> {
        let (place, filesystem) = line.split_once(" - ")?;
        let is_wanted = match (self, &filesystem.split(' ').collect::<Vec<_>>()[..]) {
            (Self::V1, ["cgroup", _, options]) => names_memory(options),
            (Self::V2, ["cgroup2", ..]) => true,
            _ => false,
        };
        let mut paths = place.split(' ').skip(3);
        let (group, mount_point) = (paths.next()?, paths.next()?.strip_prefix('/')?);
        is_wanted.then(|| (unescape(group), unescape(mount_point)))
    }

    fn limits_in(self, directory: &Path) -> io::Result<Vec<u64>> {
        // Each file, with what comes before the number on its line.
        let sources: &[(&str, &str)] = match self {
            // The second also covers the groups above that are not mounted here.
            Self::V1 => &[
                ("memory.limit_in_bytes", ""),
                ("memory.stat", "hierarchical_memory_limit "),
            ],
            Self::V2 => &[("memory.max", "")],
        };
        let mut limits = Vec::new();
        for (name, key) in sources {
            let path = directory.join(name);
            let text = read_if_present(&path)?;
            match text.lines().find_map(|line| line.strip_prefix(key)) {
                None | Some("max") => {}
                Some(number) => limits.push(number.parse().map_err(|_| {
                    let cause = format!("{} holds {number:?}, not a limit", path.display());
                    io::Error::new(io::ErrorKind::InvalidData, cause)
                })?),
            }
        }
        Ok(limits)
    }
}

/// `mountinfo` writes these four characters in octal.
fn unescape(field: &str) -> PathBuf {
    let escapes = [
        (r"\040", " "),
        (r"\011", "\t"),
        (r"\012", "\n"),
        (r"\134", "\\"),
    ];
    let replace = |path: String, (code, character)| path.replace(code, character);
    escapes.into_iter().fold(field.into(), replace).into()
}

/// A missing file is empty: the root group has no limit file, and other systems have no `/proc`.
fn read_if_present(path: &Path) -> io::Result<String> {
    match fs::read(path) {
        Ok(bytes) => Ok(String::from_utf8_lossy(&bytes).into()),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(String::new()),
        Err(error) => {
            let cause = format!("cannot read {}: {error}", path.display());
            Err(io::Error::new(error.kind(), cause))
        }
    }
}
