//! Transactions, and the ways in which they read and write rows.

mod batch;
mod borrowed;
mod bulk_load;
mod cursor;
mod ends;
mod large;
mod locking;
pub(crate) mod range;
mod salvage;
mod scan;
mod scan_state;
mod transact;
mod value;
mod value_io;

use std::fmt;

use yieldstore_runtime::ProcessBound;
use yieldstore_txn::{TableRef, is_plain_key, row_key};

use self::{batch::RowKeys, range::Interval};
pub use self::{
    bulk_load::BulkLoader,
    cursor::Cursor,
    large::{ValueReader, ValueWriter},
    range::KeyRange,
    salvage::Salvaged,
    scan::{Keys, Scan},
    transact::{RetryLimit, TransactionGuard},
    value::Value,
    value_io::AsyncValueWriter,
};
use crate::{Durability, Error, Result, Table, database::DatabaseId};

/// How far a transaction is isolated from others that run at the same time.
///
/// ```
/// # futures::executor::block_on(async {
/// # let folder = tempfile::tempdir().unwrap();
/// # let db = yieldstore::Database::open(folder.path()).await?;
/// use yieldstore::{ErrorKind, Isolation};
///
/// let leave = db.table("leave").await?;
/// let [mut ada, mut bob] = [(); 2].map(|()| db.begin_with(Isolation::Serializable));
/// assert!(ada.get(&leave, "bob").await?.is_none() && bob.get(&leave, "ada").await?.is_none());
/// ada.put(&leave, "ada", "away").await?;
/// bob.put(&leave, "bob", "away").await?;
/// ada.commit().await?;
/// assert_eq!(bob.commit().await.unwrap_err().kind(), ErrorKind::Conflict);
/// # db.close().await }).unwrap();
/// ```
#[derive(Clone, Copy, Debug, Default, Eq, Hash, PartialEq)]
#[non_exhaustive]
pub enum Isolation {
    /// The transaction sees the database as it was when it began, together with its own writes. If two
    /// transactions write the same key, the first wins and the second gets a
    /// [`Conflict`](crate::ErrorKind::Conflict). Rows that it only reads are not protected from change.
    #[default]
    Snapshot,
    /// The transaction follows the rules of [`Snapshot`](Self::Snapshot). In addition, if it has written,
    /// its commit fails with a conflict when another commit has changed a key or a range that it read.
    /// Serializable transactions behave as if they ran one after another.
    Serializable,
}

/// A point among a transaction's writes, from [`Transaction::savepoint`].
#[derive(Clone, Copy, Debug)]
pub struct Savepoint(Option<yieldstore_txn::Savepoint>);

/// A transaction, from [`Database::begin`](crate::Database::begin). It sees the database as it was when it
/// began, which is called its snapshot, together with its own writes.
///
/// If two transactions write the same key, the first wins and the second gets a conflict; see
/// [`Isolation`]. A transaction may be larger than memory. Dropping one rolls it back without blocking.
///
/// ```
/// # futures::executor::block_on(async {
/// # let folder = tempfile::tempdir().unwrap();
/// # let db = yieldstore::Database::open(folder.path()).await?;
/// let table = db.table("settings").await?;
/// let (earlier, mut tx) = (db.begin(), db.begin());
/// tx.put(&table, "theme", "dark").await?;
/// tx.commit().await?;
///
/// assert!(earlier.get(&table, "theme").await?.is_none());
/// assert_eq!(db.begin().get(&table, "theme").await?.as_deref(), Some(&b"dark"[..]));
/// # db.close().await }).unwrap();
/// ```
pub struct Transaction {
    inner: ProcessBound<yieldstore_txn::Transaction>,
    database: DatabaseId,
    durability: Durability,
}

impl Transaction {
    #[inline]
    pub(crate) fn new(
        inner: ProcessBound<yieldstore_txn::Transaction>,
        database: DatabaseId,
        durability: Durability,
    ) -> Self {
        Self { inner, database, durability }
    }

    /// The engine's transaction, unless the caller is a forked child.
    #[inline]
    pub(crate) fn inner(&self) -> Result<&yieldstore_txn::Transaction> {
        self.inner.get().map_err(Error::from_inner)
    }

