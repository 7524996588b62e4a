//! The rounds of one engine under one plan, and the figures that follow from them.

use hdrhistogram::Histogram;
use serde_json::{Map, Value, json};

use super::{duration, mebibytes, name, si};
use crate::{Measurement, Plan, median};

const QUANTILES: [(&str, f64); 6] =
    [("p50", 0.5), ("p90", 0.9), ("p99", 0.99), ("p99.9", 0.999), ("p99.99", 0.9999), ("max", 1.0)];

/// The rounds of one engine under one plan.
#[derive(Clone)]
pub struct Series {
    /// Series with the same title share their plots.
    pub title: String,
    /// What ran.
    pub engine: String,
    /// How it ran.
    pub plan: Plan,
    /// At least one round.
    pub rounds: Vec<Measurement>,
    /// Whether it ran on the bare disk, and not on an engine.
    pub is_control: bool,
    /// The data files' size over the raw bytes, after a load and a close.
    pub size_ratio: Option<f64>,
}

impl Series {
    /// The median of the rounds' rates.
    pub fn rate(&self) -> f64 {
        median(self.rounds.iter().map(Measurement::rate).collect())
    }

    /// Latency in nanoseconds over all rounds.
    pub fn latency(&self) -> Histogram<u64> {
        self.rounds.iter().map(Measurement::latency).sum()
    }

    /// The round with the middle rate.
    pub fn typical(&self) -> &Measurement {
        let mut rounds: Vec<_> = self.rounds.iter().collect();
        rounds.sort_by(|a, b| a.rate().total_cmp(&b.rate()));
        rounds[rounds.len() / 2]
    }

    /// CPU nanoseconds an operation, over all rounds.
    pub fn cpu_nanos_per_operation(&self) -> Option<f64> {
        let nanos = self.total(|round| round.cpu.as_nanos() as u64);
        quotient(nanos, self.total(|round| round.all_operations))
    }

    /// Bytes written to the device for each byte stored, if any were stored.
    ///
    /// It is taken over all rounds, since engines write back in bursts that a median would miss.
    pub fn written_per_byte_stored(&self) -> Option<f64> {
        let written = self.rounds.iter().map(|round| round.written_bytes).sum::<Option<u64>>()?;
        quotient(written, self.total(|round| round.stored_bytes))
    }

    /// The disk space of the database's folder after the last round.
    pub fn folder_bytes(&self) -> Option<u64> {
        self.rounds.last()?.folder_bytes
    }

    pub(super) fn header() -> Vec<&'static str> {
        let setting = ["Workload", "Engine", "Clients", "Arrivals"];
        let figures = ["Operations/s", "CPU/operation", "Written/stored", "Folder"];
        [&setting[..], &figures, &QUANTILES.map(|(name, _)| name), &["Notes"]].concat()
    }

    /// The cells under [`header`](Self::header). A figure that does not apply is left empty.
    pub(super) fn cells(&self) -> Vec<String> {
        let mut cells = vec![
            self.title.clone(),
            self.engine.clone(),
            self.plan.clients.to_string(),
            self.arrivals(),
            si(self.rate()),
        ];
        let costs = [
            self.cpu_nanos_per_operation().map(duration),
            self.written_per_byte_stored().map(|ratio| format!("{ratio:.2}")),
            self.folder_bytes().map(|bytes| mebibytes(bytes as f64)),
        ];
        let latencies = self.quantiles().map(|(_, nanos)| nanos.map(|it| duration(it as f64)));
        cells.extend(costs.into_iter().chain(latencies).map(Option::unwrap_or_default));
        cells.push(self.notes());
        cells
    }

    fn quantiles(&self) -> [(&'static str, Option<u64>); QUANTILES.len()] {
        let latency = self.latency();
        QUANTILES
            .map(|(name, at)| (name, (!latency.is_empty()).then(|| latency.value_at_quantile(at))))
    }

    fn total(&self, figure: fn(&Measurement) -> u64) -> u64 {
        self.rounds.iter().map(figure).sum()
    }

    fn unserved(&self) -> u64 {
        self.total(|round| round.unserved)
    }

    fn arrivals(&self) -> String {
        self.plan
            .rate
            .map_or("closed loop".to_owned(), |rate| format!("at {}/s", si(rate.get() as f64)))
    }

    pub(super) fn label(&self) -> String {
        // Controls of one kind may differ in nothing but their clients.
        let clients =
            if self.is_control { format!(" x{}", self.plan.clients) } else { String::new() };
        format!("{}{clients}, {}", self.engine, self.arrivals())
    }

    fn notes(&self) -> String {
        let typical = self.typical();
        let notes = [
            typical.counters.map(|counters| {
                let percent = 100.0 * counters.predicted_share();
                let bytes = counters.bytes_moved_per_access();
                format!("{percent:.1}% predicted, {bytes:.2} B moved an access")
            }),
            self.size_ratio.map(|ratio| format!("data file {ratio:.3} x raw")),
            typical.abort_share.map(|share| format!("{:.1}% aborts", 100.0 * share)),
            typical.writes_beside.map(|rate| format!("beside {} writes/s", si(rate))),
            (self.unserved() > 0).then(|| format!("{} unserved", self.unserved())),
        ];
        notes.into_iter().flatten().collect::<Vec<_>>().join("; ")
    }

    pub(super) fn json(&self) -> Value {
        let quantiles = self.quantiles().map(|(name, nanos)| (name.into(), nanos.into()));
        let round = |round: &Measurement| {
            json!({
                "seconds": round.elapsed.as_secs_f64(),
                "operations_per_second": round.rate(),
                "worst_and_median_second": round.worst_and_median_second(),
                "unserved": round.unserved,
                "abort_share": round.abort_share,
                "writes_beside_per_second": round.writes_beside,
                "operations": round.all_operations,
                "cpu_seconds": round.cpu.as_secs_f64(),
                "stored_bytes": round.stored_bytes,
                "written_bytes": round.written_bytes,
                "timeline": round.timeline(),
                "engine": round.counters.map(|counters| json!({
                    "host": name(self.plan.host),
                    "predicted_share": counters.predicted_share(),
                    "bytes_moved_per_access": counters.bytes_moved_per_access(),
                    "page_reads": counters.reads,
                    "checkpoints": counters.checkpoints,
                })),
            })
        };
        json!({
            "workload": self.title,
            "engine": self.engine,
            "clients": self.plan.clients,
            "arrivals_per_second": self.plan.rate,
            "operations_per_second": self.rate(),
            "latency_nanos": Map::from_iter(quantiles),
            "latency_samples": self.latency().len(),
            "cpu_nanos_per_operation": self.cpu_nanos_per_operation(),
            "written_per_byte_stored": self.written_per_byte_stored(),
            "folder_bytes": self.folder_bytes(),
            "data_file_over_raw": self.size_ratio,
            "rounds": self.rounds.iter().map(round).collect::<Vec<_>>(),
        })
    }
}

fn quotient(dividend: u64, divisor: u64) -> Option<f64> {
    (divisor > 0).then(|| dividend as f64 / divisor as f64)
}
