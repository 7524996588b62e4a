//! The flags that the benchmarks and the peer comparison share.

use std::{path::PathBuf, time::Duration};

use clap::{Args, builder::RangedU64ValueParser};

use crate::{Dataset, Residence, Settings, harness::tpcc_raw_bytes};

/// Where to run, and on how much data.
#[derive(Args, Clone, Debug)]
pub struct Common {
    /// Rows of an 8-byte key and 120 bytes. YCSB gets an eighth as many 1000-byte records
    #[arg(long, default_value_t = 10_000_000, value_parser = rows())]
    pub rows: u64,
    /// TPC-C's warehouses
    #[arg(long, default_value_t = 4, value_parser = clap::value_parser!(u16).range(1..=10_000))]
    pub warehouses: u16,
    /// Worker threads, of yieldstore and of tokio
    #[arg(long, default_value_t = 2, value_parser = count(256))]
    pub workers: usize,
    /// The cache when the data does not fit, such as 128MiB [default: a tenth of the data]
    #[arg(long, value_parser = cache_size)]
    pub cache: Option<usize>,
    /// The cache when the data fits, such as 4GiB [default: twice the data]
    #[arg(long, value_parser = cache_size)]
    pub memory_cache: Option<usize>,
    /// The length of a round
    #[arg(long, default_value = "2", value_parser = seconds)]
    pub seconds: Duration,
    /// Rounds for each figure, which is their median
    #[arg(long, default_value_t = 3, value_parser = count(1000))]
    pub rounds: usize,
    /// Keeps loaded datasets here for later runs [default: a temporary folder]
    #[arg(long)]
    pub dir: Option<PathBuf>,
    /// The folder for tables, JSON, histogram logs and plots
    #[arg(long, default_value = "bench-results")]
    pub out: PathBuf,
}

impl Common {
    /// The settings that give `dataset` the `residence`, with durable commits.
    pub fn settings(&self, dataset: Dataset, residence: Residence) -> Settings {
        self.with_cache(residence.cache_bytes(dataset.raw_bytes()), residence)
    }

    /// The same for TPC-C. In memory it also needs room for the orders that a run enters.
    pub fn tpcc_settings(&self, residence: Residence) -> Settings {
        let growth = if residence == Residence::Memory { 1 << 30 } else { 0 };
        self.with_cache(residence.cache_bytes(tpcc_raw_bytes(self.warehouses)) + growth, residence)
    }

    /// The length of a round that only warms up or chooses a setting.
    pub fn trial_length(&self) -> Duration {
        (self.seconds / 2).clamp(Duration::from_millis(100), Duration::from_secs(1))
    }

    fn with_cache(&self, default_bytes: usize, residence: Residence) -> Settings {
        let chosen = match residence {
            Residence::Memory => self.memory_cache,
            Residence::Disk => self.cache,
        };
        Settings {
            cache_bytes: chosen.unwrap_or(default_bytes),
            residence,
            log_bytes: None,
            workers: self.workers,
            durable: true,
            serializable: false,
            compress: false,
        }
    }
}

/// Parses a number of rows.
pub fn rows() -> RangedU64ValueParser<u64> {
    RangedU64ValueParser::new().range(1000..=1 << 40)
}

/// Parses a count from 1 to `most`.
pub fn count(most: u64) -> RangedU64ValueParser<usize> {
    RangedU64ValueParser::new().range(1..=most)
}

/// Parses a duration in seconds.
pub fn seconds(text: &str) -> Result<Duration, String> {
    let seconds = text.parse().ok().filter(|seconds| (0.1..=3600.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or_else(|| "give seconds from 0.1 to 3600".to_owned())
}

/// Parses a size of at least 8 MiB.
pub fn cache_size(text: &str) -> Result<usize, String> {
    [("MiB", 1 << 20), ("GiB", 1 << 30)]
        .into_iter()
        .find_map(|(unit, bytes)| {
            text.strip_suffix(unit)?.parse::<usize>().ok()?.checked_mul(bytes)
        })
        .filter(|&bytes| bytes >= 8 << 20)
        .ok_or_else(|| "give at least 8MiB, in whole MiB or GiB, such as 128MiB or 4GiB".to_owned())
}
