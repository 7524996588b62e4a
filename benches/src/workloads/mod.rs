//! What the clients do to an engine.
//!
//! A [`Workload`] runs for a set time. A [`Load`] and a [`Deletion`] do a set amount of work.

mod batches;
mod bulk;
mod clients;
mod table;

pub(crate) use self::table::LoadedTable;
pub use self::{
    batches::Batches,
    bulk::{Deletion, Load},
};
use crate::{Control, Dataset, Residence};

const BATCH_KEYS: usize = 64;
const SCAN_ROWS: usize = 100;
const SHORT_SCAN_ROWS: usize = 10;

/// What the clients do.
#[derive(Clone, Copy, Debug, Eq, PartialEq, clap::ValueEnum)]
pub enum Workload {
    /// An ascending load, durable at its end; counts rows
    Load,
    /// Uniform random lookups
    Get,
    /// Uniform random lookups, 64 a request; counts keys
    GetMany,
    /// Scans of 100 rows from a uniform random key; counts rows
    Scan,
    /// Scans of 10 rows from a uniform random key; counts rows
    ShortScan,
    /// Durable commits that overwrite one uniform random row
    Commit,
    /// Durable commits that read one uniform random row and write it back changed
    Update,
    /// Serializable, durable commits that read two uniform random rows and overwrite one
    Serializable,
    /// 50% reads and 50% updates of one field, zipfian
    YcsbA,
    /// 95% reads and 5% updates of one field, zipfian
    YcsbB,
    /// Reads, zipfian
    YcsbC,
    /// 95% reads of the latest records and 5% inserts
    YcsbD,
    /// 95% scans of 1 to 100 records, zipfian, and 5% inserts
    YcsbE,
    /// 50% reads and 50% read-modify-writes, zipfian
    YcsbF,
    /// TPC-C's standard mix without think times
    Tpcc,
}

impl Workload {
    /// The dataset with about the bytes of `rows` dense rows.
    pub(crate) fn dataset(self, rows: u64) -> Dataset {
        match self {
            Self::YcsbA | Self::YcsbB | Self::YcsbC | Self::YcsbD | Self::YcsbE | Self::YcsbF => {
                Dataset::ycsb(rows / 8)
            }
            _ => Dataset::dense(rows),
        }
    }

    pub(crate) fn operations_per_request(self) -> u64 {
        match self {
            Self::GetMany => BATCH_KEYS as u64,
            Self::Scan => SCAN_ROWS as u64,
            Self::ShortScan => SHORT_SCAN_ROWS as u64,
            _ => 1,
        }
    }

    pub(crate) fn inserts(self) -> bool {
        matches!(self, Self::YcsbD | Self::YcsbE)
    }

    pub(crate) fn only_reads(self) -> bool {
        self.writes_percent() == 0
    }

    /// The share of requests that commit a write.
    fn writes_percent(self) -> u32 {
        match self {
            Self::Get | Self::GetMany | Self::Scan | Self::ShortScan | Self::YcsbC => 0,
            Self::YcsbB | Self::YcsbD | Self::YcsbE => 5,
            Self::YcsbA | Self::YcsbF => 50,
            // Order-Status and Stock-Level only read.
            Self::Tpcc => 92,
            Self::Load | Self::Commit | Self::Update | Self::Serializable => 100,
        }
    }

    /// The bare I/O that stands for one request on rows of `row_bytes`.
    pub(crate) fn control(self, row_bytes: usize, residence: Residence) -> Control {
        let rows_read = match residence {
            Residence::Disk if self != Self::Commit => self.operations_per_request() as usize,
            _ => 0,
        };
        let writes_percent = self.writes_percent();
        Control { read_bytes: rows_read * row_bytes, write_bytes: row_bytes, writes_percent }
    }
}
