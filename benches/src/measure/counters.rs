//! yieldstore's own counters.

/// What yieldstore counts inside.
#[derive(Clone, Copy, Debug, Default)]
pub struct Counters {
    /// Page accesses served from memory.
    pub hits: u64,
    /// The hits on the predicted frame.
    pub predicted_hits: u64,
    /// Pages copied to another frame.
    pub pages_moved: u64,
    /// Pages read from disk.
    pub reads: u64,
    /// Checkpoints written.
    pub checkpoints: u64,
}

impl Counters {
    const PAGE_BYTES: u64 = 4096;

    pub(crate) fn of(db: &yieldstore::Database) -> Self {
        let yieldstore::Stats { hits, predicted_hits, pages_moved, reads, checkpoints, .. } =
            db.stats();
        Self { hits, predicted_hits, pages_moved, reads, checkpoints }
    }

    pub(crate) fn since(self, earlier: Self) -> Self {
        Self {
            hits: self.hits - earlier.hits,
            predicted_hits: self.predicted_hits - earlier.predicted_hits,
            pages_moved: self.pages_moved - earlier.pages_moved,
            reads: self.reads - earlier.reads,
            checkpoints: self.checkpoints - earlier.checkpoints,
        }
    }

    /// The bytes of the pages read from disk.
    pub fn bytes_read(self) -> u64 {
        self.reads * Self::PAGE_BYTES
    }

    /// The share of hits that landed on the predicted frame.
    pub fn predicted_share(self) -> f64 {
        self.predicted_hits as f64 / self.hits.max(1) as f64
    }

    /// The bytes copied between frames for each hit.
    pub fn bytes_moved_per_access(self) -> f64 {
        (self.pages_moved * Self::PAGE_BYTES) as f64 / self.hits.max(1) as f64
    }
}
