//! The sizes and lengths of the cases.

use std::time::Duration;

use bench::{
    Dataset,
    args::{Common, cache_size, count, rows, seconds},
};
use clap::{Args, builder::RangedU64ValueParser};

use crate::engines::Name;

/// The size of `random-load` that goes with a cache of 128 MiB.
pub const FULL_LOAD_ROWS: u64 = 6_000_000;

#[derive(Args)]
pub struct Flags {
    /// The engines to compare with; yieldstore alone means none [default: those that suit the case]
    #[arg(long, value_enum, value_delimiter = ',')]
    pub peers: Vec<Name>,
    /// yieldstore's tasks on data beyond the cache. Of several counts, the fastest is used
    #[arg(long, value_delimiter = ',', value_parser = count(65_536))]
    #[arg(default_value = "128,256,1024")]
    pub tasks: Vec<usize>,
    /// yieldstore's TPC-C terminals. Of several counts, the fastest is used
    #[arg(long, value_delimiter = ',', value_parser = count(65_536))]
    #[arg(default_value = "16,32,64,128,256")]
    pub terminals: Vec<usize>,
    /// Rows for commits in memory, mass-delete and json-rows [default: a tenth of --rows]
    #[arg(long, value_parser = rows())]
    write_rows: Option<u64>,
    /// Rows for random-load. Its cache is in proportion, unless --cache is given
    #[arg(long, default_value_t = FULL_LOAD_ROWS, value_parser = rows())]
    pub load_rows: u64,
    /// The rows in each transaction of random-load
    #[arg(long, default_value_t = 1000, value_parser = count(1 << 24))]
    pub batch_rows: usize,
    /// The bytes of all values in the values-* cases. value-sizes takes an eighth for each size
    #[arg(long, value_name = "SIZE", default_value = "1GiB", value_parser = cache_size)]
    pub value_data: usize,
    /// The sizes of value that value-sizes tries
    #[arg(long, value_delimiter = ',', default_value = "500,1000,2000,3000,4096,6000,10000")]
    #[arg(value_parser = RangedU64ValueParser::<usize>::new().range(Dataset::MIN_VALUE_BYTES as u64..=1 << 20))]
    pub value_bytes: Vec<usize>,
    /// The length of a round of the paced-* cases and of reads-beside-writes
    #[arg(long, default_value = "10", value_parser = seconds)]
    pub paced_seconds: Duration,
    /// The length of a round of steady-writes
    #[arg(long, default_value = "10", value_parser = seconds)]
    pub steady_seconds: Duration,
    #[command(flatten)]
    pub common: Common,
}

impl Flags {
    pub fn write_rows(&self) -> u64 {
        self.write_rows.unwrap_or(self.common.rows / 10)
    }
}
