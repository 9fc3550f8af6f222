//! Notices when an arena's resident memory outgrows its load.

/// Below this, scattered free pages are not worth a page fault to anyone.
const TOLERATED_BYTES: usize = 32 << 20;

/// Under a level load, runs of changing sizes wander over ever more pages, and each page is used
/// again too soon for the release delay to catch it. Bursts leave pages idle too, but need them
/// all again. The depth of the load's recent falls tells the two apart.
#[derive(Debug, Default)]
pub(crate) struct Footprint {
    used: usize,
    resident: usize,
    /// The most that was used in this epoch.
    peak: usize,
    /// The deepest fall from the peak, in this epoch and in the one before.
    falls: [usize; 2],
}

impl Footprint {
    pub(crate) fn occupy(&mut self, bytes: usize, newly_resident: usize) {
        self.used += bytes;
        self.resident += newly_resident;
        self.peak = self.peak.max(self.used);
    }

    pub(crate) fn vacate(&mut self, bytes: usize) {
        self.used -= bytes;
        self.falls[0] = self.falls[0].max(self.peak - self.used);
    }

    pub(crate) fn release(&mut self, bytes: usize) {
        self.resident -= bytes;
    }

    pub(crate) fn start_epoch(&mut self) {
        self.peak = self.used;
        self.falls = [0, self.falls[0]];
    }

    pub(crate) fn idle_bytes(&self) -> usize {
        self.resident - self.used
    }

    pub(crate) fn is_bloated(&self) -> bool {
        let is_level = self.falls.iter().all(|&fall| fall <= self.peak / 4);
        is_level && self.resident > TOLERATED_BYTES.max(self.peak + self.peak / 32)
    }
}
