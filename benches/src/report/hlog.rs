//! HdrHistogram's interval log format.

use std::{fs, path::Path, time::Duration};

use anyhow::{Result, anyhow};
use hdrhistogram::serialization::{V2DeflateSerializer, interval_log::IntervalLogWriterBuilder};

use crate::Measurement;

/// Writes one interval for each second. Values are nanoseconds, and the maxima milliseconds.
pub(super) fn write(path: &Path, rounds: &[Measurement]) -> Result<()> {
    let mut bytes = Vec::new();
    let mut serializer = V2DeflateSerializer::new();
    let base = rounds[0].started;
    let mut log = IntervalLogWriterBuilder::new()
        .with_start_time(base)
        .with_base_time(base)
        .with_max_value_divisor(1e6)
        .begin_log_with(&mut bytes, &mut serializer)?;
    for round in rounds {
        let offset = round.started.duration_since(base).unwrap_or_default();
        for (second, histogram) in (0..).map(Duration::from_secs).zip(&round.intervals) {
            let length = round.elapsed.saturating_sub(second).min(Duration::from_secs(1));
            log.write_histogram(histogram, offset + second, length, None)
                .map_err(|error| anyhow!("cannot encode a histogram: {error}"))?;
        }
    }
    Ok(fs::write(path, bytes)?)
}
