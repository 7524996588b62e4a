//! The study of a second tier of memory.

use anyhow::{Result, ensure};
use futures::executor::block_on;
use tpcc::{RunState, Terminal};
use yieldstore::{FarMemory, Options};

use super::{Finding, Setup, ratio};
use crate::{
    Executor, Host, Plan, Residence, Yieldstore, drive, harness::tpcc_raw_bytes, median, report::si,
};

const TERMINALS: usize = 256;
/// The data over the cache in "Virtual-Memory Assisted Buffer Management In Tiered Memory".
const DATA_OVER_CACHE: usize = 6;

/// Each run has a fresh copy of the population, since TPC-C grows its data.
pub(super) fn tpcc(setup: &Setup) -> Result<Vec<Finding>> {
    let loaded = setup.scratch()?;
    let warehouses = 4 * setup.common.warehouses;
    let cache_bytes = tpcc_raw_bytes(warehouses) as usize / DATA_OVER_CACHE;
    let base = Yieldstore::options(crate::Settings {
        cache_bytes,
        ..setup.common.tpcc_settings(Residence::Disk)
    });
    let db = block_on(base.clone().open(loaded.path()))?;
    tpcc::load(&block_on(tpcc::Yieldstore::new(&db))?, warehouses, |_, _| {})?;
    block_on(db.close())?;

    let run = |options: Options| -> Result<[f64; 2]> {
        let folder = setup.scratch()?;
        for file in loaded.path().read_dir()? {
            let file = file?;
            std::fs::copy(file.path(), folder.path().join(file.file_name()))?;
        }
        let db = block_on(options.open(folder.path()))?;
        let store = block_on(tpcc::Yieldstore::new(&db))?;
        let executor = Executor::for_database(&db, Host::Workers, setup.common.workers)?;
        let rate = |length| -> Result<f64> {
            let state = RunState::new(warehouses, TERMINALS, rand::random());
            let terminal = |index| Terminal::new(store.clone(), state.clone(), index);
            Ok(drive(&executor, Plan::closed(TERMINALS, length), 1, terminal)?.rate())
        };
        rate(3 * setup.common.seconds)?;
        let before = db.stats();
        let rate = rate(3 * setup.common.seconds)?;
        let after = db.stats();
        ensure!(tpcc::check(&store, warehouses)?.is_empty(), "TPC-C is inconsistent");
        block_on(db.close())?;
        Ok([rate, (after.reads - before.reads) as f64 / (after.commits - before.commits) as f64])
    };
    let with_far =
        |times| base.clone().far_memory(FarMemory::new(setup.flags.far_node, times * cache_bytes));
    let mut rounds = Vec::new();
    for _ in 0..setup.common.rounds {
        rounds.push([run(base.clone())?, run(with_far(2))?, run(with_far(4))?]);
    }
    let middle = |side: usize, at: usize| median(rounds.iter().map(|it| it[side][at]).collect());
    let findings = [(1, 2), (2, 4)].map(|(side, times)| {
        let pair = |at| [middle(side, at), middle(0, at)];
        [
            Finding::new(format!("{times} x the cache: transactions/s"), pair(0), si),
            Finding::new(format!("{times} x the cache: page reads a transaction"), pair(1), ratio),
        ]
    });
    Ok(findings.into_iter().flatten().collect())
}
