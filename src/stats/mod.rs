//! Counters and sizes.

mod latency;

use std::time::Duration;

pub use self::latency::Latency;

/// What a database has done since it was opened, from [`Database::stats`](crate::Database::stats).
///
/// A page is the unit in which data is read, cached and written. A version is the earlier state of a
/// changed row, which is kept for as long as an open transaction may need it.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Stats {
    /// Page accesses that found the page in memory.
    pub hits: u64,
    /// The `hits` that found the page at the place in the cache where the database looks for it first,
    /// which is the fastest case.
    pub predicted_hits: u64,
    /// Pages that were moved within the cache to the place where the database looks for them first.
    pub pages_moved: u64,
    /// The page accesses that found the page in [far memory](crate::FarMemory). They count as `hits` too.
    pub far_hits: u64,
    /// Pages that moved from far memory to the cache.
    pub promotions: u64,
    /// Pages that moved from the cache to far memory.
    pub demotions: u64,
    /// Pages read from disk.
    pub reads: u64,
    /// Pages written to the data file. The extra copies that protect against a partly written page are not
    /// counted.
    pub writes: u64,
    /// Page reads that have been started and whose pages are not ready yet, whether they wait for the
    /// kernel, are in it, or wait to be checked.
    pub reads_in_flight: u64,
    /// The highest number of page reads that have been in flight at once.
    pub peak_reads_in_flight: u64,
    /// Successful commits, read-only ones included.
    pub commits: u64,
    /// Writes and serializable commits that lost to another transaction.
    pub conflicts: u64,
    /// The bytes written to the write-ahead log, padding included.
    pub log_bytes: u64,
    /// The checkpoints that have been written. A checkpoint saves changed pages, so that recovery needs
    /// less of the log.
    pub checkpoints: u64,
    /// The bytes that earlier versions of changed rows take now. They are freed in the background once no
    /// transaction needs them.
    pub version_bytes: u64,
    /// How long the oldest open transaction's view of the database has been behind the commits of others.
    pub snapshot_lag: Duration,
    /// The snapshots of transactions that have stayed open so long that the cleanup of row versions no
    /// longer waits for them. The versions that they can see are copied to an archive first.
    pub old_snapshots: u64,
    /// The bytes of the row versions that have been copied to the archive for the long-lived transactions
    /// that [`old_snapshots`](Self::old_snapshots) counts.
    pub archive_bytes: u64,
    /// How long the oldest transaction that has written has stayed open while others wrote.
    pub writer_lag: Duration,
    /// The open transactions that have written and have stayed open so long that the cleanup of row
    /// versions no longer waits for them. The versions that they have replaced themselves are still kept.
    pub long_writers: u64,
    /// The bytes of the data file that have been written, free pages included.
    pub data_bytes: u64,
    /// The number of times that a writer has waited for background work to catch up: the log, a checkpoint,
    /// the writing of changed pages, or the cleanup of row versions.
    pub stalls: u64,
    /// How long the commits of transactions that have written took, from the call to its return.
    pub commit_latency: Latency,
    /// How long page reads took, from having room in the cache until the page was read and verified.
    pub read_latency: Latency,
    /// How long it took to write and sync each batch of the write-ahead log.
    pub log_write_latency: Latency,
    /// Whether I/O goes through io_uring, and not through threads with blocking calls.
    pub io_uring: bool,
}

impl Stats {
    pub(crate) fn new(inner: yieldstore_txn::Stats, io_uring: bool) -> Self {
        Self {
            hits: inner.pool.hits,
            predicted_hits: inner.pool.predicted_hits,
            pages_moved: inner.pool.pages_moved,
            far_hits: inner.pool.far_hits,
            promotions: inner.pool.promotions,
            demotions: inner.pool.demotions,
            reads: inner.pool.reads,
            writes: inner.pool.writes,
            reads_in_flight: inner.pool.reads_in_flight,
            peak_reads_in_flight: inner.pool.peak_reads_in_flight,
            commits: inner.commits,
            conflicts: inner.conflicts,
            log_bytes: inner.log_bytes,
            checkpoints: inner.pool.checkpoints,
            version_bytes: inner.version_bytes,
            snapshot_lag: inner.gc.snapshot_lag,
            old_snapshots: inner.gc.old_snapshots,
            archive_bytes: inner.gc.archive_bytes,
            writer_lag: inner.gc.writer_lag,
            long_writers: inner.gc.long_writers,
            data_bytes: inner.data_bytes,
            stalls: inner.pool.stalls,
            commit_latency: Latency(inner.commit_latencies),
            read_latency: Latency(inner.pool.read_latencies),
            log_write_latency: Latency(inner.log_write_latencies),
            io_uring,
        }
    }
}

/// The size of a table, from [`Database::table_stats`](crate::Database::table_stats).
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct TableStats {
    /// The number of rows, as the latest writes leave them, whether those are committed or not.
    pub rows: u64,
    /// The bytes of the pages that hold the rows, which are the leaves of the table's B-tree.
    pub leaf_bytes: u64,
    /// How full the pages that hold the rows are on average, from 0 to 1.
    pub leaf_fill: f64,
    /// The bytes of the pages that hold large values, meaning those too large to be stored in one page with
    /// their keys.
    pub large_value_bytes: u64,
}

impl TableStats {
    pub(crate) fn new(inner: yieldstore_txn::TableStats) -> Self {
        let yieldstore_txn::TableStats { rows, leaf_bytes, leaf_fill, large_value_bytes } = inner;
        Self { rows, leaf_bytes, leaf_fill, large_value_bytes }
    }
}
