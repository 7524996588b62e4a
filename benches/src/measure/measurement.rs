//! What one round showed.

use std::time::{Duration, SystemTime};

use hdrhistogram::Histogram;

use super::Counters;

const TICKS_PER_SECOND: usize = 10;
const TICK: Duration = Duration::from_millis(1000 / TICKS_PER_SECOND as u64);

/// What one round showed.
#[derive(Clone, Debug)]
pub struct Measurement {
    /// When the round began.
    pub started: SystemTime,
    /// How long it lasted.
    pub elapsed: Duration,
    /// Latency in nanoseconds, with one histogram for each second.
    pub intervals: Vec<Histogram<u64>>,
    /// Requests that were due but not begun when the round gave up on them. Each is in the
    /// histograms with the time that it had waited by then.
    pub unserved: u64,
    /// The share of attempts that lost a conflict, in workloads that count them.
    pub abort_share: Option<f64>,
    /// The rate that the writers beside the round reached, if there were any.
    pub writes_beside: Option<f64>,
    /// What the engine counted meanwhile, if it is yieldstore.
    pub counters: Option<Counters>,
    /// The operations that caused the costs below. Unlike the rate, they include those just before
    /// and after the round, and those of the writers beside it.
    pub all_operations: u64,
    /// The process's CPU time.
    pub cpu: Duration,
    /// The bytes of the keys and values that were committed or deleted.
    pub stored_bytes: u64,
    /// The bytes written to the device, if Linux tells.
    pub written_bytes: Option<u64>,
    /// The disk space of the database's folder afterwards, logs included.
    pub folder_bytes: Option<u64>,
    /// The operations that finished in each tenth of a second.
    ticks: Vec<u64>,
}

impl Measurement {
    pub(super) fn new(started: SystemTime) -> Self {
        Self {
            started,
            elapsed: Duration::ZERO,
            intervals: Vec::new(),
            unserved: 0,
            abort_share: None,
            writes_beside: None,
            counters: None,
            all_operations: 0,
            cpu: Duration::ZERO,
            stored_bytes: 0,
            written_bytes: None,
            folder_bytes: None,
            ticks: Vec::new(),
        }
    }

    pub(super) fn add_operations(&mut self, offset: Duration, operations: u64) {
        let tick = tick_at(offset);
        self.ticks.resize(self.ticks.len().max(tick + 1), 0);
        self.ticks[tick] += operations;
    }

    pub(super) fn add_latency(&mut self, offset: Duration, nanos: u64) {
        let second = offset.as_secs() as usize;
        self.intervals.resize_with(self.intervals.len().max(second + 1), histogram);
        self.intervals[second].record(nanos).expect("the histogram grows");
    }

    pub(super) fn end_at(&mut self, elapsed: Duration) {
        self.elapsed = elapsed;
        self.ticks.resize(tick_at(elapsed) + 1, 0);
    }

    /// The operations that finished within the round.
    pub fn operations(&self) -> u64 {
        self.ticks.iter().sum()
    }

    /// Operations a second.
    pub fn rate(&self) -> f64 {
        self.operations() as f64 / self.elapsed.as_secs_f64()
    }

    /// Latency in nanoseconds over the whole round.
    pub fn latency(&self) -> Histogram<u64> {
        self.intervals.iter().fold(histogram(), |all, interval| all + interval)
    }

    /// The end of each whole tenth of a second, in seconds, and the rate within it.
    pub fn timeline(&self) -> Vec<(f64, f64)> {
        let ends = (1..).map(|tick| f64::from(tick) / TICKS_PER_SECOND as f64);
        let rates = self.whole_ticks().iter().map(|&count| count as f64 / TICK.as_secs_f64());
        ends.zip(rates).collect()
    }

    /// The operations of the slowest and of the median whole second, if a whole second passed.
    pub fn worst_and_median_second(&self) -> Option<(f64, f64)> {
        let seconds = self.whole_ticks().chunks_exact(TICKS_PER_SECOND);
        let counts: Vec<_> = seconds.map(|ticks| ticks.iter().sum::<u64>() as f64).collect();
        let worst = counts.iter().copied().reduce(f64::min)?;
        Some((worst, median(counts)))
    }

    fn whole_ticks(&self) -> &[u64] {
        &self.ticks[..tick_at(self.elapsed)]
    }
}

/// The middle of `values`, or the mean of the middle two. There must be at least one.
pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[(values.len() - 1) / 2].midpoint(values[values.len() / 2])
}

fn histogram() -> Histogram<u64> {
    Histogram::new(3).expect("three digits are in range")
}

fn tick_at(offset: Duration) -> usize {
    (offset.as_nanos() / TICK.as_nanos()) as usize
}
