//! The calls that wait for a row instead of conflicting.

use yieldstore_txn::{Bytes, is_plain_key};

use crate::{Error, Result, Table, Transaction, Value};

impl Transaction {
    /// Waits until no other transaction holds `key`, locks it against other writers until this transaction
    /// ends, and returns its latest value. The key need not exist.
    ///
    /// If the row has changed since this transaction's snapshot, the snapshot moves forward to the present.
    /// The transaction then behaves exactly as if it had begun now, so both kinds of
    /// [`Isolation`](crate::Isolation) hold. That is possible only if everything that it has read is known
    /// to be unchanged. So lock first and read afterwards, or call [`track_reads`](Self::track_reads)
    /// before the first read.
    ///
    /// It fails with [`Conflict`](crate::ErrorKind::Conflict) if the snapshot cannot move, or to break
    /// a deadlock. Taking rows in one order avoids deadlocks. A task that waits for another open
    /// transaction of its own waits for ever, and gets a warning through `tracing`.
    ///
    /// The lock is taken by writing the same value again, as in [`get_for_update`](Self::get_for_update).
    /// If the future is dropped while it waits, the transaction goes on as before. Dropping it while it
    /// writes has the effect that [`update`](Self::update) describes.
    ///
    /// ```
    /// # futures::executor::block_on(async {
    /// # let folder = tempfile::tempdir().unwrap();
    /// # let db = yieldstore::Database::open(folder.path()).await?;
    /// let (seats, mut first, mut second) = (db.table("seats").await?, db.begin(), db.begin());
    /// first.put(&seats, "12A", "ada").await?;
    /// let (seat, committed) = futures::join!(second.lock(&seats, "12A"), first.commit());
    /// assert_eq!(committed.and(seat)?.as_deref(), Some(&b"ada"[..]));
    /// # db.close().await }).unwrap();
    /// ```
    pub async fn lock(&mut self, table: &Table, key: impl AsRef<[u8]>) -> Result<Option<Value>> {
        self.update(table, key, |value| value.map(Bytes::from_slice)).await
    }

    /// [Locks](Self::lock) `key`, passes its latest value to `change`, and stores the result, in one write.
    /// `None` stands for an absent row, both as the argument and as the result. It returns the previous
    /// value.
    ///
    /// If another writer slips in between the read and the write, `change` is called again, and only
    /// its last call counts.
    ///
    /// If the future is dropped while it writes a large value or a key of over 1,000 bytes, or while it
    /// locks an absent row, the transaction can only roll back, wholly or to a savepoint.
    ///
    /// ```
    /// # futures::executor::block_on(async {
    /// # let folder = tempfile::tempdir().unwrap();
    /// # let db = yieldstore::Database::open(folder.path()).await?;
    /// let (counters, both) = (db.table("counters").await?, [db.begin(), db.begin()]);
    /// for mut tx in both {
    ///     tx.update(&counters, "visits", |old| Some([old.map_or(0, |old| old[0]) + 1])).await?;
    ///     tx.commit().await?;
    /// }
    /// assert_eq!(db.begin().get(&counters, "visits").await?.as_deref(), Some(&[2][..]));
    /// # db.close().await }).unwrap();
    /// ```
    pub async fn update<V: AsRef<[u8]>>(
        &mut self,
        table: &Table,
        key: impl AsRef<[u8]>,
        change: impl FnMut(Option<&[u8]>) -> Option<V>,
    ) -> Result<Option<Value>> {
        let tree = self.tree(table)?;
        let (inner, key) = (self.inner_mut()?, key.as_ref());
        let old = match is_plain_key(key) {
            true => inner.update(tree, key, change).await,
            false => Box::pin(inner.update_long(tree, key, change)).await,
        };
        Ok(old.map_err(Error::from_inner)?.map(Value))
    }

    /// Makes the transaction remember what it reads from now on. A later [`lock`](Self::lock) or
    /// [`update`](Self::update) can then check that those rows are unchanged, which it must do to move the
    /// snapshot forward. Call it before the first read.
    ///
    /// A transaction remembers its reads without this call in three cases: from its first `lock` or
    /// `update` on, if it is serializable, and when [`transact`](crate::Database::transact) runs it again.
    /// After about 2,000 lookups, the snapshot can no longer move.
    ///
    /// ```
    /// # futures::executor::block_on(async {
    /// # let folder = tempfile::tempdir().unwrap();
    /// # let db = yieldstore::Database::open(folder.path()).await?;
    /// let (shop, mut tx, mut other) = (db.table("shop").await?, db.begin(), db.begin());
    /// tx.track_reads();
    /// assert!(tx.get(&shop, "closed").await?.is_none());
    /// other.put(&shop, "stock", "9").await?;
    /// other.commit().await?;
    /// assert_eq!(tx.lock(&shop, "stock").await?.as_deref(), Some(&b"9"[..]));
    /// # db.close().await }).unwrap();
    /// ```
    pub fn track_reads(&mut self) {
        if let Ok(inner) = self.inner_mut() {
            inner.track_reads();
        }
    }
}
