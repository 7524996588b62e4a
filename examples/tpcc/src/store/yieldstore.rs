//! The store traits, on yieldstore.

use std::{
    ops::{ControlFlow, Range},
    sync::Arc,
};

use futures::{TryFutureExt, future::ErrInto};
use yieldstore::{Database, JoinHandle, TransactionGuard, Value};

use super::{Direction, Error, Key, Result, Store, Table, Transaction, Work};

/// A yieldstore database with the TPC-C tables open.
#[derive(Clone, Debug)]
pub struct Yieldstore {
    db: Database,
    tables: Arc<[yieldstore::Table]>,
}

impl Yieldstore {
    /// Opens or creates the tables in `db`.
    pub async fn new(db: &Database) -> Result<Self> {
        let mut tables = Vec::new();
        for table in Table::ALL {
            tables.push(db.table(table.name()).await?);
        }
        Ok(Self { db: db.clone(), tables: tables.into() })
    }
}

impl From<yieldstore::Error> for Error {
    fn from(error: yieldstore::Error) -> Self {
        Self::Store(Box::new(error))
    }
}

impl Store for Yieldstore {
    type Task<T: Send + 'static> = ErrInto<JoinHandle<T>, Error>;

    fn transact<W: Work>(&self, work: &W) -> impl Future<Output = Result<W::Output>> + Send {
        let Self { db, tables } = self;
        db.transact(move |mut tx| async move {
            if !W::READ_ONLY {
                tx.track_reads();
            }
            work.run(&mut Attempt { db, tx, tables }).await
        })
    }

    fn spawn<T: Send + 'static>(
        &self,
        task: impl Future<Output = T> + Send + 'static,
    ) -> Self::Task<T> {
        self.db.spawn(task).err_into()
    }
}

struct Attempt<'s> {
    db: &'s Database,
    tx: TransactionGuard,
    tables: &'s [yieldstore::Table],
}

impl Transaction for Attempt<'_> {
    type Bytes = Value;

    async fn get(&mut self, table: Table, key: &Key) -> Result<Option<Value>> {
        Ok(self.tx.get(&self.tables[table as usize], key).await?)
    }

    async fn get_many(&mut self, table: Table, keys: &[Key]) -> Result<Vec<Option<Value>>> {
        Ok(self.tx.get_many(&self.tables[table as usize], keys).await?)
    }

    async fn get_with<T: Send>(
        &mut self,
        table: Table,
        key: &Key,
        read: impl FnOnce(Option<&[u8]>) -> Result<T> + Send,
    ) -> Result<T> {
        self.tx.get_with(&self.tables[table as usize], key, read).await?
    }

    async fn get_many_with(
        &mut self,
        table: Table,
        keys: &[Key],
        mut read: impl FnMut(usize, Option<&[u8]>) -> Result<()> + Send,
    ) -> Result<()> {
        let mut outcome = Ok(());
        let read = |at, value: Option<&[u8]>| {
            if outcome.is_ok() {
                outcome = read(at, value);
            }
        };
        self.tx.get_many_with(&self.tables[table as usize], keys, read).await?;
        outcome
    }

    async fn put_many<V: AsRef<[u8]> + Sync>(
        &mut self,
        table: Table,
        rows: &[(Key, V)],
    ) -> Result<()> {
        Ok(self.tx.put_many(&self.tables[table as usize], rows).await?)
    }

    async fn put(&mut self, table: Table, key: &Key, value: &[u8]) -> Result<()> {
        Ok(self.tx.put(&self.tables[table as usize], key, value).await?)
    }

    async fn delete(&mut self, table: Table, key: &Key) -> Result<()> {
        self.tx.delete(&self.tables[table as usize], key).await?;
        Ok(())
    }

    async fn update<V: AsRef<[u8]> + Send + Sync>(
        &mut self,
        table: Table,
        keys: &[Key],
        mut change: impl FnMut(usize, &[u8]) -> Result<V> + Send,
    ) -> Result<()> {
        let rows = &self.tables[table as usize];
        if keys.len() > 1 {
            // The misses overlap, and are over before the first row is locked.
            self.db.begin().get_many_with(rows, keys, |_, _| ()).await?;
        }
        for (at, key) in keys.iter().enumerate() {
            // A failure deletes the row, but also fails the transaction.
            let mut failure = None;
            let change = |old: Option<&[u8]>| {
                let new = old.ok_or(Error::MissingRow(table, *key)).and_then(|old| change(at, old));
                new.map_err(|error| failure = Some(error)).ok()
            };
            self.tx.update(rows, key, change).await?;
            failure.map_or(Ok(()), Err)?;
        }
        Ok(())
    }

    async fn lock(&mut self, table: Table, key: &Key) -> Result<()> {
        self.tx.lock(&self.tables[table as usize], key).await?;
        Ok(())
    }

    /// It reads in another transaction, so that a change to the row cannot cost this one an attempt.
    async fn prefetch(&mut self, table: Table, key: &Key) -> Result<()> {
        self.db.begin().get_with(&self.tables[table as usize], key, |_| ()).await?;
        Ok(())
    }

    async fn scan(
        &mut self,
        table: Table,
        keys: Range<Key>,
        direction: Direction,
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<ControlFlow<()>> + Send,
    ) -> Result<()> {
        let mut rows = self.tx.scan(&self.tables[table as usize]).range(keys);
        if direction == Direction::Descending {
            rows = rows.rev();
        }
        let visit = |key: &[u8], value: &[u8]| match visit(key, value) {
            Ok(flow) => flow.map_break(Ok),
            Err(error) => ControlFlow::Break(Err(error)),
        };
        rows.visit(visit).await?.unwrap_or(Ok(()))
    }
}
