//! Loads and mass deletes, in which one client does a set amount of work.
//!
//! The clock stops when the work is durable. The costs are counted further, until the engine has
//! written everything out and closed. Then the database is opened again and a sample is checked.

use std::{ops::Range, path::Path, sync::Arc, time::Instant};

use anyhow::{Result, ensure};

use super::{Batches, LoadedTable};
use crate::{
    Control, Dataset, Engine, Host, Measurement, Residence, Settings,
    measure::{CostMeter, Recorder, SampleBuffer},
};

const ASCENDING_BATCH_BYTES: usize = 1 << 20;
const DURABLE_BATCH_ROWS: usize = 1000;
const CHECKED_ROWS: u64 = 100;

/// How to fill an empty database.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Load {
    /// In key order and in the engine's fastest way, with one sync at the end.
    Ascending,
    /// The same, but always as one transaction for each batch of 1 MiB.
    AscendingPuts,
    /// In the order of the rows' numbers, which is random if the keys are, in durable batches of this many.
    DurableBatches(usize),
}

impl Load {
    /// The bare I/O that stands for one batch.
    pub fn control(self, dataset: Dataset) -> Control {
        Control::writes(self.batch_rows(dataset) * dataset.row_bytes())
    }

    fn batch_rows(self, dataset: Dataset) -> usize {
        match self {
            Self::Ascending | Self::AscendingPuts => {
                (ASCENDING_BATCH_BYTES / dataset.value_bytes()).max(1)
            }
            Self::DurableBatches(rows) => rows,
        }
    }

    /// Loads `dataset` into the empty folder at `path`.
    pub(crate) fn run<E: Engine>(
        self,
        path: &Path,
        dataset: Dataset,
        settings: Settings,
        host: Host,
    ) -> Result<Measurement> {
        let settings = Settings { durable: matches!(self, Self::DurableBatches(_)), ..settings };
        let all_keys = match self {
            Self::Ascending | Self::AscendingPuts => dataset.ascending_keys(),
            Self::DurableBatches(_) => dataset.keys_by_row(),
        };
        let table = LoadedTable::new(E::open(path, settings)?, dataset);
        let mut round = measure(path, table, host, |table, samples| async move {
            let mut batches = Batches::new(dataset, all_keys, self.batch_rows(dataset), samples);
            if self == Self::Ascending {
                return table.engine().load(&mut batches).await;
            }
            while let Some((keys, values)) = batches.next_batch() {
                match self {
                    Self::DurableBatches(_) => table.engine().put(keys, values).await?,
                    _ => table.engine().append(keys, values).await?,
                }
            }
            Ok(())
        })?;
        round.stored_bytes = dataset.raw_bytes();
        check_sample::<E>(path, dataset, settings, 0..0)?;
        Ok(round)
    }
}

/// How to delete the first nine tenths of a table of consecutive keys.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Deletion {
    /// Key by key in ascending order, in durable batches of 1,000.
    ByKey,
    /// As one range, in one durable commit.
    ByRange,
    /// By a test of each row during a scan of the whole table, in one durable commit.
    ByTest,
}

impl Deletion {
    /// The bare I/O that stands for one batch, if there are batches to time.
    pub fn control(self, dataset: Dataset) -> Option<Control> {
        (self == Self::ByKey).then(|| Control::writes(DURABLE_BATCH_ROWS * dataset.key(0).len()))
    }

    /// Deletes from the loaded database at `path`.
    pub(crate) fn run<E: Engine>(
        self,
        path: &Path,
        dataset: Dataset,
        settings: Settings,
    ) -> Result<Measurement> {
        let end = dataset.rows() / 10 * 9;
        let table = LoadedTable::new(E::open(path, settings)?, dataset);
        if settings.residence == Residence::Memory {
            table.scan_all()?;
        }
        let mut round = measure(path, table, Host::Workers, |table, mut samples| async move {
            if self != Self::ByKey {
                let first_kept = dataset.key(end);
                match self {
                    Self::ByTest => table.engine().retain(|key| *key >= *first_kept).await?,
                    _ => table.engine().delete_range(dataset.key(0)..first_kept).await?,
                }
                samples.count(end);
                return Ok(());
            }
            for first in (0..end).step_by(DURABLE_BATCH_ROWS) {
                let rows = (first..end).take(DURABLE_BATCH_ROWS);
                let keys: Vec<_> = rows.map(|row| dataset.key(row)).collect();
                let began = Instant::now();
                table.engine().delete(&keys).await?;
                samples.record(began, keys.len() as u64);
            }
            Ok(())
        })?;
        round.stored_bytes = end * dataset.row_bytes() as u64;
        check_sample::<E>(path, dataset, settings, 0..end)?;
        Ok(round)
    }
}

/// Runs `client`, makes its work durable and closes the database.
fn measure<E: Engine, F: Future<Output = Result<()>> + Send + 'static>(
    path: &Path,
    table: Arc<LoadedTable<E>>,
    host: Host,
    client: impl FnOnce(Arc<LoadedTable<E>>, SampleBuffer) -> F,
) -> Result<Measurement> {
    let executor = table.engine().executor(host)?;
    let meter = CostMeter::start(path);
    let recorder = Recorder::new(Instant::now(), None);
    executor.run(client(table.clone(), recorder.buffer()))?;
    table.engine().flush()?;
    let round = recorder.finish();
    table.engine().settle()?;
    table.engine().close()?;
    drop((executor, table));
    meter.finish(round)
}

/// Checks rows from all over the table, and those at the edge of the `deleted` ones.
fn check_sample<E: Engine>(
    path: &Path,
    dataset: Dataset,
    settings: Settings,
    deleted: Range<u64>,
) -> Result<()> {
    let engine = Arc::new(E::open(path, settings)?);
    let reader = engine.clone();
    engine.executor(Host::Workers)?.run(async move {
        let spread = (0..=CHECKED_ROWS).map(|step| step * (dataset.rows() - 1) / CHECKED_ROWS);
        for row in spread.chain([deleted.end.saturating_sub(1), deleted.end]) {
            let key = dataset.key(row);
            let check = |value: Option<&[u8]>| {
                if !deleted.contains(&row) {
                    return dataset.check(key, value);
                }
                ensure!(value.is_none(), "key {key:?} is there after its deletion");
                Ok(())
            };
            reader.get(key, check).await?;
        }
        Ok(())
    })?;
    engine.close()
}
