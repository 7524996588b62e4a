//! TPC-C databases, with its terminals as the clients.

use std::{
    ops::ControlFlow,
    path::{Path, PathBuf},
};

use anyhow::{Result, bail, ensure};
use futures::executor::block_on;
use tpcc::{Direction, RunState, Store, Table, Terminal, Transaction, Work};
use yieldstore::Database;

use super::{Subject, counting_store::CountingStore};
use crate::{
    Client, Control, Executor, Measurement, Plan, Residence, Settings, Workload, drive,
    measure::CostMeter,
};

/// About the bytes of the rows that a transaction writes.
const TRANSACTION_BYTES: usize = 3000;

/// The approximate bytes of a population: the items, and the rows of each warehouse.
pub(crate) fn tpcc_raw_bytes(warehouses: u16) -> u64 {
    (9 + 75 * u64::from(warehouses)) << 20
}

/// A populated TPC-C store. Closing it checks the consistency conditions.
pub struct TpccSubject<S> {
    name: &'static str,
    store: S,
    path: PathBuf,
    warehouses: u16,
    settings: Settings,
    /// The database behind the store, if it is yieldstore. Otherwise terminals are threads.
    db: Option<Database>,
}

impl<S: Store> TpccSubject<S> {
    /// The engine called `name`, whose `store` was opened at `path` with `settings`.
    pub fn new(
        name: &'static str,
        store: S,
        path: &Path,
        warehouses: u16,
        settings: Settings,
    ) -> Self {
        Self { name, store, path: path.into(), warehouses, settings, db: None }
    }

    pub(super) fn hosted_by(self, db: Database) -> Self {
        Self { db: Some(db), ..self }
    }

    /// Reads in data that is meant to be in memory.
    pub fn warm_up(self) -> Result<Box<dyn Subject>> {
        if self.settings.residence == Residence::Memory {
            let store = self.store.clone();
            block_on(self.store.spawn(async move { store.transact(&ReadAll).await }))??;
        }
        Ok(Box::new(self))
    }
}

impl<S: Store> Subject for TpccSubject<S> {
    fn name(&self) -> &'static str {
        self.name
    }

    fn run(&self, workload: Workload, plan: Plan) -> Result<Measurement> {
        ensure!(workload == Workload::Tpcc, "{workload:?} does not run on TPC-C's tables");
        let executor = match &self.db {
            Some(db) => Executor::for_database(db, plan.host, self.settings.workers)?,
            None => Executor::threads(),
        };
        let state = RunState::new(self.warehouses, plan.clients, rand::random());
        let store = CountingStore::new(self.store.clone());
        let terminal = |index| Terminal::new(store.clone(), state.clone(), index);
        let meter = CostMeter::start(&self.path);
        let mut round = drive(&executor, plan, 1, terminal)?;
        round.abort_share = Some(state.total(plan.length).abort_rate());
        round.stored_bytes = store.stored_bytes();
        meter.finish(round)
    }

    fn control(&self, workload: Workload) -> Control {
        workload.control(TRANSACTION_BYTES, self.settings.residence)
    }

    fn close(self: Box<Self>) -> Result<()> {
        if let Some(violation) = tpcc::check(&self.store, self.warehouses)?.first() {
            bail!("{} is inconsistent after TPC-C: {violation}", self.name);
        }
        Ok(self.db.map_or(Ok(()), |db| block_on(db.close()))?)
    }
}

impl<S: Store> Client for Terminal<S> {
    async fn request(&mut self) -> Result<u64> {
        Ok(u64::from(self.submit_next().await?.is_some()))
    }
}

struct ReadAll;

impl Work for ReadAll {
    type Output = ();
    const READ_ONLY: bool = true;

    async fn run(&self, tx: &mut impl Transaction) -> tpcc::Result<()> {
        for table in Table::ALL {
            let keys = tpcc::keys::everything();
            tx.scan(table, keys, Direction::Ascending, |_, _| Ok(ControlFlow::Continue(())))
                .await?;
        }
        Ok(())
    }
}
