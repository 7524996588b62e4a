//! Histograms of latency.

use std::time::Duration;

use super::Counters;

/// Bucket `i` counts the times under 2^`i` microseconds, and the last counts all others.
const BUCKETS: usize = 27;

/// The count of each bucket, and the sum of all times.
pub type LatencyCounts = ([u64; BUCKETS], Duration);

/// One histogram.
#[derive(Default)]
pub struct Latencies(Counters<{ BUCKETS + 1 }>);

impl Latencies {
    /// Counts one time.
    #[inline]
    pub fn record(&self, time: Duration) {
        let micros = time.as_micros() as u64;
        self.0.add(((u64::BITS - micros.leading_zeros()) as usize).min(BUCKETS - 1), 1);
        self.0.add(BUCKETS, micros);
    }

    /// The totals over all threads.
    pub fn counts(&self) -> LatencyCounts {
        (
            std::array::from_fn(|bucket| self.0.get(bucket)),
            Duration::from_micros(self.0.get(BUCKETS)),
        )
    }
}
