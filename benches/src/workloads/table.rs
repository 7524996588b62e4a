//! An engine and the rows that it holds.

use std::{
    collections::BTreeSet,
    sync::{
        Arc, Mutex,
        atomic::{AtomicU64, Ordering},
    },
    time::Instant,
};

use anyhow::{Result, ensure};

use super::{Workload, clients};
use crate::{
    Dataset, Engine, Host, Measurement, Plan, Residence,
    data::ScanCheck,
    measure::{Recorder, drive_beside_writes},
};

/// A prime, so that the samples do not fall in step with an engine's periodic work.
const SAMPLING_STRIDE: u32 = 61;

/// An engine, and what its clients need to know of its rows.
pub(crate) struct LoadedTable<E> {
    engine: E,
    dataset: Dataset,
    /// The number that the next inserted row gets.
    next_row: AtomicU64,
    /// Every row below this has committed, so a read may expect it.
    committed_rows: AtomicU64,
    /// Inserted rows that have committed while a lower one has not.
    committed_early: Mutex<BTreeSet<u64>>,
    /// The rows that the clients of the current round have written. Each adds its own as it ends.
    rows_written: AtomicU64,
}

impl<E> LoadedTable<E> {
    pub(crate) fn new(engine: E, dataset: Dataset) -> Arc<Self> {
        Arc::new(Self {
            engine,
            dataset,
            next_row: dataset.rows().into(),
            committed_rows: dataset.rows().into(),
            committed_early: Mutex::default(),
            rows_written: AtomicU64::new(0),
        })
    }

    pub(crate) fn engine(&self) -> &E {
        &self.engine
    }

    pub(crate) fn dataset(&self) -> Dataset {
        self.dataset
    }

    pub(super) fn committed_rows(&self) -> u64 {
        self.committed_rows.load(Ordering::Acquire)
    }

    /// Gives out the number of a row to insert.
    pub(super) fn begin_insert(&self) -> u64 {
        self.next_row.fetch_add(1, Ordering::Relaxed)
    }

    /// Notes that `row` has committed.
    pub(super) fn finish_insert(&self, row: u64) {
        let mut early = self.committed_early.lock().expect("its holders do not panic");
        early.insert(row);
        while early.remove(&self.committed_rows.load(Ordering::Relaxed)) {
            self.committed_rows.fetch_add(1, Ordering::Release);
        }
    }

    pub(super) fn add_rows_written(&self, rows: u64) {
        self.rows_written.fetch_add(rows, Ordering::Relaxed);
    }
}

impl<E: Engine> LoadedTable<E> {
    /// Runs one round of `workload`.
    pub(crate) fn run(
        self: &Arc<Self>,
        workload: Workload,
        plan: Plan,
        residence: Residence,
    ) -> Result<Measurement> {
        let is_lookup = matches!(workload, Workload::Get | Workload::YcsbC);
        let stride = if is_lookup && residence == Residence::Memory { SAMPLING_STRIDE } else { 1 };
        let executor = self.engine.executor(plan.host)?;
        let mut round = drive_beside_writes(
            plan,
            || clients::run(workload, self, &executor, plan, stride),
            |plan| clients::run(Workload::Commit, self, &executor, plan, 1),
        )?;
        let rows_written = self.rows_written.swap(0, Ordering::Relaxed);
        round.stored_bytes = rows_written * self.dataset.row_bytes() as u64;
        Ok(round)
    }

    /// Reads and checks every row, in one scan by one client.
    pub(crate) fn scan_all(self: &Arc<Self>) -> Result<Measurement> {
        let executor = self.engine.executor(Host::Workers)?;
        let counters_before = executor.counters();
        let recorder = Recorder::new(Instant::now(), None);
        let table = self.clone();
        let rows = executor.run(async move {
            let first = table.dataset.key(0);
            let mut check = ScanCheck::new(table.dataset, first);
            table.engine.scan(first, usize::MAX, |key, value| check.row(key, value)).await?;
            check.finish(usize::MAX)
        })?;
        ensure!(rows == self.committed_rows(), "a scan found {rows} rows of {}", self.dataset);
        recorder.buffer().count(rows);
        let mut round = recorder.finish();
        round.counters = executor.counters_since(counters_before);
        Ok(round)
    }
}
