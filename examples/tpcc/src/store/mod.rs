//! What TPC-C needs of a key-value store, and how yieldstore provides it.

mod error;
mod key;
mod table;
mod yieldstore;

use std::ops::{ControlFlow, Deref, Range};

pub use self::{
    error::{Error, Result},
    key::Key,
    table::Table,
    yieldstore::Yieldstore,
};

/// The order of a scan.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Direction {
    /// From the lowest key.
    Ascending,
    /// From the highest key.
    Descending,
}

/// A store with snapshot isolation, under which two concurrent writers of a key never both commit.
pub trait Store: Clone + Send + Sync + 'static {
    /// The handle of a spawned task.
    type Task<T: Send + 'static>: Future<Output = Result<T>>;

    /// Runs `work` in a transaction, again after each conflict. It commits on `Ok` and rolls back
    /// on `Err`.
    fn transact<W: Work>(&self, work: &W) -> impl Future<Output = Result<W::Output>> + Send;

    /// Starts `task` at once. A store whose calls block gives it a thread of its own.
    fn spawn<T: Send + 'static>(
        &self,
        task: impl Future<Output = T> + Send + 'static,
    ) -> Self::Task<T>;
}

/// The body of a transaction.
pub trait Work: Sync {
    /// What the transaction returns.
    type Output: Send;

    /// Whether it never writes. A store with a single writer runs such work beside that writer.
    const READ_ONLY: bool = false;

    /// Makes one attempt.
    fn run(&self, tx: &mut impl Transaction) -> impl Future<Output = Result<Self::Output>> + Send;
}

/// A snapshot, and the writes made on top of it.
pub trait Transaction: Send {
    /// An owned value.
    type Bytes: Deref<Target = [u8]> + Send + Sync;

    /// The value of `key`.
    fn get(
        &mut self,
        table: Table,
        key: &Key,
    ) -> impl Future<Output = Result<Option<Self::Bytes>>> + Send;

    /// The values of `keys`, in their order.
    fn get_many(
        &mut self,
        table: Table,
        keys: &[Key],
    ) -> impl Future<Output = Result<Vec<Option<Self::Bytes>>>> + Send;

    /// Shows the value of `key` to `read`. A store that can lend it makes no copy.
    fn get_with<T: Send>(
        &mut self,
        table: Table,
        key: &Key,
        read: impl FnOnce(Option<&[u8]>) -> Result<T> + Send,
    ) -> impl Future<Output = Result<T>> + Send {
        async move { read(self.get(table, key).await?.as_deref()) }
    }

    /// Shows each key's position and value to `read`, in any order.
    fn get_many_with(
        &mut self,
        table: Table,
        keys: &[Key],
        mut read: impl FnMut(usize, Option<&[u8]>) -> Result<()> + Send,
    ) -> impl Future<Output = Result<()>> + Send {
        async move {
            let values = self.get_many(table, keys).await?;
            values.iter().enumerate().try_for_each(|(at, value)| read(at, value.as_deref()))
        }
    }

    /// Sets the values of several keys.
    fn put_many<V: AsRef<[u8]> + Sync>(
        &mut self,
        table: Table,
        rows: &[(Key, V)],
    ) -> impl Future<Output = Result<()>> + Send {
        async move {
            for (key, value) in rows {
                self.put(table, key, value.as_ref()).await?;
            }
            Ok(())
        }
    }

    /// Sets the value of `key`.
    fn put(
        &mut self,
        table: Table,
        key: &Key,
        value: &[u8],
    ) -> impl Future<Output = Result<()>> + Send;

    /// Removes `key`.
    fn delete(&mut self, table: Table, key: &Key) -> impl Future<Output = Result<()>> + Send;

    /// Replaces the value of each key by what `change` makes of it and of its position. The keys must
    /// be there, in order and without repeats. A store that can wait for a row does so here, instead
    /// of conflicting, and may call `change` for it more than once.
    fn update<V: AsRef<[u8]> + Send + Sync>(
        &mut self,
        table: Table,
        keys: &[Key],
        mut change: impl FnMut(usize, &[u8]) -> Result<V> + Send,
    ) -> impl Future<Output = Result<()>> + Send {
        async move {
            let values = match keys {
                [key] => vec![self.get(table, key).await?],
                _ => self.get_many(table, keys).await?,
            };
            for (at, (key, old)) in keys.iter().zip(values).enumerate() {
                let new = change(at, &old.ok_or(Error::MissingRow(table, *key))?)?;
                self.put(table, key, new.as_ref()).await?;
            }
            Ok(())
        }
    }

    /// Waits for the others that have locked `key`, if the store can wait. It is only a hint, which
    /// spares transactions a conflict that they would have later.
    fn lock(&mut self, _table: Table, _key: &Key) -> impl Future<Output = Result<()>> + Send {
        async { Ok(()) }
    }

    /// A hint that `key` will be needed while others wait for this transaction.
    fn prefetch(&mut self, _table: Table, _key: &Key) -> impl Future<Output = Result<()>> + Send {
        async { Ok(()) }
    }

    /// Shows `visit` each key and value in `keys`, until it breaks or fails.
    fn scan(
        &mut self,
        table: Table,
        keys: Range<Key>,
        direction: Direction,
        visit: impl FnMut(&[u8], &[u8]) -> Result<ControlFlow<()>> + Send,
    ) -> impl Future<Output = Result<()>> + Send;
}

/// Shows `visit` every key and value in `keys`, in ascending order.
pub(crate) fn for_each(
    tx: &mut impl Transaction,
    table: Table,
    keys: Range<Key>,
    mut visit: impl FnMut(&[u8], &[u8]) -> Result<()> + Send,
) -> impl Future<Output = Result<()>> + Send {
    tx.scan(table, keys, Direction::Ascending, move |key, value| {
        visit(key, value).map(ControlFlow::Continue)
    })
}
