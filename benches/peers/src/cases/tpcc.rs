//! Durable TPC-C. Every engine runs the same transactions, and is checked for consistency afterwards.

use anyhow::{Context, Result};
use bench::{Plan, Purpose, Residence, Settings, Side, Subject, Workload};

use crate::{
    comparison::{
        Comparison, Figure,
        Goal::{AtLeast, AtMost},
        Unit, close,
    },
    engines::Name::{self, Lmdb, Rocksdb},
};

const PEER_THREADS: [usize; 4] = [4, 8, 16, 64];
/// LMDB's lookups are a measure of the machine, against which engines elsewhere can be compared.
const LOOKUPS_FOR_A_TRANSACTION: f64 = 20.0;

pub fn in_memory(comparison: &mut Comparison) -> Result<()> {
    let flags = comparison.flags();
    let settings = flags.common.tpcc_settings(Residence::Memory);
    let stores = open(comparison, &[Rocksdb, Lmdb], flags.common.warehouses, settings)?;
    let (rows, row_settings) = comparison.usual_rows(Residence::Memory);
    let lmdb = comparison.folder().open(Lmdb.adapter(), rows, Purpose::Read, row_settings)?;

    let mut sides =
        comparison.best_sides(&stores, Workload::Tpcc, &flags.terminals, &PEER_THREADS)?;
    let plan = comparison.best_plan(&*lmdb, Workload::Get, &[flags.common.workers])?;
    sides.push(Side::timed(&*lmdb, Workload::Get, plan).called("lmdb lookups"));
    let series = comparison.run(sides)?;

    let (lookups, engines) = series.split_last().expect("there is a series for each side");
    let yardstick = Figure::rate(lookups).divided(LOOKUPS_FOR_A_TRANSACTION);
    comparison.add_ratio(Figure::rate(&engines[0]), yardstick, Some(AtLeast(1.0)));
    comparison.add_ratios(engines, Figure::rate, &[(Rocksdb, AtLeast(5.0))]);
    let aborts = Figure::of_rounds("aborts", Unit::Count, &engines[0], |round| {
        100.0 * round.abort_share.unwrap_or(f64::NAN)
    });
    comparison.add_ratio(
        aborts,
        Figure::new("attempts", Unit::Count, vec![100.0]),
        Some(AtMost(0.05)),
    );
    close(stores.into_iter().chain([lmdb]))
}

pub fn large(comparison: &mut Comparison) -> Result<()> {
    let flags = comparison.flags();
    let warehouses = flags.common.warehouses.checked_mul(8).context("give fewer --warehouses")?;
    let cache_bytes = flags.common.cache.unwrap_or(1 << 30);
    let settings = Settings { cache_bytes, ..flags.common.tpcc_settings(Residence::Disk) };
    let stores = open(comparison, &[Rocksdb], warehouses, settings)?;
    // The cache starts empty, and it takes this long to fill.
    for store in &stores {
        store.run(Workload::Tpcc, Plan::closed(64, 15 * flags.common.trial_length()))?;
    }
    let sides = comparison.best_sides(&stores, Workload::Tpcc, &flags.terminals, &PEER_THREADS)?;
    let series = comparison.run(sides)?;
    comparison.add_ratios(&series, Figure::rate, &[(Rocksdb, AtLeast(3.0))]);
    close(stores)
}

/// Opens the engines that have TPC-C.
fn open(
    comparison: &Comparison,
    usual_peers: &[Name],
    warehouses: u16,
    settings: Settings,
) -> Result<Vec<Box<dyn Subject>>> {
    let mut stores = Vec::new();
    for adapter in comparison.engines(usual_peers).into_iter().map(Name::adapter) {
        match adapter.tpcc {
            Some(_) => stores.push(comparison.folder().open_tpcc(adapter, warehouses, settings)?),
            None => eprintln!("skipped: {} has no TPC-C here", adapter.name),
        }
    }
    Ok(stores)
}
