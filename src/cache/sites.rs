//! Sampled live bytes by allocating call site.

#![forbid(unsafe_code)]

use std::cell::Cell;
use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::num::NonZeroU32;
use std::panic::Location;

use crate::sync::Mutex;

pub(crate) type CallSite = &'static Location<'static>;

/// One more than a site's index in the table.
#[derive(Clone, Copy, Debug)]
pub(crate) struct SiteKey(NonZeroU32);

impl SiteKey {
    fn index(self) -> usize {
        self.0.get() as usize - 1
    }
}

#[derive(Default)]
struct Table {
    keys: HashMap<CallSite, SiteKey>,
    live_bytes: Vec<u128>,
}

/// A block of `size` bytes is sampled with probability `size / every`, and then stands for
/// `every` bytes. A larger one is always sampled, and stands for itself.
pub(crate) struct Sites {
    every: usize,
    table: Mutex<Table>,
}

impl Sites {
    pub(super) fn new(every: usize) -> Self {
        Self {
            every,
            table: Mutex::new(Table::default()),
        }
    }

    #[inline(never)]
    pub(super) fn sample(&self, site: CallSite, size: usize) -> Option<SiteKey> {
        if random() % self.every as u64 >= size as u64 {
            return None;
        }
        let mut table = self.table.lock();
        let Table { keys, live_bytes } = &mut *table;
        let key = *keys.entry(site).or_insert_with(|| {
            live_bytes.push(0);
            SiteKey(NonZeroU32::MIN.saturating_add(live_bytes.len() as u32 - 1))
        });
        live_bytes[key.index()] += self.weight(size);
        Some(key)
    }

    #[inline(never)]
    pub(super) fn remove(&self, key: SiteKey, size: usize) {
        self.table.lock().live_bytes[key.index()] -= self.weight(size);
    }

    fn weight(&self, size: usize) -> u128 {
        size.max(self.every) as u128
    }

    /// The sites that hold memory, largest first.
    pub(crate) fn live(&self) -> Vec<(CallSite, usize)> {
        let table = self.table.lock();
        let bytes = |key: &SiteKey| table.live_bytes[key.index()];
        let mut live: Vec<_> = (table.keys.iter())
            .map(|(&site, key)| (site, usize::try_from(bytes(key)).unwrap_or(usize::MAX)))
            .filter(|&(_, bytes)| bytes > 0)
            .collect();
        live.sort_by_key(|&(site, bytes)| (std::cmp::Reverse(bytes), site));
        live
    }
}

/// A fixed stride would fall into step with a program's own cycle of allocations.
fn random() -> u64 {
    thread_local!(static STATE: Cell<u64> = Cell::new(RandomState::new().hash_one(()) | 1));
    let xorshift = |state: &Cell<u64>| {
        let mut value = state.get();
        value ^= value << 13;
        value ^= value >> 7;
        value ^= value << 17;
        state.set(value);
        value
    };
    STATE.try_with(xorshift).unwrap_or(0)
}
