//! yieldstore behind [`Engine`].

use std::{
    ops::{ControlFlow, Range},
    path::Path,
};

use anyhow::{Result, ensure};
use futures::executor::block_on;
use yieldstore::{Database, Durability, Isolation, Options, Table};

use super::{Engine, Settings};
use crate::{Batches, Executor, Host, Key};

/// A yieldstore database with one table.
pub struct Yieldstore {
    db: Database,
    table: Table,
    settings: Settings,
}

impl Yieldstore {
    /// The database, for what [`Engine`] does not offer.
    pub fn db(&self) -> &Database {
        &self.db
    }

    /// The table that holds the rows.
    pub fn table(&self) -> &Table {
        &self.table
    }

    pub(crate) fn open_database(path: &Path, settings: Settings) -> Result<Database> {
        Ok(block_on(Self::options(settings).open(path))?)
    }

    pub(crate) fn options(settings: Settings) -> Options {
        let durability =
            if settings.durable { Durability::Immediate } else { Durability::Deferred };
        let mut options = Options::new()
            .cache_size(settings.cache_bytes)
            .workers(settings.workers)
            .durability(durability);
        if let Some(bytes) = settings.log_bytes {
            options = options.log_size(bytes);
        }
        options
    }
}

impl Engine for Yieldstore {
    const NAME: &'static str = "yieldstore";

    fn open(path: &Path, settings: Settings) -> Result<Self> {
        let db = Self::open_database(path, settings)?;
        let table = block_on(db.table("rows"))?;
        block_on(db.set_compression("rows", settings.compress))?;
        Ok(Self { db, table, settings })
    }

    fn executor(&self, host: Host) -> Result<Executor> {
        Executor::for_database(&self.db, host, self.settings.workers)
    }

    async fn get(
        &self,
        key: Key,
        visit: impl FnOnce(Option<&[u8]>) -> Result<()> + Send,
    ) -> Result<()> {
        self.db.begin().get_with(&self.table, key, visit).await?
    }

    async fn get_many(
        &self,
        keys: &[Key],
        mut visit: impl FnMut(Key, Option<&[u8]>) -> Result<()> + Send,
    ) -> Result<()> {
        let (mut outcome, mut count) = (Ok(()), 0);
        let check = |at: usize, value: Option<&[u8]>| {
            count += 1;
            if let Err(error) = visit(keys[at], value) {
                outcome = Err(error);
            }
        };
        self.db.begin().get_many_with(&self.table, keys, check).await?;
        ensure!(count == keys.len(), "{} keys gave {count} results", keys.len());
        outcome
    }

    async fn scan(
        &self,
        start: Key,
        limit: usize,
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<()> + Send,
    ) -> Result<()> {
        if limit == 0 {
            return Ok(());
        }
        let tx = self.db.begin();
        let mut left = limit;
        let step = |key: &[u8], value: &[u8]| {
            left -= 1;
            match visit(key, value) {
                Ok(()) if left > 0 => ControlFlow::Continue(()),
                outcome => ControlFlow::Break(outcome),
            }
        };
        tx.scan(&self.table).range(start..).visit(step).await?.unwrap_or(Ok(()))
    }

    async fn put(&self, keys: &[Key], values: &[u8]) -> Result<()> {
        let committed = self.db.transact(|mut tx| async move {
            if let [key] = keys {
                return Ok(tx.put(&self.table, key, values).await?);
            }
            let rows: Vec<_> = keys.iter().zip(values.chunks(values.len() / keys.len())).collect();
            Ok(tx.put_many(&self.table, &rows).await?)
        });
        committed.await
    }

    async fn load(&self, batches: &mut Batches) -> Result<()> {
        let mut tx = self.db.begin();
        let mut loader = tx.bulk_load(&self.table).await?;
        while let Some((keys, values)) = batches.next_batch() {
            for (key, value) in keys.iter().zip(values.chunks(values.len() / keys.len())) {
                loader.push(key, value).await?;
            }
        }
        loader.finish().await?;
        Ok(tx.commit().await?)
    }

    async fn update(
        &self,
        key: Key,
        edit: impl Fn(Option<&[u8]>) -> Result<Vec<u8>> + Send + Sync,
    ) -> Result<()> {
        let edit = &edit;
        let committed = self.db.transact(|mut tx| async move {
            let value = edit(tx.get(&self.table, key).await?.as_deref())?;
            Ok(tx.put(&self.table, key, value).await?)
        });
        committed.await
    }

    async fn read_and_overwrite(
        &self,
        keys: [Key; 2],
        value: &[u8],
        visit: impl Fn(Key, Option<&[u8]>) -> Result<()> + Send + Sync,
    ) -> Result<()> {
        let visit = &visit;
        let isolation =
            if self.settings.serializable { Isolation::Serializable } else { Isolation::Snapshot };
        let committed = self.db.transact_with(isolation, |mut tx| async move {
            for key in keys {
                visit(key, tx.get(&self.table, key).await?.as_deref())?;
            }
            Ok(tx.put(&self.table, keys[1], value).await?)
        });
        committed.await
    }

    async fn delete(&self, keys: &[Key]) -> Result<()> {
        let mut tx = self.db.begin();
        tx.delete_many(&self.table, keys).await?;
        Ok(tx.commit().await?)
    }

    async fn delete_range(&self, keys: Range<Key>) -> Result<()> {
        let mut tx = self.db.begin();
        tx.delete_range(&self.table, keys).await?;
        Ok(tx.commit().await?)
    }

    async fn retain(&self, mut keep: impl FnMut(&[u8]) -> bool + Send) -> Result<()> {
        let mut tx = self.db.begin();
        tx.retain(&self.table, .., |key, _| keep(key)).await?;
        Ok(tx.commit().await?)
    }

    fn flush(&self) -> Result<()> {
        Ok(block_on(self.db.flush())?)
    }

    fn close(&self) -> Result<()> {
        Ok(block_on(self.db.close())?)
    }

    fn is_data_file(name: &Path) -> bool {
        name == "data"
    }
}
