//! A position in all the logs at once, from which a replay can start.

use crate::{Gsn, MAX_LOGS, segments};

/// A line across all logs. Replay from a cut yields the records above it.
#[derive(Clone, Debug, Default, Eq, PartialEq)]
pub struct Cut {
    /// The random number that marks this open's batches (*a generation for each open*).
    pub generation: u64,
    /// The size of this open's segments.
    pub segment_size: u32,
    /// The highest GSN below the line.
    pub after: Gsn,
    /// For each log, the first batch that can hold a record above the line. With no logs there is
    /// nothing to replay.
    pub first_batches: Vec<u64>,
}

impl Cut {
    /// The start of a new generation, whose records all come after `latest`.
    pub fn first(generation: u64, logs: usize, log_size: u64, latest: Gsn) -> Self {
        assert!((1..=MAX_LOGS).contains(&logs));
        let segment_size = segments::segment_size(log_size, logs) as u32;
        Self { generation, segment_size, after: latest.in_any_log(), first_batches: vec![0; logs] }
    }
}
