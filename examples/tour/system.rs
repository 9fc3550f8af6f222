//! What the operating system says about this process.

use std::convert::Infallible;
use std::fmt;
use std::str::FromStr;

pub use platform::raise_open_files;

/// A figure is `None` where the system does not tell it.
pub struct Sample {
    /// User and system time, of all threads.
    pub cpu_ms: Option<f64>,
    pub resident_mib: Option<f64>,
    pub peak_mib: Option<f64>,
}

impl fmt::Display for Sample {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let figures = [self.cpu_ms, self.resident_mib, self.peak_mib];
        let words = figures.map(|figure| figure.map_or("-".into(), |it| it.to_string()));
        f.write_str(&words.join(" "))
    }
}

impl FromStr for Sample {
    type Err = Infallible;

    fn from_str(line: &str) -> Result<Self, Infallible> {
        let mut words = line.split(' ');
        let mut figure = || words.next()?.parse().ok();
        Ok(Self {
            cpu_ms: figure(),
            resident_mib: figure(),
            peak_mib: figure(),
        })
    }
}

#[cfg(unix)]
mod platform {
    use std::mem::MaybeUninit;
    use std::process::{self, Command};

    use super::Sample;

    impl Sample {
        pub fn of_this_process() -> Self {
            let usage = resource_usage();
            let ms = |time: libc::timeval| time.tv_sec as f64 * 1e3 + time.tv_usec as f64 / 1e3;
            // On Linux `ru_maxrss` would include the parent's memory from before the `exec`.
            let (resident_kib, peak_kib) = if cfg!(target_os = "linux") {
                (status_kib("VmRSS:"), status_kib("VmHWM:"))
            } else {
                let unit = if cfg!(target_vendor = "apple") {
                    1024.0
                } else {
                    1.0
                };
                (ps_kib(), usage.map(|it| it.ru_maxrss as f64 / unit))
            };
            Self {
                cpu_ms: usage.map(|it| ms(it.ru_utime) + ms(it.ru_stime)),
                resident_mib: resident_kib.map(|kib| kib / 1024.0),
                peak_mib: peak_kib.map(|kib| kib / 1024.0),
            }
        }
    }

    fn resource_usage() -> Option<libc::rusage> {
        let mut usage = MaybeUninit::zeroed();
        // SAFETY: the call writes one `rusage`, which is all integers and so valid as zeroes too.
        unsafe {
            let status = libc::getrusage(libc::RUSAGE_SELF, usage.as_mut_ptr());
            (status == 0).then(|| usage.assume_init())
        }
    }

    fn status_kib(name: &str) -> Option<f64> {
        let status = std::fs::read_to_string("/proc/self/status").ok()?;
        let field = status.lines().find_map(|line| line.strip_prefix(name))?;
        field.split_whitespace().next()?.parse().ok()
    }

    fn ps_kib() -> Option<f64> {
        let id = process::id().to_string();
        let ps = Command::new("ps").args(["-o", "rss=", "-p", &id]).output();
        String::from_utf8(ps.ok()?.stdout).ok()?.trim().parse().ok()
    }

    /// Returns how many files, up to `wanted`, this process and its children may each have open.
    pub fn raise_open_files(wanted: usize) -> usize {
        let mut limit = libc::rlimit {
            rlim_cur: 0,
            rlim_max: 0,
        };
        // SAFETY: the call writes one `rlimit`.
        unsafe { libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit) };
        let raised = libc::rlimit {
            rlim_cur: (wanted as libc::rlim_t)
                .min(limit.rlim_max)
                .max(limit.rlim_cur),
            ..limit
        };
        // SAFETY: the call reads one `rlimit`.
        if unsafe { libc::setrlimit(libc::RLIMIT_NOFILE, &raised) } == 0 {
            limit = raised;
        }
        limit.rlim_cur.min(wanted as libc::rlim_t) as usize
    }
}

#[cfg(not(unix))]
mod platform {
    use super::Sample;

    impl Sample {
        pub fn of_this_process() -> Self {
            Self {
                cpu_ms: None,
                resident_mib: None,
                peak_mib: None,
            }
        }
    }

    pub fn raise_open_files(wanted: usize) -> usize {
        wanted
    }
}
