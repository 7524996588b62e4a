//! Studies of how rows are spread over leaves.

use std::{thread, time::Duration};

use anyhow::Result;
use futures::executor::block_on;
use rand::seq::SliceRandom;
use yieldstore_runtime::ablation::Technique::*;

use super::{Finding, Setup, StudyTable, percent, ratio};
use crate::{Client, Dataset, Engine, Host, Plan, Residence, drive, report::si};

/// Commits to one row without waiting for the disk, which would hide any wait for a latch.
struct Updater {
    table: StudyTable,
    row: u64,
    value: Vec<u8>,
}

impl Client for Updater {
    async fn request(&mut self) -> Result<u64> {
        let StudyTable { engine, dataset } = &self.table;
        let mut tx = engine.db().begin();
        for _ in 0..16 {
            self.value[0] = self.value[0].wrapping_add(1);
            tx.put(engine.table(), dataset.key(self.row), &self.value).await?;
        }
        Ok(tx.commit().await.map(|()| 16)?)
    }
}

pub(super) fn contention_split(setup: &Setup) -> Result<Vec<Finding>> {
    let [near, far, share] = setup.compare(&[ContentionSplit], || {
        let folder = setup.scratch()?;
        let dataset = Dataset::dense(10_000);
        let table = StudyTable::open(folder.path(), dataset, setup.settings(256 << 20, false))?;
        table.fill((0..dataset.rows()).collect())?;
        let rate = |rows: [u64; 2]| -> Result<f64> {
            let value = vec![0; dataset.value_bytes()];
            let client =
                |at: usize| Updater { table: table.clone(), row: rows[at], value: value.clone() };
            let executor = table.engine.executor(Host::Workers)?;
            let plan = Plan::closed(2, setup.common.seconds);
            Ok(drive(&executor, plan, 1, client)?.rate())
        };
        // The first round grows the log.
        let [_, near, far] = [rate([3000, 6000])?, rate([1, 2])?, rate([3000, 6000])?];
        table.close([near, far, near / far])
    })?;
    Ok(vec![
        Finding::new("updates/s on neighbouring rows", near, si),
        Finding::new("updates/s on distant rows", far, si),
        Finding::new("neighbouring over distant", share, ratio),
    ])
}

pub(super) fn xmerge(setup: &Setup) -> Result<Vec<Finding>> {
    let fill = |dataset: Dataset, residence: Residence| {
        let folder = setup.scratch()?;
        let cache_bytes = residence.cache_bytes(dataset.raw_bytes());
        let table = StudyTable::open(folder.path(), dataset, setup.settings(cache_bytes, false))?;
        let mut rows: Vec<_> = (0..dataset.rows()).collect();
        table.fill(rows.clone())?;
        rows.shuffle(&mut rand::rng());
        rows.truncate(rows.len() * 7 / 10);
        table.on_workers(64, |StudyTable { engine, dataset }, index| {
            let own: Vec<_> = rows.iter().copied().skip(index).step_by(64).collect();
            async move {
                for rows in own.chunks(16) {
                    let mut tx = engine.db().begin();
                    for &row in rows {
                        tx.delete(engine.table(), dataset.key(row)).await?;
                    }
                    tx.commit().await?;
                }
                Ok(())
            }
        })?;
        let db = table.engine.db();
        let workers = setup.common.workers as u64;
        while db.stats().version_bytes > 4096 * workers {
            thread::sleep(Duration::from_millis(50));
        }
        let fill = block_on(db.table_stats(table.engine.table()))?.leaf_fill;
        table.close(fill)
    };
    let [memory, disk] = setup.compare(&[XMerge], || {
        Ok([fill(setup.rows(10), Residence::Memory)?, fill(setup.rows(20), Residence::Disk)?])
    })?;
    Ok(vec![
        Finding::new("leaf fill, in memory", memory, percent),
        Finding::new("leaf fill, on an 8 MiB cache", disk, percent),
    ])
}