    #[inline]
    pub(crate) fn inner_mut(&mut self) -> Result<&mut yieldstore_txn::Transaction> {
        self.inner.get_mut().map_err(Error::from_inner)
    }

    pub(crate) fn tree(&self, table: &Table) -> Result<TableRef> {
        table.tree_in(self.database)
    }

    /// Returns the value of `key`, or `None` if the table has no such key.
    #[inline]
    pub async fn get(&self, table: &Table, key: impl AsRef<[u8]>) -> Result<Option<Value>> {
        let tree = table.tree_in(self.database)?;
        let key = row_key(key.as_ref());
        Ok(self.inner()?.get(tree, &key).await.map_err(Error::from_inner)?.map(Value))
    }

    /// Returns the values of `keys` in their order, with `None` for each key that is absent. The lookups
    /// overlap their waits for memory and for the disk, so this is several times faster than one
    /// [`get`](Self::get) after another.
    pub async fn get_many(
        &self,
        table: &Table,
        keys: &[impl AsRef<[u8]>],
    ) -> Result<Vec<Option<Value>>> {
        let tree = table.tree_in(self.database)?;
        let keys = RowKeys::new(keys);
        let keys = keys.list();
        let values = self.inner()?.get_many(tree, &keys).await.map_err(Error::from_inner)?;
        Ok(values.into_iter().map(|value| value.map(Value)).collect())
    }

    /// Sets the value of `key`. The key can have up to 8 KiB and the value up to 1 GiB, and either may be
    /// empty.
    ///
    /// If the key or value is too large, the transaction stays usable. After a
    /// [`Conflict`](crate::ErrorKind::Conflict) it can still read, but it cannot commit.
    ///
    /// If the key has over 1,000 bytes and the future is dropped halfway, the transaction can only roll
    /// back, wholly or to a savepoint.
    #[inline]
    pub async fn put(
        &mut self,
        table: &Table,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
    ) -> Result<()> {
        let tree = table.tree_in(self.database)?;
        let (key, value) = (key.as_ref(), value.as_ref());
        let inner = self.inner_mut()?;
        let put = match is_plain_key(key) {
            true => inner.put(tree, key, value).await,
            false => inner.put_long(tree, key, value).await,
        };
        put.map_err(Error::from_inner)
    }

    /// Removes `key`, and says whether it was there. It can conflict as [`put`](Self::put) does.
    ///
    /// If the key has over 1,000 bytes and the future is dropped halfway, the transaction can only roll
    /// back, wholly or to a savepoint.
    pub async fn delete(&mut self, table: &Table, key: impl AsRef<[u8]>) -> Result<bool> {
        let tree = table.tree_in(self.database)?;
        let key = key.as_ref();
        let inner = self.inner_mut()?;
        let existed = match is_plain_key(key) {
            true => inner.delete(tree, key).await,
            false => inner.delete_long(tree, key).await,
        };
        existed.map_err(Error::from_inner)
    }

    /// Removes the keys in `range`, and returns their number. It works through the range one page of rows
    /// at a time, so it takes longer the more rows there are.
    ///
    /// If the future is dropped halfway, the transaction can only roll back, wholly or to a savepoint.
    ///
    /// ```
    /// # futures::executor::block_on(async {
    /// # let folder = tempfile::tempdir().unwrap();
    /// # let db = yieldstore::Database::open(folder.path()).await?;
    /// let (days, mut tx) = (db.table("days").await?, db.begin());
    /// for day in ["2030-01-30", "2030-01-31", "2030-02-01"] {
    ///     tx.put(&days, day, "").await?;
    /// }
    /// assert_eq!(tx.delete_range(&days, .."2030-02").await?, 2);
    /// # db.close().await }).unwrap();
    /// ```
    pub async fn delete_range(&mut self, table: &Table, range: impl KeyRange) -> Result<u64> {
        let tree = self.tree(table)?;
        let Interval { low, high } = Interval::of_range(&range);
        self.inner_mut()?.delete_range(tree, low, high).await.map_err(Error::from_inner)
    }

