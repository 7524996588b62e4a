//! Turns the clients' samples into throughput over time and latency histograms.

use std::{
    sync::{Arc, Mutex},
    time::{Duration, Instant, SystemTime},
};

use super::Measurement;

/// A histogram for each of thousands of clients would evict the data from the CPU's caches, so
/// clients share them, and take their lock once for this many samples.
const BUFFERED_SAMPLES: usize = 128;

struct Sample {
    finished: Instant,
    latency_nanos: Option<u64>,
    operations: u64,
}

/// Collects the samples of one round.
pub(crate) struct Recorder {
    start: Instant,
    /// A round that does a set amount of work, such as a load, has no set length.
    length: Option<Duration>,
    measurement: Mutex<Measurement>,
}

impl Recorder {
    pub(crate) fn new(start: Instant, length: Option<Duration>) -> Arc<Self> {
        let started = SystemTime::now() + start.saturating_duration_since(Instant::now());
        Arc::new(Self { start, length, measurement: Mutex::new(Measurement::new(started)) })
    }

    pub(crate) fn buffer(self: &Arc<Self>) -> SampleBuffer {
        SampleBuffer { recorder: self.clone(), samples: Vec::with_capacity(BUFFERED_SAMPLES) }
    }

    /// Every buffer must have been dropped.
    pub(crate) fn finish(&self) -> Measurement {
        let mut measurement = self.measurement.lock().expect("recording does not panic").clone();
        measurement.end_at(self.length.unwrap_or_else(|| self.start.elapsed()));
        measurement
    }

    fn add(&self, measurement: &mut Measurement, sample: &Sample) {
        measurement.all_operations += sample.operations;
        let Some(offset) = sample.finished.checked_duration_since(self.start) else { return };
        // A request that outlasts the round adds no throughput, but its latency matters most.
        let last = self.length.map_or(offset, |length| length - Duration::from_nanos(1));
        if offset <= last {
            measurement.add_operations(offset, sample.operations);
        }
        if let Some(nanos) = sample.latency_nanos {
            measurement.add_latency(offset.min(last), nanos);
        }
    }
}

/// One client's samples, on their way to the recorder.
pub(crate) struct SampleBuffer {
    recorder: Arc<Recorder>,
    samples: Vec<Sample>,
}

impl SampleBuffer {
    /// Records a request that ends now, and the `operations` done since the previous sample.
    pub(crate) fn record(&mut self, began: Instant, operations: u64) {
        let finished = Instant::now();
        let latency_nanos = Some((finished - began).as_nanos() as u64);
        self.push(Sample { finished, latency_nanos, operations });
    }

    /// Records work that ends now and has no latency to speak of, such as a scan of a whole table.
    pub(crate) fn count(&mut self, operations: u64) {
        self.push(Sample { finished: Instant::now(), latency_nanos: None, operations });
    }

    fn push(&mut self, sample: Sample) {
        self.samples.push(sample);
        if self.samples.len() == BUFFERED_SAMPLES {
            self.flush();
        }
    }

    fn flush(&mut self) {
        let mut measurement = self.recorder.measurement.lock().expect("recording does not panic");
        self.samples.drain(..).for_each(|sample| self.recorder.add(&mut measurement, &sample));
    }
}

impl Drop for SampleBuffer {
    fn drop(&mut self) {
        self.flush();
    }
}
