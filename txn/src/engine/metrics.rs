//! What the transactions count.

use std::time::Duration;

use yieldstore_runtime::{Counters, Latencies, LatencyCounts};

use crate::{gc::GcStats, mvcc::VersionStore};

const COMMITS: usize = 0;
const CONFLICTS: usize = 1;

/// The counters of a database. The public `yieldstore::Stats` documents each.
#[derive(Clone, Copy, Debug)]
#[expect(missing_docs)]
pub struct Stats {
    pub pool: yieldstore_bufpool::Stats,
    pub gc: GcStats,
    pub commits: u64,
    pub conflicts: u64,
    pub log_bytes: u64,
    pub version_bytes: u64,
    pub data_bytes: u64,
    pub commit_latencies: LatencyCounts,
    pub log_write_latencies: LatencyCounts,
}

#[derive(Default)]
pub(crate) struct Metrics {
    counters: Counters<2>,
    commit_latencies: Latencies,
}

impl Metrics {
    /// Counts a commit. Only one that has written has a latency.
    #[inline]
    pub(crate) fn count_commit(&self, latency: Option<Duration>) {
        latency.inspect(|&latency| self.commit_latencies.record(latency));
        self.counters.add(COMMITS, 1);
    }

    pub(crate) fn count_conflict(&self) {
        self.counters.add(CONFLICTS, 1);
    }

    pub(super) fn stats(&self, store: &VersionStore, gc: GcStats) -> Stats {
        let pool = store.pool();
        Stats {
            pool: pool.stats(),
            gc,
            commits: self.counters.get(COMMITS),
            conflicts: self.counters.get(CONFLICTS),
            log_bytes: pool.wal().volume(),
            version_bytes: store.undo().size(),
            data_bytes: pool.files().data_len(),
            commit_latencies: self.commit_latencies.counts(),
            log_write_latencies: pool.wal().write_latencies(),
        }
    }
}
