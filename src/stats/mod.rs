//! Counters and sizes.

mod latency;

use std::time::Duration;

pub use self::latency::Latency;

/// What a database has done since it was opened.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Stats {
    /// Page accesses that found the page in memory.
    pub hits: u64,
    /// The hits that found the page in its predicted frame.
    pub predicted_hits: u64,
    /// Pages that were copied to another frame, to make predictions come true.
    pub pages_moved: u64,
    /// The hits that found the page in [far memory](crate::FarMemory).
    pub far_hits: u64,
    /// Pages that moved from far memory to the cache.
    pub promotions: u64,
    /// Pages that moved from the cache to far memory.
    pub demotions: u64,
    /// Pages read from disk.
    pub reads: u64,
    /// Pages written in place. Their copies against torn writes are not counted.
    pub writes: u64,
    /// Page reads that have been started and whose pages are not ready yet, whether they wait for the
    /// kernel, are in it, or wait to be checked.
    pub reads_in_flight: u64,
    /// The most that `reads_in_flight` has been.
    pub peak_reads_in_flight: u64,
    /// Successful commits, read-only ones included.
    pub commits: u64,
    /// Writes and serializable commits that lost to another transaction.
    pub conflicts: u64,
    /// Bytes of log, padding included.
    pub log_bytes: u64,
    /// Checkpoints written.
    pub checkpoints: u64,
    /// The bytes that replaced row versions take now, until they are collected.
    pub version_bytes: u64,
    /// How long the oldest open snapshot has been behind the commits of others.
    pub snapshot_lag: Duration,
    /// The snapshots that have become old. Versions are collected past them, and those that they see
    /// are copied to an archive first.
    pub old_snapshots: u64,
    /// The bytes of those copies.
    pub archive_bytes: u64,
    /// How long the oldest transaction that has written has stayed open while others wrote.
    pub writer_lag: Duration,
    /// The open transactions that have written and stayed open for long. Versions are collected past
    /// them, except for their own.
    pub long_writers: u64,
    /// The bytes of the data file that have been written, free pages included.
    pub data_bytes: u64,
    /// The times that a writer has waited for the log, a checkpoint, write-back or garbage collection
    /// to catch up.
    pub stalls: u64,
    /// The commits that have written, from the call to its return.
    pub commit_latency: Latency,
    /// Page reads, from getting a frame to being checked.
    pub read_latency: Latency,
    /// Writing and syncing one batch of a log.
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
    /// The rows, as the latest writes leave them, committed or not.
    pub rows: u64,
    /// The bytes of the pages that hold the rows.
    pub leaf_bytes: u64,
    /// The mean share of those pages that is in use, from 0 to 1.
    pub leaf_fill: f64,
    /// The bytes of the pages that hold values too large for a leaf.
    pub large_value_bytes: u64,
}

impl TableStats {
    pub(crate) fn new(inner: yieldstore_txn::TableStats) -> Self {
        let yieldstore_txn::TableStats { rows, leaf_bytes, leaf_fill, large_value_bytes } = inner;
        Self { rows, leaf_bytes, leaf_fill, large_value_bytes }
    }
}
