//! TPC-C's store on RocksDB's pessimistic transactions, with a column family for each table.
//!
//! A transaction reads from a snapshot, and a write fails if its key has changed since. That is the
//! snapshot isolation that yieldstore gives.

use std::{
    ops::{ControlFlow, Range},
    path::Path,
    sync::Arc,
};

use bench::{Engine, Settings, Subject, TpccAdapter, TpccSubject};
use futures::future::BoxFuture;
use rocksdb::{
    ColumnFamily, ColumnFamilyDescriptor, DB, Options, ReadOptions, TransactionDB,
    TransactionDBOptions, TransactionOptions, WriteOptions,
};
use tpcc::{Direction, Error, Result, Store, Table, Transaction, Work, keys::Key};

use super::{Rocksdb, fill_recycled_logs, is_conflict, options, write_options};
use crate::engines::{spawn_thread, store_error};

pub const ADAPTER: TpccAdapter = TpccAdapter { load, open };

fn load(path: &Path, warehouses: u16, settings: Settings) -> anyhow::Result<()> {
    tpcc::load(&RocksdbStore::open(path, settings)?, warehouses, |_, _| {})?;
    // The binding offers compaction only on a database that is opened without transactions.
    let options = options(settings);
    let db = DB::open_cf_descriptors(&options, path, families(&options))?;
    for family in Table::ALL.into_iter().filter_map(|table| db.cf_handle(table.name())) {
        db.compact_range_cf(family, None::<Key>, None::<Key>);
    }
    Ok(())
}

fn open(path: &Path, warehouses: u16, settings: Settings) -> anyhow::Result<Box<dyn Subject>> {
    let store = RocksdbStore::open(path, settings)?;
    let Inner { db, write, .. } = &*store.0;
    fill_recycled_logs(|batch| db.write_opt(batch, write), || db.flush())?;
    TpccSubject::new(Rocksdb::NAME, store, path, warehouses, settings).warm_up()
}

/// Clones of the options share one block cache.
fn families(options: &Options) -> [ColumnFamilyDescriptor; Table::ALL.len()] {
    Table::ALL.map(|table| ColumnFamilyDescriptor::new(table.name(), options.clone()))
}

#[derive(Clone)]
struct RocksdbStore(Arc<Inner>);

struct Inner {
    db: TransactionDB,
    write: WriteOptions,
    transaction: TransactionOptions,
}

impl RocksdbStore {
    fn open(path: &Path, settings: Settings) -> anyhow::Result<Self> {
        let options = options(settings);
        let locking = TransactionDBOptions::default();
        let db = TransactionDB::open_cf_descriptors(&options, &locking, path, families(&options))?;
        let mut transaction = TransactionOptions::new();
        transaction.set_snapshot(true);
        transaction.set_deadlock_detect(true);
        Ok(Self(Arc::new(Inner { db, write: write_options(settings), transaction })))
    }
}

impl Store for RocksdbStore {
    type Task<T: Send + 'static> = BoxFuture<'static, Result<T>>;

    async fn transact<W: Work>(&self, work: &W) -> Result<W::Output> {
        let Inner { db, write, transaction } = &*self.0;
        loop {
            let mut attempt =
                Attempt { db, tx: db.transaction_opt(write, transaction), wrote: false };
            let outcome = work.run(&mut attempt).await.and_then(|output| {
                // Committing nothing would still wait for a sync. Dropping rolls back.
                if attempt.wrote {
                    attempt.tx.commit().map_err(store_error)?;
                }
                Ok(output)
            });
            if !outcome.as_ref().is_err_and(lost_conflict) {
                return outcome;
            }
        }
    }

    fn spawn<T: Send + 'static>(
        &self,
        task: impl Future<Output = T> + Send + 'static,
    ) -> Self::Task<T> {
        spawn_thread(task)
    }
}

fn lost_conflict(error: &Error) -> bool {
    matches!(error, Error::Store(error) if error.downcast_ref().is_some_and(is_conflict))
}

struct Attempt<'db> {
    db: &'db TransactionDB,
    tx: rocksdb::Transaction<'db, TransactionDB>,
    wrote: bool,
}

impl<'db> Attempt<'db> {
    fn family(&self, table: Table) -> &'db ColumnFamily {
        self.db.cf_handle(table.name()).expect("every table was opened")
    }
}

impl Transaction for Attempt<'_> {
    type Bytes = Vec<u8>;

    async fn get(&mut self, table: Table, key: &Key) -> Result<Option<Vec<u8>>> {
        self.tx.snapshot().get_cf(self.family(table), key).map_err(store_error)
    }

    async fn get_many(&mut self, table: Table, keys: &[Key]) -> Result<Vec<Option<Vec<u8>>>> {
        let family = self.family(table);
        let values = self.tx.snapshot().multi_get_cf(keys.iter().map(|key| (family, key)));
        values.into_iter().map(|value| value.map_err(store_error)).collect()
    }

    async fn put(&mut self, table: Table, key: &Key, value: &[u8]) -> Result<()> {
        self.wrote = true;
        self.tx.put_cf(self.family(table), key, value).map_err(store_error)
    }

    async fn delete(&mut self, table: Table, key: &Key) -> Result<()> {
        self.wrote = true;
        self.tx.delete_cf(self.family(table), key).map_err(store_error)
    }

    async fn scan(
        &mut self,
        table: Table,
        keys: Range<Key>,
        direction: Direction,
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<ControlFlow<()>> + Send,
    ) -> Result<()> {
        let keys = keys.start.as_ref()..keys.end.as_ref();
        // The bounds stop the iterator from wading through tombstones beyond the range.
        let mut bounds = ReadOptions::default();
        bounds.set_iterate_lower_bound(keys.start);
        bounds.set_iterate_upper_bound(keys.end);
        let snapshot = self.tx.snapshot();
        let mut rows = snapshot.raw_iterator_cf_opt(self.family(table), bounds);
        match direction {
            Direction::Ascending => rows.seek(keys.start),
            Direction::Descending => {
                rows.seek_for_prev(keys.end);
                if rows.key() == Some(keys.end) {
                    rows.prev();
                }
            }
        }
        // The bounds do not apply to the transaction's own writes, so each key is tested too.
        while let Some((key, value)) = rows.key().zip(rows.value()) {
            if !keys.contains(&key) || visit(key, value)?.is_break() {
                break;
            }
            match direction {
                Direction::Ascending => rows.next(),
                Direction::Descending => rows.prev(),
            }
        }
        rows.status().map_err(store_error)
    }
}
