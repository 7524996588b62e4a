//! Studies of long scans.

use std::time::Instant;

use anyhow::{Result, ensure};
use futures::TryStreamExt;
use rand::{RngExt, SeedableRng, rngs::SmallRng, seq::SliceRandom};
use yieldstore_runtime::{ablation::Technique::*, local};

use super::{Finding, Lab, Rig, ratio, without};
use crate::{Fio, Residence, report::si};

const SCANNERS: usize = 32;
const SCANS_EACH: usize = 8;
const SHARE: f64 = 0.3;

impl Rig {
    /// Checks `count` rows from `first` on, and lets other tasks run after each `stride` of them.
    async fn scan(&self, first: u64, count: u64, reverse: bool, stride: u64) -> Result<()> {
        let (dataset, tx) = (self.dataset, self.engine.db.begin());
        let rows =
            tx.scan(&self.engine.table).range(dataset.key(first)..dataset.key(first + count));
        let (mut rows, mut seen) = (if reverse { rows.rev() } else { rows }, 0);
        while let Some((key, value)) = rows.try_next().await? {
            let expected = dataset.key(first + if reverse { count - 1 - seen } else { seen });
            ensure!(*key == expected, "a scan gave {key:?} out of order");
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
        let scan =
            |rig: Rig, _| async move { rig.scan(0, rig.dataset.rows(), false, u64::MAX).await };
        self.on_workers(1, scan).map(drop)
    }
}

pub(super) fn shared(lab: &Lab) -> Result<Vec<Finding>> {
    let reads = |reverse_share: f64| {
        let rig = lab.open(lab.rows(5), SHARE)?;
        rig.on_workers(SCANNERS, |rig, index| async move {
            let (mut rng, rows) = (SmallRng::seed_from_u64(index as u64), rig.dataset.rows());
            let count = (rows as f64 * SHARE) as u64;
            for _ in 0..SCANS_EACH {
                // Tasks take turns, so the stride sets a scan's speed.
                let (first, stride) =
                    (rng.random_range(0..=rows - count), rng.random_range(100..400));
                rig.scan(first, count, rng.random_bool(reverse_share), stride).await?;
            }
            Ok(())
        })?;
        let reads = rig.reads();
        rig.close(reads)
    };
    let clock = [Sampling, ScanForecast, Recycling, Ghosts];
    let [forward, mixed] = lab.compare(&clock, || Ok([reads(0.0)?, reads(0.5)?]))?;
    let watt = without(&[ScanForecast, Recycling], || reads(0.0))?;
    Ok(vec![
        Finding::new("page reads, off being Clock", forward, si),
        Finding::new("page reads, off being WATT alone", [forward[0], watt], si),
        Finding::new("page reads with half the scans reversed, off being Clock", mixed, si),
    ])
}

pub(super) fn read_ahead(lab: &Lab) -> Result<Vec<Finding>> {
    let (ascending, random, folder) = (lab.rows(1), lab.rows(5), lab.scratch()?);
    let mut rows: Vec<_> = (0..random.rows()).collect();
    rows.shuffle(&mut rand::rng());
    let memory = Residence::Memory.cache_bytes(random.raw_bytes());
    let rig = Rig::open(folder.path(), random, lab.settings(memory, false))?;
    rig.fill(rows).and(rig.close(()))?;

    let (bytes, length) = (ascending.raw_bytes(), lab.common.seconds);
    let fio = Fio::prepare(lab.shelf.root(), bytes, lab.common.workers, length)?;
    let pages_per_second = |rig: Rig| {
        let start = Instant::now();
        rig.scan_all()?;
        let rate = rig.reads() / start.elapsed().as_secs_f64();
        rig.close(rate)
    };
    let settings = lab.settings(Residence::Disk.cache_bytes(random.raw_bytes()), true);
    let [in_order, of_bandwidth, shuffled, of_rate] = lab.compare(&[ReadAhead], || {
        let in_order = 4096.0 * pages_per_second(lab.open(ascending, 0.1)?)?;
        let bandwidth = fio.bytes_per_second()?;
        let shuffled = pages_per_second(Rig::open(folder.path(), random, settings)?)?;
        Ok([in_order, in_order / bandwidth, shuffled, shuffled / fio.reads_per_second(length)?])
    })?;
    Ok(vec![
        Finding::new("after an ascending load: bytes/s", in_order, si),
        Finding::new("after an ascending load: over fio's bandwidth", of_bandwidth, ratio),
        Finding::new("after a random load: pages/s", shuffled, si),
        Finding::new("after a random load: over fio's random rate", of_rate, ratio),
    ])
}
