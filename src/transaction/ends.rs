//! Calls that work on a table's first and last rows, or on a whole range of them.

use futures_util::TryStreamExt;

use super::range::Interval;
use crate::{Error, KeyRange, Result, Table, Transaction, Value};

impl Transaction {
    /// Returns the row with the lowest key, or `None` if the table is empty.
    pub async fn first(&self, table: &Table) -> Result<Option<(Value, Value)>> {
        self.scan(table).try_next().await
    }

    /// Returns the row with the highest key, or `None` if the table is empty.
    pub async fn last(&self, table: &Table) -> Result<Option<(Value, Value)>> {
        self.scan(table).rev().try_next().await
    }

    /// Removes the row with the lowest key and returns it, unless the table is empty.
    ///
    /// Of two transactions that pop the same row, one gets a [`Conflict`](crate::ErrorKind::Conflict). So
    /// call it inside [`Database::transact`](crate::Database::transact), which then tries again.
    pub async fn pop_first(&mut self, table: &Table) -> Result<Option<(Value, Value)>> {
        let row = self.first(table).await?;
        self.remove(table, row).await
    }

    /// Removes the row with the highest key and returns it, unless the table is empty. It can conflict as
    /// [`pop_first`](Self::pop_first) does.
    pub async fn pop_last(&mut self, table: &Table) -> Result<Option<(Value, Value)>> {
        let row = self.last(table).await?;
        self.remove(table, row).await
    }

    async fn remove(
        &mut self,
        table: &Table,
        row: Option<(Value, Value)>,
    ) -> Result<Option<(Value, Value)>> {
        if let Some((key, _)) = &row {
            self.delete(table, key).await?;
        }
        Ok(row)
    }

    /// Returns the exact number of rows in `range`. Pass `..` for the whole table.
    ///
    /// It reads every page that holds rows of the range, but copies no row and reads no large value.
    /// [`Database::estimate_rows`](crate::Database::estimate_rows) gives an estimate for a whole table in
    /// constant time.
    pub async fn count(&self, table: &Table, range: impl KeyRange) -> Result<u64> {
        let tree = self.tree(table)?;
        let Interval { low, high } = Interval::of_range(&range);
        self.inner()?.cursor(tree, low, high, false).count().await.map_err(Error::from_inner)
    }

    /// Passes each key and value in `range` to `keep`, in ascending order, and removes the rows for which
    /// it returns `false`. It returns the number of rows removed, and needs only a few MiB of memory
    /// however many there are.
    ///
    /// If it fails or its future is dropped after it has removed a row, the transaction can only roll back.
    ///
    /// ```
    /// # futures::executor::block_on(async {
    /// # let db = yieldstore::Options::new().temporary().await?;
    /// let (jobs, mut tx) = (db.table("jobs").await?, db.begin());
    /// tx.put_many(&jobs, &[("1", "done"), ("2", "waiting"), ("3", "done")]).await?;
    /// assert_eq!(tx.retain(&jobs, .., |_, state| state != b"done").await?, 2);
    /// assert_eq!(tx.count(&jobs, ..).await?, 1);
    /// # db.close().await }).unwrap();
    /// ```
    pub async fn retain(
        &mut self,
        table: &Table,
        range: impl KeyRange,
        mut keep: impl FnMut(&[u8], &[u8]) -> bool,
    ) -> Result<u64> {
        self.try_retain(table, range, |key, value| Ok(keep(key, value))).await
    }

    pub(crate) async fn try_retain(
        &mut self,
        table: &Table,
        range: impl KeyRange,
        mut keep: impl FnMut(&[u8], &[u8]) -> Result<bool>,
    ) -> Result<u64> {
        let tree = self.tree(table)?;
        let Interval { low, high } = Interval::of_range(&range);
        let keep = |key: &[u8], value: &[u8]| keep(key, value).map_err(Error::into_inner);
        self.inner_mut()?.retain(tree, low, high, keep).await.map_err(Error::from_inner)
    }
}
