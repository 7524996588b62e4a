//! How long each snapshot has been behind, without the snapshots having to read a clock.

use std::time::Duration;

use crate::{mvcc::Writers, row::Timestamp};

/// A few of the planner's past looks at the writers, in order.
#[derive(Default)]
pub(super) struct LagClock(Vec<Sample>);

#[derive(Clone, Copy)]
pub(super) struct Sample {
    pub(super) time: Duration,
    /// What a new snapshot got. Any snapshot with a lower one has lagged since `time`.
    pub(super) max_horizon: Timestamp,
    /// The oracle's clock.
    pub(super) clock: Timestamp,
}

impl LagClock {
    /// Adds a look. Of the earlier ones, it keeps only the first at which each snapshot lagged.
    /// `lagging` has the `max_horizon` of each, sorted.
    pub(super) fn record(&mut self, time: Duration, writers: &Writers, lagging: &[Timestamp]) {
        let mut rest = lagging;
        self.0.retain(|sample| {
            let passed = rest.partition_point(|&it| it < sample.max_horizon);
            rest = &rest[passed..];
            passed > 0
        });
        self.0.push(Sample { time, max_horizon: writers.now.max_horizon, clock: writers.clock });
    }

    /// Every snapshot whose `max_horizon` is below the result has lagged since `time` or longer.
    pub(super) fn passed_by(&self, time: Duration) -> Timestamp {
        let samples = &self.0[..self.0.partition_point(|sample| sample.time <= time)];
        samples.last().map_or(Timestamp(0), |sample| sample.max_horizon)
    }

    /// The first look at which a snapshot with this `max_horizon` lagged, if it does.
    pub(super) fn first_beyond(&self, max_horizon: Timestamp) -> Option<Sample> {
        self.0.get(self.0.partition_point(|sample| sample.max_horizon <= max_horizon)).copied()
    }
}
