//! The targets, and the command that measures them.

mod contest;
mod reads;
mod scale;
mod tpcc;
mod writes;

use std::{fs, time::Duration};

use anyhow::{Context, Result};
use bench::{
    Residence, Shelf, Workload,
    args::{Common, count, rows, seconds},
    report::Report,
    suite::name,
};
use clap::{Args, ValueEnum};
use serde_json::Value;

use self::contest::Contest;
use crate::verdict::{self, Verdict};

#[derive(Clone, Copy, Debug, Eq, PartialEq, ValueEnum)]
enum Target {
    /// Random lookups at ten times the cache, against fio and RocksDB
    ColdLookups,
    /// Lookups in memory on one thread, against LMDB
    Get,
    /// Batches of 64 lookups in memory on one thread, against LMDB
    GetMany,
    /// Durable commits from one client, against the best peer
    #[value(name = "commit-1")]
    Commit1,
    /// Durable commits from 256 clients, against the best peer
    #[value(name = "commit-256")]
    Commit256,
    /// Durable TPC-C in memory, against LMDB's lookups and RocksDB
    Tpcc,
    /// Durable TPC-C with eight times the warehouses and a 1 GiB cache, against RocksDB (runs only if
    /// named)
    TpccLarge,
    /// Lookups in memory from tokio tasks, against tasks on the workers
    TokioHits,
    /// Lookups at ten times the cache from tokio tasks, against tasks on the workers
    TokioMisses,
    /// Durable commits from tokio tasks, against tasks on the workers
    TokioCommits,
    /// Lookups in memory on all workers, against one
    Scaling,
    /// Latency and steadiness of commits at half the peak rate, against RocksDB
    SteadyWrites,
    /// The data file after an ascending load, against the raw bytes
    FileSize,
    /// Load and cold lookups with ten times the rows and cache (runs only if named)
    TenTimes,
}

#[derive(Args)]
pub struct Comparison {
    /// The targets to measure [default: all but those that run only if named]
    #[arg(value_enum)]
    targets: Vec<Target>,
    /// yieldstore's tasks for cold lookups. Of several counts, the fastest is used
    #[arg(long, value_delimiter = ',', value_parser = count(65_536))]
    #[arg(default_value = "128,256,1024")]
    tasks: Vec<usize>,
    /// yieldstore's TPC-C terminals. Of several counts, the fastest is used
    #[arg(long, value_delimiter = ',', value_parser = count(65_536))]
    #[arg(default_value = "16,32,64,128,256")]
    terminals: Vec<usize>,
    /// Rows for the targets that commit [default: a tenth of --rows]
    #[arg(long, value_parser = rows())]
    write_rows: Option<u64>,
    /// The length of each run of steady-writes
    #[arg(long, default_value = "20", value_parser = seconds)]
    steady_seconds: Duration,
    #[command(flatten)]
    common: Common,
}

impl Comparison {
    pub fn run(&self) -> Result<()> {
        let out = &self.common.out;
        let shelf = Shelf::new(self.common.dir.as_deref(), out)?;
        let is_chosen = |target: &&Target| match self.targets.as_slice() {
            [] => !matches!(target, Target::TenTimes | Target::TpccLarge),
            named => named.contains(target),
        };
        let (mut report, mut verdicts) = (Report::default(), Vec::new());
        for &target in Target::value_variants().iter().filter(is_chosen) {
            eprintln!("{}", name(target));
            let mut contest = Contest::new(name(target), self, &shelf);
            measure(target, &mut contest).with_context(|| format!("{} failed", name(target)))?;
            eprintln!("{}", verdict::table(&contest.verdicts));
            report.cases.extend(contest.cases);
            verdicts.extend(contest.verdicts);

            // A later failure then loses nothing that was measured.
            report.write(out)?;
            let json = Value::from_iter(verdicts.iter().map(Verdict::json));
            fs::write(out.join("targets.json"), format!("{json:#}\n"))?;
            fs::write(out.join("targets.md"), verdict::table(&verdicts))?;
        }
        println!("{}\n{}", report.table(), verdict::table(&verdicts));
        eprintln!("the report is in {}", out.display());
        Ok(())
    }
}

fn measure(target: Target, contest: &mut Contest) -> Result<()> {
    match target {
        Target::ColdLookups => reads::cold(contest),
        Target::Get => reads::one_thread(contest, Workload::Get, 1.25),
        Target::GetMany => reads::one_thread(contest, Workload::GetMany, 4.0),
        Target::Commit1 => writes::commits(contest, &[1], 1.0),
        Target::Commit256 => writes::commits(contest, &[16, 64, 256], 5.0),
        Target::Tpcc => tpcc::in_memory(contest),
        Target::TpccLarge => tpcc::large(contest),
        Target::TokioHits => reads::from_tokio(contest, Residence::Memory, 0.9),
        Target::TokioMisses => reads::from_tokio(contest, Residence::Disk, 0.6),
        Target::TokioCommits => writes::from_tokio(contest),
        Target::Scaling => reads::scaling(contest),
        Target::SteadyWrites => writes::steady(contest),
        Target::FileSize => scale::file_size(contest),
        Target::TenTimes => scale::ten_times(contest),
    }
}
