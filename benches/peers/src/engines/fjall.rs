//! fjall.
//!
//! Its block cache is as large as yieldstore's cache. It gets its memtables, and the OS cache behind
//! the block cache, for free.

use std::{ops::Range, path::Path, thread, time::Duration};

use anyhow::{Context, Result};
use bench::{Engine, Key, Settings};
use fjall::{
    Database, Keyspace, KeyspaceCreateOptions, OptimisticTxDatabase, PersistMode, Readable,
};

pub struct Fjall {
    table: Keyspace,
    /// Transactions slow every write, so only the workload that needs them gets them.
    transactions: Option<OptimisticTxDatabase>,
    db: Database,
    persist: PersistMode,
}

impl Engine for Fjall {
    const NAME: &'static str = "fjall";

    fn open(path: &Path, settings: Settings) -> Result<Self> {
        let persist = if settings.durable { PersistMode::SyncData } else { PersistMode::Buffer };
        let cache_bytes = settings.cache_bytes as u64;
        let (db, transactions) = if settings.serializable {
            let builder = OptimisticTxDatabase::builder(path).cache_size(cache_bytes);
            let transactions = builder.worker_threads(settings.workers).open()?;
            (transactions.inner().clone(), Some(transactions))
        } else {
            let builder = Database::builder(path).cache_size(cache_bytes);
            (builder.worker_threads(settings.workers).open()?, None)
        };
        let table = db.keyspace("rows", KeyspaceCreateOptions::default)?;
        Ok(Self { table, transactions, db, persist })
    }

    async fn get(
        &self,
        key: Key,
        visit: impl FnOnce(Option<&[u8]>) -> Result<()> + Send,
    ) -> Result<()> {
        visit(self.table.get(key)?.as_deref())
    }

    async fn get_many(
        &self,
        keys: &[Key],
        mut visit: impl FnMut(Key, Option<&[u8]>) -> Result<()> + Send,
    ) -> Result<()> {
        let snapshot = self.db.snapshot();
        keys.iter().try_for_each(|&key| visit(key, snapshot.get(&self.table, key)?.as_deref()))
    }

    async fn scan(
        &self,
        start: Key,
        limit: usize,
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<()> + Send,
    ) -> Result<()> {
        for row in self.db.snapshot().range(&self.table, start..).take(limit) {
            let (key, value) = row.into_inner()?;
            visit(&key, &value)?;
        }
        Ok(())
    }

    async fn put(&self, keys: &[Key], values: &[u8]) -> Result<()> {
        let mut batch = self.db.batch().durability(Some(self.persist));
        super::rows(keys, values).for_each(|(key, value)| batch.insert(&self.table, key, value));
        Ok(batch.commit()?)
    }

    async fn read_and_overwrite(
        &self,
        keys: [Key; 2],
        value: &[u8],
        visit: impl Fn(Key, Option<&[u8]>) -> Result<()> + Send + Sync,
    ) -> Result<()> {
        let transactions =
            self.transactions.as_ref().context("fjall was opened without transactions")?;
        loop {
            let mut tx = transactions.write_tx()?.durability(Some(self.persist));
            keys.into_iter()
                .try_for_each(|key| visit(key, tx.get(&self.table, key)?.as_deref()))?;
            tx.insert(&self.table, &*keys[1], value);
            if tx.commit()?.is_ok() {
                return Ok(());
            }
        }
    }

    async fn delete(&self, keys: &[Key]) -> Result<()> {
        let mut batch = self.db.batch().durability(Some(self.persist));
        keys.iter().for_each(|key| batch.remove(&self.table, &**key));
        Ok(batch.commit()?)
    }

    /// fjall has no call for a range.
    async fn delete_range(&self, keys: Range<Key>) -> Result<()> {
        let mut batch = self.db.batch().durability(Some(self.persist));
        for row in self.table.range(keys) {
            batch.remove(&self.table, row.key()?);
        }
        Ok(batch.commit()?)
    }

    fn flush(&self) -> Result<()> {
        Ok(self.db.persist(PersistMode::SyncData)?)
    }

    fn settle(&self) -> Result<()> {
        self.table.rotate_memtable_and_wait()?;
        while self.db.outstanding_flushes() + self.db.active_compactions() > 0 {
            thread::sleep(Duration::from_millis(50));
        }
        Ok(())
    }

    fn is_data_file(name: &Path) -> bool {
        name.starts_with("keyspaces")
    }
}
