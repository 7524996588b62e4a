//! Filling an empty table from sorted rows.

use std::fmt;

use yieldstore_runtime::Process;

use crate::{Error, Result, Table, Transaction, ValueWriter};

/// A load into an empty table that is under way, from [`Transaction::bulk_load`].
///
/// If it is dropped before it has finished, its transaction can only roll back, wholly or to a savepoint.
#[must_use = "the table changes only when the loader is finished"]
pub struct BulkLoader<'t> {
    inner: yieldstore_txn::BulkLoader<'t>,
    owner: Process,
}

impl Transaction {
    /// Begins to fill an empty table with rows in ascending order of their keys.
    ///
    /// It builds full pages and writes each once, bypassing the log and the cache, in a few MiB of memory
    /// however many rows there are. The rows are this transaction's writes like any others: they appear
    /// when it commits, all or none.
    ///
    /// It fails with [`InvalidInput`](crate::ErrorKind::InvalidInput) if the transaction sees a row in the
    /// table. A table whose deleted rows have not been cleaned up yet is filled at the speed of
    /// [`put`](Self::put).
    ///
    /// ```
    /// # futures::executor::block_on(async {
    /// # let folder = tempfile::tempdir().unwrap();
    /// # let db = yieldstore::Database::open(folder.path()).await?;
    /// let (squares, mut tx) = (db.table("squares").await?, db.begin());
    /// let mut loader = tx.bulk_load(&squares).await?;
    /// for number in 0..10_000u64 {
    ///     loader.push(number.to_be_bytes(), (number * number).to_string()).await?;
    /// }
    /// assert_eq!(loader.finish().await?, 10_000);
    /// tx.commit().await?;
    /// # db.close().await }).unwrap();
    /// ```
    pub async fn bulk_load(&mut self, table: &Table) -> Result<BulkLoader<'_>> {
        let tree = self.tree(table)?;
        let inner = self.inner_mut()?.bulk_load(tree).await.map_err(Error::from_inner)?;
        Ok(BulkLoader { inner, owner: Process::current() })
    }
}

impl BulkLoader<'_> {
    /// Adds a row, whose key must be greater than that of the previous row.
    ///
    /// A key that is out of order gives [`InvalidInput`](crate::ErrorKind::InvalidInput). That leaves the
    /// loader as it was, and so does a key or value that is too large. After any other error, or if the
    /// future is dropped, the loader cannot be used any more.
    #[inline]
    pub async fn push(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        self.owner.check().map_err(Error::from_inner)?;
        self.inner.push(key.as_ref(), value.as_ref()).await.map_err(Error::from_inner)
    }

    /// Adds a row whose value you write in pieces, through the writer that this returns. The loader can go
    /// on only once that writer is finished.
    pub fn create_value(&mut self, key: impl AsRef<[u8]>) -> Result<ValueWriter<'_>> {
        self.owner.check().map_err(Error::from_inner)?;
        self.inner.create_value(key.as_ref()).map(ValueWriter::new).map_err(Error::from_inner)
    }

    /// Says whether `key` is greater than the key of the previous row, and so may come next.
    pub fn accepts(&self, key: impl AsRef<[u8]>) -> bool {
        self.inner.accepts(key.as_ref())
    }

    /// Finishes the load, and returns the number of rows. They are now among the transaction's writes, and
    /// the transaction can go on or commit.
    ///
    /// It fails with [`Conflict`](crate::ErrorKind::Conflict) if another transaction has written to the
    /// table since this one began.
    pub async fn finish(self) -> Result<u64> {
        self.owner.check().map_err(Error::from_inner)?;
        self.inner.finish().await.map_err(Error::from_inner)
    }
}

impl fmt::Debug for BulkLoader<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("BulkLoader").finish_non_exhaustive()
    }
}
