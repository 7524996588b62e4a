//! The final report, as text or JSON.

use std::{fmt, time::Duration};

use serde_json::{Map, Value, json};
use tpcc::{Kind, KindTally, Tally, Workload};

use crate::progress::Io;

const QUANTILES: [(&str, f64); 5] =
    [("p50", 0.5), ("p90", 0.9), ("p99", 0.99), ("p99.9", 0.999), ("max", 1.0)];

pub struct Report {
    pub workload: Workload,
    pub cache_bytes: usize,
    pub open_time: Duration,
    pub load_time: Duration,
    pub check_time: Duration,
    pub peak_rss_bytes: Option<usize>,
    pub tally: Tally,
    pub io: Io,
    pub violations: Vec<String>,
}

fn latencies_ms(tally: &KindTally) -> [(&'static str, f64); 5] {
    QUANTILES.map(|(name, at)| (name, tally.latency_micros.value_at_quantile(at) as f64 / 1e3))
}

impl Report {
    pub fn json(&self) -> Value {
        let transactions = Kind::ALL.map(|kind| {
            let tally = self.tally.of(kind);
            let figures = json!({
                "committed": tally.committed,
                "rolled_back": tally.rolled_back,
                "retries": tally.retries,
                "latency_ms": Value::from_iter(latencies_ms(tally)),
            });
            (kind.name().to_owned(), figures)
        });
        json!({
            "warehouses": self.workload.warehouses,
            "terminals": self.workload.terminals,
            "cache_bytes": self.cache_bytes,
            "seconds": self.tally.elapsed.as_secs_f64(),
            "open_seconds": self.open_time.as_secs_f64(),
            "load_seconds": self.load_time.as_secs_f64(),
            "check_seconds": self.check_time.as_secs_f64(),
            "committed": self.tally.committed(),
            "committed_per_second": self.tally.committed_per_second(),
            "tpmc": self.tally.tpmc(),
            "abort_rate": self.tally.abort_rate(),
            "hit_rate": self.io.hit_rate,
            "page_reads": self.io.page_reads,
            "page_writes": self.io.page_writes,
            "log_bytes": self.io.log_bytes,
            "mean_reads_in_flight": self.io.mean_reads_in_flight,
            "peak_reads_in_flight": self.io.peak_reads_in_flight,
            "io_uring": self.io.io_uring,
            "peak_rss_bytes": self.peak_rss_bytes,
            "transactions": Map::from_iter(transactions),
            "consistent": self.violations.is_empty(),
            "violations": self.violations,
        })
    }

    fn write_run(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { tally, io, .. } = self;
        writeln!(
            f,
            "run              {:.1?}, {} terminals",
            tally.elapsed, self.workload.terminals
        )?;
        writeln!(f, "throughput       {:.0} commits/s", tally.committed_per_second())?;
        writeln!(f, "tpmC             {:.0}", tally.tpmc())?;
        writeln!(f, "abort rate       {:.2}% of attempts", 100.0 * tally.abort_rate())?;
        writeln!(f, "hit rate         {:.2}%", 100.0 * io.hit_rate)?;
        writeln!(f, "pages            {} read, {} written", io.page_reads, io.page_writes)?;
        let mean = io.mean_reads_in_flight;
        let peak = io.peak_reads_in_flight;
        writeln!(f, "reads in flight  {mean:.1} on average, {peak} at the peak")?;

        write!(f, "\n{:<13}{:>10}{:>12}{:>9}", "", "committed", "rolled back", "retries")?;
        QUANTILES.iter().try_for_each(|(name, _)| write!(f, "{name:>7} ms"))?;
        for kind in Kind::ALL {
            let figures @ KindTally { committed, rolled_back, retries, .. } = tally.of(kind);
            write!(f, "\n{:<13}{committed:>10}{rolled_back:>12}{retries:>9}", kind.name())?;
            latencies_ms(figures).iter().try_for_each(|(_, ms)| write!(f, "{ms:>10.2}"))?;
        }
        writeln!(f, "\nLatencies include retries and the wait for durability.\n")
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let backend = if self.io.io_uring { "io_uring" } else { "blocking calls on threads" };
        writeln!(f, "warehouses       {}", self.workload.warehouses)?;
        writeln!(f, "cache            {} MiB", self.cache_bytes >> 20)?;
        writeln!(f, "I/O              {backend}")?;
        if !self.tally.elapsed.is_zero() {
            self.write_run(f)?;
        }
        writeln!(f, "time to open     {:.2?}", self.open_time)?;
        if !self.load_time.is_zero() {
            writeln!(f, "time to load     {:.2?}", self.load_time)?;
        }
        writeln!(f, "time to check    {:.2?}", self.check_time)?;
        if let Some(bytes) = self.peak_rss_bytes {
            writeln!(f, "peak memory      {} MiB", bytes >> 20)?;
        }
        write!(f, "consistent       {}", if self.violations.is_empty() { "yes" } else { "NO" })?;
        self.violations.iter().try_for_each(|violation| write!(f, "\n  {violation}"))
    }
}
