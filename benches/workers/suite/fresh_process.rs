//! Measurements that a process can make only once. Each figure is printed as `name value`.

use std::hint::black_box;
use std::ops::Range;
use std::time::{Duration, Instant};

use super::random::Random;
use super::{bursts, Buffer, KIB, MIB};

pub fn run<B: Buffer>(workload: &str) {
    match workload {
        "first_touch" => first_touch::<B>(),
        "resident" => resident::<B>(),
        _ => panic!("`once` takes first_touch or resident, not `{workload}`"),
    }
}

/// The first burst of a process, which pays for every page.
fn first_touch<B: Buffer>() {
    let sizes = bursts::sizes(1, &mut Random::default());
    let start = Instant::now();
    let buffers = bursts::fill::<B>(&sizes);
    println!("ns {}", start.elapsed().as_nanos() / buffers.len() as u128);
}

/// Resident memory above the process's baseline: under load, and after most of the load is gone.
fn resident<B: Buffer>() {
    const SIZES: Range<usize> = 64..256 * KIB;
    const LIVE_BYTES: usize = 256 * MIB;
    const REPLACEMENTS_EACH: usize = 10;

    let baseline = resident_bytes();
    let growth = || resident_bytes().saturating_sub(baseline) as f64;
    let mut random = Random::default();
    let mut buffers = Vec::new();
    let mut live_bytes = 0;

    let start = Instant::now();
    while live_bytes < LIVE_BYTES {
        let size = random.log_uniform(SIZES);
        buffers.push(B::filled(size));
        live_bytes += size;
    }
    for _ in 0..buffers.len() * REPLACEMENTS_EACH {
        let (slot, size) = (random.uniform(0..buffers.len()), random.log_uniform(SIZES));
        live_bytes = live_bytes - buffers[slot].len() + size;
        buffers[slot] = B::filled(size);
    }
    println!("ms {}", start.elapsed().as_secs_f64() * 1e3);
    println!("per_live_byte {}", growth() / live_bytes as f64);
    buffers.iter().for_each(B::check_filled);

    let survivors: Vec<B> = buffers.into_iter().step_by(100).collect();
    tick_over::<B>(Duration::from_secs(3), &mut random);
    println!("mib_left {}", growth() / MIB as f64);
    survivors.iter().for_each(B::check_filled);
}

/// Makes 10,000 small allocations a second, as a quiet server would.
fn tick_over<B: Buffer>(duration: Duration, random: &mut Random) {
    let start = Instant::now();
    for millisecond in 1..=duration.as_millis() as u64 {
        for _ in 0..10 {
            black_box(&B::tagged(random.log_uniform(64..4 * KIB), millisecond));
        }
        std::thread::sleep(Duration::from_millis(millisecond).saturating_sub(start.elapsed()));
    }
}

fn resident_bytes() -> usize {
    let status = std::fs::read_to_string("/proc/self/status").expect("Linux's /proc is mounted");
    let field = status.lines().find_map(|line| line.strip_prefix("VmRSS:"));
    let kib = field.and_then(|field| field.split_whitespace().next()?.parse::<usize>().ok());
    kib.expect("the status gives VmRSS in kB") * KIB
}
