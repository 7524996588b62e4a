//! TPC-C's store on LMDB, with a database for each table.
//!
//! LMDB has one writer at a time, so nothing ever conflicts. Order-Status and Stock-Level read from
//! snapshots beside that writer.

use std::{
    ops::{Bound, ControlFlow, Range},
    path::Path,
    sync::Arc,
};

use bench::{Engine, Settings, Subject, TpccAdapter, TpccSubject};
use futures::future::BoxFuture;
use heed::{Database, Env, RoTxn, RwTxn, WithoutTls, types::Bytes};
use tpcc::{Direction, Result, Store, Table, Transaction, Work, keys::Key};

use super::{Lmdb, open_environment};
use crate::engines::{spawn_thread, store_error};

pub const ADAPTER: TpccAdapter = TpccAdapter { load, open };

fn load(path: &Path, warehouses: u16, settings: Settings) -> anyhow::Result<()> {
    let store = LmdbStore::open(path, settings)?;
    tpcc::load(&store, warehouses, |_, _| {})?;
    Ok(store.env.force_sync()?)
}

fn open(path: &Path, warehouses: u16, settings: Settings) -> anyhow::Result<Box<dyn Subject>> {
    TpccSubject::new(Lmdb::NAME, LmdbStore::open(path, settings)?, path, warehouses, settings)
        .warm_up()
}

#[derive(Clone)]
struct LmdbStore {
    env: Env<WithoutTls>,
    tables: Arc<[Database<Bytes, Bytes>]>,
}

impl LmdbStore {
    fn open(path: &Path, settings: Settings) -> anyhow::Result<Self> {
        // A transaction lives in a future that must be `Send`, so its reader's slot cannot be the
        // thread's.
        let mut options = heed::EnvOpenOptions::new().read_txn_without_tls();
        options.max_dbs(Table::ALL.len() as u32);
        let env = open_environment(options, path, settings)?;
        let mut tx = env.write_txn()?;
        let create = |table: Table| env.create_database(&mut tx, Some(table.name()));
        let tables = Table::ALL.into_iter().map(create).collect::<Result<_, _>>()?;
        tx.commit()?;
        Ok(Self { env, tables })
    }
}

impl Store for LmdbStore {
    type Task<T: Send + 'static> = BoxFuture<'static, Result<T>>;

    /// No call in `work` ever suspends, so the writer's lock is released on the thread that took it.
    async fn transact<W: Work>(&self, work: &W) -> Result<W::Output> {
        let tx = match W::READ_ONLY {
            true => Access::Read(self.env.read_txn().map_err(store_error)?),
            false => Access::Write(self.env.write_txn().map_err(store_error)?),
        };
        let mut attempt = Attempt { tx, tables: &self.tables };
        let output = work.run(&mut attempt).await?;
        if let Access::Write(tx) = attempt.tx {
            tx.commit().map_err(store_error)?;
        }
        Ok(output)
    }

    fn spawn<T: Send + 'static>(
        &self,
        task: impl Future<Output = T> + Send + 'static,
    ) -> Self::Task<T> {
        spawn_thread(task)
    }
}

enum Access<'env> {
    Read(RoTxn<'env, WithoutTls>),
    Write(RwTxn<'env>),
}

struct Attempt<'env> {
    tx: Access<'env>,
    tables: &'env [Database<Bytes, Bytes>],
}

impl<'env> Attempt<'env> {
    fn reader(&self) -> &RoTxn<'env, WithoutTls> {
        match &self.tx {
            Access::Read(tx) => tx,
            Access::Write(tx) => tx,
        }
    }

    fn writer(&mut self) -> &mut RwTxn<'env> {
        match &mut self.tx {
            Access::Read(_) => panic!("work that is marked READ_ONLY has written"),
            Access::Write(tx) => tx,
        }
    }

    fn read(&self, table: Table, key: &Key) -> Result<Option<Vec<u8>>> {
        let value = self.tables[table as usize].get(self.reader(), key.as_ref());
        Ok(value.map_err(store_error)?.map(<[u8]>::to_vec))
    }
}

impl Transaction for Attempt<'_> {
    type Bytes = Vec<u8>;

    async fn get(&mut self, table: Table, key: &Key) -> Result<Option<Vec<u8>>> {
        self.read(table, key)
    }

    async fn get_many(&mut self, table: Table, keys: &[Key]) -> Result<Vec<Option<Vec<u8>>>> {
        keys.iter().map(|key| self.read(table, key)).collect()
    }

    async fn put(&mut self, table: Table, key: &Key, value: &[u8]) -> Result<()> {
        let table = self.tables[table as usize];
        table.put(self.writer(), key.as_ref(), value).map_err(store_error)
    }

    async fn delete(&mut self, table: Table, key: &Key) -> Result<()> {
        let table = self.tables[table as usize];
        table.delete(self.writer(), key.as_ref()).map(drop).map_err(store_error)
    }

    async fn scan(
        &mut self,
        table: Table,
        keys: Range<Key>,
        direction: Direction,
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<ControlFlow<()>> + Send,
    ) -> Result<()> {
        let table = self.tables[table as usize];
        // LMDB takes no empty key, not even as a bound.
        let start = match keys.start.as_ref() {
            [] => Bound::Unbounded,
            start => Bound::Included(start),
        };
        let range = (start, Bound::Excluded(keys.end.as_ref()));
        let rows: &mut dyn Iterator<Item = _> = match direction {
            Direction::Ascending => &mut table.range(self.reader(), &range).map_err(store_error)?,
            Direction::Descending => {
                &mut table.rev_range(self.reader(), &range).map_err(store_error)?
            }
        };
        for row in rows {
            let (key, value) = row.map_err(store_error)?;
            if visit(key, value)?.is_break() {
                break;
            }
        }
        Ok(())
    }
}
