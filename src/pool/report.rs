//! The metrics as a report for a person: our `dumpStats()`.

use std::fmt::{self, Display, Formatter};

use super::{ArenaMetrics, Metrics};
use crate::bookkeeping::Tier;

struct Size(usize);

impl Display for Size {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let units = [(1 << 30, "GiB"), (1 << 20, "MiB"), (1 << 10, "KiB")];
        let text = match units.into_iter().find(|&(unit, _)| self.0 >= unit) {
            Some((unit, name)) => format!("{:.1} {name}", self.0 as f64 / unit as f64),
            None => format!("{} B", self.0),
        };
        f.pad(&text)
    }
}

/// The layout is for people, and may change. Programs should use the methods.
impl Display for Metrics {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write_totals(f, self)?;
        for (index, arena) in self.arenas().iter().enumerate() {
            write_arena(f, index, arena)?;
        }
        if self.arenas().iter().any(has_chunks) {
            f.write_str("\npages: # in use, + partly in use, - free but resident, . not resident")?;
        }
        if !self.sites().is_empty() {
            f.write_str("\nlive bytes by call site (sampled):")?;
        }
        for site in self.sites() {
            let bytes = Size(site.live_bytes());
            write!(f, "\n  {bytes:>10}  {}:{}", site.file(), site.line())?;
        }
        Ok(())
    }
}

fn write_totals(f: &mut Formatter<'_>, metrics: &Metrics) -> fmt::Result {
    write!(
        f,
        "in use {}, cached {}, reserved {}, peak {}, mapped {}",
        Size(metrics.in_use_bytes()),
        Size(metrics.cached_bytes()),
        Size(metrics.reserved_bytes()),
        Size(metrics.peak_bytes()),
        Size(metrics.mapped_bytes()),
    )?;
    if let Some(limit) = metrics.memory_limit() {
        let (overruns, waiters) = (metrics.overruns(), metrics.waiters());
        write!(
            f,
            "\nlimit {}, overruns {overruns}, waiters {waiters}",
            Size(limit)
        )?;
    }
    f.write_str("\nallocations/frees:")?;
    for (&tier, name) in Tier::ALL.iter().zip(["tiny", "small", "normal", "huge"]) {
        write!(
            f,
            " {name} {}/{}",
            metrics.allocations(tier),
            metrics.frees(tier)
        )?;
    }
    write!(
        f,
        "\ncache hits {}, refusals {}, chunks created {}, huge blocks created {}",
        metrics.cache_hits(),
        metrics.refusals(),
        metrics.chunks_created(),
        metrics.huge_created(),
    )
}

fn has_chunks(arena: &ArenaMetrics) -> bool {
    arena.chunk_lists().iter().any(|it| !it.chunks().is_empty())
}

fn write_arena(f: &mut Formatter<'_>, index: usize, arena: &ArenaMetrics) -> fmt::Result {
    if arena.threads() == 0 && !has_chunks(arena) {
        return Ok(());
    }
    write!(f, "\narena {index}, threads {}", arena.threads())?;
    for list in arena.chunk_lists() {
        for chunk in list.chunks() {
            let (name, id, usage, map) = (list.name(), chunk.id(), chunk.usage(), chunk.page_map());
            write!(f, "\n  {name:<5} chunk {id:<3} {usage:>3}% [{map}]")?;
        }
    }
    for class in arena.subpages() {
        write!(
            f,
            "\n  slots of {:>6} B: {} of {} taken, subpages {}",
            class.slot_size(),
            class.slots() - class.free_slots(),
            class.slots(),
            class.subpages(),
        )?;
    }
    Ok(())
}
