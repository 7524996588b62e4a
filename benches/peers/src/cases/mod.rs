//! What is compared.

mod beyond_cache;
mod commits;
mod loads;
mod lookups;
mod scans;
mod tpcc;

use anyhow::Result;
use bench::{Residence, Workload};
use clap::ValueEnum;

use crate::comparison::{Comparison, Goal::AtLeast};

/// The thread counts that a peer tries when its requests wait for page reads.
const READING_THREADS: [usize; 4] = [16, 32, 64, 128];
/// The thread counts that a peer tries when its requests wait for its log.
const COMMITTING_THREADS: [usize; 3] = [16, 64, 256];

#[derive(Clone, Copy, Debug, Eq, PartialEq, ValueEnum)]
pub enum Case {
    /// Random lookups on ten times the cache, beside fio and RocksDB
    ColdLookups,
    /// Lookups in memory on one thread
    Get,
    /// Batches of 64 lookups in memory on one thread
    GetMany,
    /// Scans of 10 rows in memory on one thread
    #[value(name = "scan-10")]
    Scan10,
    /// A scan of the whole table in memory
    FullScan,
    /// A scan of the whole table on ten times the cache, beside fio's bandwidth and RocksDB
    ColdScan,
    /// Durable commits from one client on a plain thread
    #[value(name = "commit-1")]
    Commit1,
    /// The same client, paced at 200 commits a second
    #[value(name = "paced-200")]
    Paced200,
    /// The same client, paced at 2,000 commits a second
    #[value(name = "paced-2000")]
    Paced2000,
    /// Durable commits from 256 clients
    #[value(name = "commit-256")]
    Commit256,
    /// Serializable, durable commits that read two rows and write one, from 256 clients
    Serializable,
    /// Latency and steadiness of commits at half the peak rate, beside RocksDB
    SteadyWrites,
    /// Durable updates of random rows on ten times the cache, beside fio's reads and writes
    ColdUpdates,
    /// The latency of lookups on ten times the cache, alone and beside 5,000 writes a second
    ReadsBesideWrites,
    /// Durable TPC-C in memory, beside RocksDB, LMDB and LMDB's lookups
    Tpcc,
    /// Durable TPC-C with eight times the warehouses and a 1 GiB cache, beside RocksDB (runs only if
    /// named)
    TpccLarge,
    /// A load in key order
    SortedLoad,
    /// A load of random 16-byte keys beyond the cache, in durable batches of 1,000 from one client
    RandomLoad,
    /// Deleting nine tenths of a table, by key, as one range and by a test of each row
    MassDelete,
    /// Loading values of 2 KiB, and reading them on ten times the cache
    #[value(name = "values-2k")]
    Values2k,
    /// The same with 16 KiB
    #[value(name = "values-16k")]
    Values16k,
    /// The same with 1 MiB
    #[value(name = "values-1m")]
    Values1m,
    /// The data files over the raw bytes, for each of --value-bytes
    ValueSizes,
    /// The data files over the raw bytes, for 200-byte JSON rows with compression asked for
    JsonRows,
    /// The data file after an ascending load, over the raw bytes
    FileSize,
    /// Lookups in memory from tokio tasks, beside tasks on the workers
    TokioHits,
    /// Lookups on ten times the cache from tokio tasks, beside tasks on the workers
    TokioMisses,
    /// Durable commits from tokio tasks, beside tasks on the workers
    TokioCommits,
    /// Lookups in memory on all workers, beside one
    Scaling,
    /// Load and cold lookups with ten times the rows and cache (runs only if named)
    TenTimes,
}

impl Case {
    /// The `named` cases, or else the usual ones.
    pub fn chosen(named: &[Self]) -> Vec<Self> {
        let is_chosen = |case: &Self| match named {
            [] => !matches!(case, Self::TenTimes | Self::TpccLarge),
            named => named.contains(case),
        };
        Self::value_variants().iter().copied().filter(is_chosen).collect()
    }

    pub fn measure(self, comparison: &mut Comparison) -> Result<()> {
        match self {
            Self::ColdLookups => beyond_cache::lookups(comparison),
            Self::Get => lookups::one_thread(comparison, Workload::Get, AtLeast(1.25)),
            Self::GetMany => lookups::one_thread(comparison, Workload::GetMany, AtLeast(5.0)),
            Self::Scan10 => lookups::one_thread(comparison, Workload::ShortScan, AtLeast(1.2)),
            Self::FullScan => scans::in_memory(comparison),
            Self::ColdScan => scans::beyond_cache(comparison),
            Self::Commit1 => commits::one_client(comparison, None),
            Self::Paced200 => commits::one_client(comparison, Some(200)),
            Self::Paced2000 => commits::one_client(comparison, Some(2000)),
            Self::Commit256 => commits::many_clients(comparison),
            Self::Serializable => commits::serializable(comparison),
            Self::SteadyWrites => commits::steady(comparison),
            Self::ColdUpdates => beyond_cache::updates(comparison),
            Self::ReadsBesideWrites => beyond_cache::reads_beside_writes(comparison),
            Self::Tpcc => tpcc::in_memory(comparison),
            Self::TpccLarge => tpcc::large(comparison),
            Self::SortedLoad => loads::sorted(comparison),
            Self::RandomLoad => loads::random(comparison),
            Self::MassDelete => loads::mass_delete(comparison),
            Self::Values2k => loads::values(comparison, 2 << 10),
            Self::Values16k => loads::values(comparison, 16 << 10),
            Self::Values1m => loads::values(comparison, 1 << 20),
            Self::ValueSizes => loads::value_sizes(comparison),
            Self::JsonRows => loads::json_rows(comparison),
            Self::FileSize => loads::file_size(comparison),
            Self::TokioHits => lookups::from_tokio(comparison, Residence::Memory, AtLeast(0.9)),
            Self::TokioMisses => lookups::from_tokio(comparison, Residence::Disk, AtLeast(0.6)),
            Self::TokioCommits => commits::from_tokio(comparison),
            Self::Scaling => lookups::scaling(comparison),
            Self::TenTimes => loads::ten_times(comparison),
        }
    }
}