    /// Returns the value of `key`, and locks the key as writing it would, even if it is absent. So the call
    /// can fail with [`Conflict`](crate::ErrorKind::Conflict), and once it has succeeded, other
    /// transactions that write the key conflict with this one.
    ///
    /// ```
    /// # futures::executor::block_on(async {
    /// # let folder = tempfile::tempdir().unwrap();
    /// # let db = yieldstore::Database::open(folder.path()).await?;
    /// let (seats, mut first, mut second) = (db.table("seats").await?, db.begin(), db.begin());
    /// assert!(first.get_for_update(&seats, "12A").await?.is_none());
    /// assert!(second.put(&seats, "12A", "bob").await.is_err());
    /// # db.close().await }).unwrap();
    /// ```
    pub async fn get_for_update(
        &mut self,
        table: &Table,
        key: impl AsRef<[u8]>,
    ) -> Result<Option<Value>> {
        let tree = self.tree(table)?;
        let key = key.as_ref();
        let inner = self.inner_mut()?;
        let value = match is_plain_key(key) {
            true => inner.get_for_update(tree, key).await,
            false => inner.get_long_for_update(tree, key).await,
        };
        Ok(value.map_err(Error::from_inner)?.map(Value))
    }

    /// Marks the current point in the transaction, so that [`rollback_to`](Self::rollback_to) can undo the
    /// writes that come after it. A savepoint costs nothing to keep, and need not be released.
    ///
    /// ```
    /// # futures::executor::block_on(async {
    /// # let folder = tempfile::tempdir().unwrap();
    /// # let db = yieldstore::Database::open(folder.path()).await?;
    /// let (cart, mut tx) = (db.table("cart").await?, db.begin());
    /// tx.put(&cart, "tea", "1").await?;
    /// let before_cake = tx.savepoint();
    /// tx.put(&cart, "cake", "1").await?;
    /// tx.rollback_to(before_cake).await?;
    /// assert!(tx.get(&cart, "tea").await?.is_some() && tx.get(&cart, "cake").await?.is_none());
    /// # db.close().await }).unwrap();
    /// ```
    #[must_use]
    pub fn savepoint(&mut self) -> Savepoint {
        Savepoint(self.inner_mut().ok().map(yieldstore_txn::Transaction::savepoint))
    }

    /// Undoes the writes made since `savepoint`, so that other transactions can write those rows again.
    /// That savepoint stays valid, and later ones do not. A transaction that has had a conflict still
    /// cannot commit.
    ///
    /// If the future is dropped halfway, the transaction can only roll back, wholly or to a savepoint.
    pub async fn rollback_to(&mut self, savepoint: Savepoint) -> Result<()> {
        let inner = self.inner_mut()?;
        let foreign = || Error::invalid_input("the savepoint is of another transaction");
        inner.rollback_to(savepoint.0.ok_or_else(foreign)?).await.map_err(Error::from_inner)
    }

    /// Sets whether this transaction's commit waits for the disk, in place of the database's setting.
    pub fn set_durability(&mut self, durability: Durability) {
        self.durability = durability;
    }

    /// Returns a stream of the table's rows in key order, including this transaction's own writes.
    pub fn scan(&self, table: &Table) -> Scan<'_> {
        Scan::borrowing(self, table)
    }

    /// Turns the transaction into a scan of `table` that owns it, and so can be returned from a function or
    /// sent to another task. The transaction is dropped with the scan, which rolls back any writes.
    ///
    /// [`Scan::owning`] makes such a scan from a transaction that is shared.
    pub fn into_scan(self, table: &Table) -> Scan<'static> {
        Scan::owning(self, table)
    }

    /// Makes the writes visible to transactions that begin later.
    ///
    /// Under [`Durability::Immediate`] it returns once the commit is durable, along with every
    /// commit whose writes this transaction has seen. So committing a read-only transaction confirms
    /// that a crash cannot take back what it read.
    ///
    /// If the future is dropped or the disk fails, the transaction takes effect whole or not at all.
    pub async fn commit(self) -> Result<()> {
        let inner = self.inner.into_inner().map_err(Error::from_inner)?;
        inner.commit(self.durability == Durability::Immediate).await.map_err(Error::from_inner)
    }

    /// Ends the transaction and undoes all its writes.
    pub async fn rollback(self) -> Result<()> {
        let inner = self.inner.into_inner().map_err(Error::from_inner)?;
        inner.rollback().await.map_err(Error::from_inner)
    }
}

impl fmt::Debug for Transaction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transaction").finish_non_exhaustive()
    }
}
