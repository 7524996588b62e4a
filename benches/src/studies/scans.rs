//! Studies of long scans.

use std::time::Instant;

use anyhow::{Result, ensure};
use futures::TryStreamExt;
use rand::{RngExt, SeedableRng, rngs::SmallRng, seq::SliceRandom};
use yieldstore_runtime::{ablation::Technique::*, local};

use super::{Finding, Setup, StudyTable, ratio, without};
use crate::{Fio, Residence, report::si};

const SCANNERS: usize = 32;
const SCANS_EACH: usize = 8;
const SHARE: f64 = 0.3;

impl StudyTable {
    /// Checks `count` rows from `first` on, and lets other tasks run after each `stride` of them.
    async fn scan(&self, first: u64, count: u64, reverse: bool, stride: u64) -> Result<()> {
        let dataset = self.dataset;
        let tx = self.engine.db().begin();
        let rows =
            tx.scan(self.engine.table()).range(dataset.key(first)..dataset.key(first + count));
        let mut rows = if reverse { rows.rev() } else { rows };
        let mut seen = 0;
        while let Some((key, value)) = rows.try_next().await? {
            let expected = dataset.key(first + if reverse { count - 1 - seen } else { seen });
            ensure!(*key == *expected, "a scan gave {key:?} out of order");
            dataset.check(expected, Some(&value))?;
            seen += 1;
            if seen.is_multiple_of(stride) {
                local::yield_now().await;
            }
        }
        ensure!(seen == count, "a scan of {count} rows gave {seen}");
        Ok(())
    }

    pub(super) fn scan_all(&self) -> Result<()> {
        let scan = |table: StudyTable, _| async move {
            table.scan(0, table.dataset.rows(), false, u64::MAX).await
        };
        self.on_workers(1, scan).map(drop)
    }
}

pub(super) fn shared(setup: &Setup) -> Result<Vec<Finding>> {
    let reads = |reverse_share: f64| {
        let table = setup.open(setup.rows(5), SHARE)?;
        table.on_workers(SCANNERS, |table, index| async move {
            let mut rng = SmallRng::seed_from_u64(index as u64);
            let rows = table.dataset.rows();
            let count = (rows as f64 * SHARE) as u64;
            for _ in 0..SCANS_EACH {
                // Tasks take turns, so the stride sets a scan's speed.
                let first = rng.random_range(0..=rows - count);
                let stride = rng.random_range(100..400);
                table.scan(first, count, rng.random_bool(reverse_share), stride).await?;
            }
            Ok(())
        })?;
        let reads = table.reads();
        table.close(reads)
    };
    let clock = [Sampling, ScanForecast, Recycling, Ghosts];
    let [forward, mixed] = setup.compare(&clock, || Ok([reads(0.0)?, reads(0.5)?]))?;
    let watt = without(&[ScanForecast, Recycling], || reads(0.0))?;
    Ok(vec![
        Finding::new("page reads, off being Clock", forward, si),
        Finding::new("page reads, off being WATT alone", [forward[0], watt], si),
        Finding::new("page reads with half the scans reversed, off being Clock", mixed, si),
    ])
}

pub(super) fn read_ahead(setup: &Setup) -> Result<Vec<Finding>> {
    let ascending = setup.rows(1);
    let random = setup.rows(5);
    let folder = setup.scratch()?;
    let mut rows: Vec<_> = (0..random.rows()).collect();
    rows.shuffle(&mut rand::rng());
    let memory = Residence::Memory.cache_bytes(random.raw_bytes());
    let table = StudyTable::open(folder.path(), random, setup.settings(memory, false))?;
    table.fill(rows).and(table.close(()))?;

    let bytes = ascending.raw_bytes();
    let length = setup.common.seconds;
    let fio = Fio::prepare(setup.folder.root(), bytes, setup.common.workers, length)?;
    let pages_per_second = |table: StudyTable| {
        let start = Instant::now();
        table.scan_all()?;
        let rate = table.reads() / start.elapsed().as_secs_f64();
        table.close(rate)
    };
    let settings = setup.settings(Residence::Disk.cache_bytes(random.raw_bytes()), true);
    let [in_order, of_bandwidth, shuffled, of_rate] = setup.compare(&[ReadAhead], || {
        let in_order = 4096.0 * pages_per_second(setup.open(ascending, 0.1)?)?;
        let bandwidth = fio.bytes_per_second()?;
        let shuffled = pages_per_second(StudyTable::open(folder.path(), random, settings)?)?;
        Ok([in_order, in_order / bandwidth, shuffled, shuffled / fio.reads_per_second(length)?])
    })?;
    Ok(vec![
        Finding::new("after an ascending load: bytes/s", in_order, si),
        Finding::new("after an ascending load: over fio's bandwidth", of_bandwidth, ratio),
        Finding::new("after a random load: pages/s", shuffled, si),
        Finding::new("after a random load: over fio's random rate", of_rate, ratio),
    ])
}
