//! Open databases, ready to be measured.

use std::{
    cell::Cell,
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::{Result, bail};

use crate::{
    Control, Dataset, Engine, Measurement, Plan, Residence, Settings, Workload, measure::CostMeter,
    workloads::LoadedTable,
};

/// An open, loaded database of any engine.
pub trait Subject {
    /// The engine's name.
    fn name(&self) -> &'static str;

    /// Runs one round, and waits for the background work that it leaves.
    fn run(&self, workload: Workload, plan: Plan) -> Result<Measurement>;

    /// The bare I/O that stands for one request of `workload` on this database.
    fn control(&self, workload: Workload) -> Control;

    /// Measures one scan of the whole table.
    fn scan_all(&self) -> Result<Measurement> {
        bail!("this database has no single table to scan")
    }

    /// Makes any final check, and closes the database.
    fn close(self: Box<Self>) -> Result<()>;
}

/// A database with one table.
pub(super) struct OpenTable<E> {
    table: Arc<LoadedTable<E>>,
    path: PathBuf,
    residence: Residence,
    log_is_warm: Cell<bool>,
}

impl<E: Engine> OpenTable<E> {
    /// Data that is meant to be in memory is read in, and checked on the way.
    pub(super) fn open(
        path: &Path,
        dataset: Dataset,
        settings: Settings,
    ) -> Result<Box<dyn Subject>> {
        let table = LoadedTable::new(E::open(path, settings)?, dataset);
        let residence = settings.residence;
        if residence == Residence::Memory {
            table.scan_all()?;
        }
        Ok(Box::new(Self { table, path: path.into(), residence, log_is_warm: Cell::new(false) }))
    }
}

impl<E: Engine> Subject for OpenTable<E> {
    fn name(&self) -> &'static str {
        E::NAME
    }

    fn run(&self, workload: Workload, plan: Plan) -> Result<Measurement> {
        let writes = !workload.only_reads() || plan.writes_beside.is_some();
        if writes && !self.log_is_warm.replace(true) {
            self.table.engine().warm_up_log()?;
        }
        let meter = CostMeter::start(&self.path);
        meter.finish(self.table.run(workload, plan, self.residence)?)
    }

    fn control(&self, workload: Workload) -> Control {
        workload.control(self.table.dataset().row_bytes(), self.residence)
    }

    fn scan_all(&self) -> Result<Measurement> {
        let meter = CostMeter::start(&self.path);
        meter.finish(self.table.scan_all()?)
    }

    fn close(self: Box<Self>) -> Result<()> {
        self.table.engine().close()
    }
}
