//! Histograms of latency.

use std::{fmt, time::Duration};

use yieldstore_runtime::LatencyCounts;

/// A histogram of how long one kind of operation has taken since the database was opened.
///
/// ```
/// # futures::executor::block_on(async {
/// # let folder = tempfile::tempdir().unwrap();
/// # let db = yieldstore::Database::open(folder.path()).await?;
/// db.table("users").await?;
/// let commits = db.stats().commit_latency;
/// assert_eq!(commits.count(), 1);
/// assert!(commits.quantile(0.99) > commits.sum());
/// # db.close().await }).unwrap();
/// ```
#[derive(Clone, Copy, Default)]
pub struct Latency(pub(crate) LatencyCounts);

impl Latency {
    /// Returns the number of operations that have been measured.
    pub fn count(&self) -> u64 {
        self.0.0.iter().sum()
    }

    /// Returns the total time that the measured operations took.
    pub fn sum(&self) -> Duration {
        self.0.1
    }

    /// Returns each bucket's upper bound and the number of operations in that bucket alone, in ascending
    /// order. The last bound is [`Duration::MAX`], and the others may change between releases.
    pub fn buckets(&self) -> impl Iterator<Item = (Duration, u64)> {
        let bounds = (0..self.0.0.len() - 1).map(|bucket| Duration::from_micros(1 << bucket));
        bounds.chain([Duration::MAX]).zip(self.0.0)
    }

    /// Returns the lowest bucket bound below which the given `share` of the operations lies, from 0 to 1.
    /// For example, 0.99 gives an upper bound for the 99th percentile. It is zero if nothing has been
    /// measured.
    pub fn quantile(&self, share: f64) -> Duration {
        let (wanted, mut seen) = (share.min(1.0) * self.count() as f64, 0);
        let mut filled = self.buckets().filter(|&(_, count)| count > 0);
        let bucket = filled.find(|&(_, count)| {
            seen += count;
            seen as f64 >= wanted
        });
        bucket.map_or(Duration::ZERO, |(bound, _)| bound)
    }
}

impl fmt::Debug for Latency {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (median, p99) = (self.quantile(0.5), self.quantile(0.99));
        write!(f, "{} times, half under {median:?}, 99% under {p99:?}", self.count())
    }
}
