//! Studies of small commits beside transactions that are open and never used.

use std::time::Duration;

use anyhow::{Result, ensure};
use futures::executor::block_on;
use rustix::time::{ClockId, clock_gettime};
use yieldstore::{Database, Table, Transaction};
use yieldstore_runtime::local;

use super::{Finding, Setup, ratio};
use crate::{Client, Executor, Host, Measurement, Plan, Yieldstore, drive, median, report::si};

const KEYS: usize = 1000;
const CLIENTS: usize = 8;
const MANY_SNAPSHOTS: usize = 100_000;
/// The rate is judged over stretches of five seconds, which is this many points of a timeline.
const WINDOW_TICKS: usize = 50;

/// Overwrites a random one of a few rows.
#[derive(Clone)]
struct Overwriter {
    db: Database,
    table: Table,
}

impl Client for Overwriter {
    async fn request(&mut self) -> Result<u64> {
        let table = &self.table;
        let key = local::random_below(KEYS).to_be_bytes();
        let value = [local::random() as u8; 100];
        self.db.transact(|mut tx| async move { tx.put(table, key, value).await }).await?;
        Ok(1)
    }
}

/// A database with the smallest cache, which a second of history overflows.
struct Overwrites {
    client: Overwriter,
    executor: Executor,
    _folder: tempfile::TempDir,
}

impl Overwrites {
    fn start(setup: &Setup) -> Result<Self> {
        let folder = setup.scratch()?;
        let db = Yieldstore::open_database(folder.path(), setup.settings(0, false))?;
        let executor = Executor::for_database(&db, Host::Workers, setup.common.workers)?;
        let client = Overwriter { table: block_on(db.table("rows"))?, db };
        let overwrites = Self { client, executor, _folder: folder };
        overwrites.run(setup.common.seconds)?;
        Ok(overwrites)
    }

    fn run(&self, length: Duration) -> Result<Measurement> {
        drive(&self.executor, Plan::closed(CLIENTS, length), 1, |_| self.client.clone())
    }

    /// Opens `count` transactions with a commit after each, so that no two share a snapshot.
    fn open_readers(&self, count: usize) -> Result<Vec<Transaction>> {
        let mut client = self.client.clone();
        let open = |_| {
            let reader = client.db.begin();
            block_on(client.request()).map(|_| reader)
        };
        (0..count).map(open).collect()
    }

    fn finish(self) -> Result<()> {
        Ok(block_on(self.client.db.check()).and(block_on(self.client.db.close()))?)
    }
}

/// The rate in each whole stretch of five seconds.
fn window_rates(run: &Measurement) -> Vec<f64> {
    let mean =
        |ticks: &[(f64, f64)]| ticks.iter().map(|tick| tick.1).sum::<f64>() / WINDOW_TICKS as f64;
    run.timeline().chunks_exact(WINDOW_TICKS).map(mean).collect()
}

/// "On" has the readers. "Off" is the control: one run of the same length without any.
pub(super) fn few(setup: &Setup) -> Result<Vec<Finding>> {
    let rates_beside = |readers| {
        let overwrites = Overwrites::start(setup)?;
        let open = overwrites.open_readers(readers)?;
        let rates = window_rates(&overwrites.run(setup.flags.snapshot_seconds)?);
        ensure!(!rates.is_empty(), "--snapshot-seconds must be at least 5");
        drop(open);
        overwrites.finish().map(|()| rates)
    };
    let one = rates_beside(1)?;
    let alone = rates_beside(0)?;
    let twenty = rates_beside(20)?;
    let usual = median(alone.clone());
    let worst = |rates: &[f64]| rates.iter().copied().fold(f64::MAX, f64::min) / usual;
    let findings = [("1 reader", one), ("20 readers", twenty)].map(|(name, rates)| {
        [
            Finding::new(
                format!("{name}: worst 5 s over the median alone"),
                [worst(&rates), worst(&alone)],
                ratio,
            ),
            Finding::new(
                format!("{name}: commits/s in the median 5 s"),
                [median(rates), usual],
                si,
            ),
        ]
    });
    Ok(findings.into_iter().flatten().collect())
}

/// "On" has 100,000 open snapshots, and "Off" none. The two databases take turns.
pub(super) fn many(setup: &Setup) -> Result<Vec<Finding>> {
    let sides = [Overwrites::start(setup)?, Overwrites::start(setup)?];
    let open = sides[0].open_readers(MANY_SNAPSHOTS)?;
    let cpu_seconds = || {
        let time = clock_gettime(ClockId::ProcessCPUTime);
        time.tv_sec as f64 + time.tv_nsec as f64 / 1e9
    };
    let mut costs = [Vec::new(), Vec::new()];
    for _ in 0..setup.common.rounds {
        for (side, costs) in sides.iter().zip(&mut costs) {
            let before = cpu_seconds();
            let commits = side.run(setup.common.seconds)?.operations();
            costs.push((cpu_seconds() - before) * 1e6 / commits as f64);
        }
    }
    drop(open);
    sides.into_iter().try_for_each(Overwrites::finish)?;
    Ok(vec![Finding::new("µs of CPU a commit", costs.map(median), ratio)])
}
