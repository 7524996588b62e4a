//! Reading values without owning them.

use yieldstore_txn::row_key;

use super::RowKeys;
use crate::{Error, Result, Table, Transaction};

impl Transaction {
    /// Passes the value of `key` to `read` as a slice, or `None` if there is no such key, and returns the
    /// closure's result.
    ///
    /// Unlike [`get`](Self::get), it allocates nothing for a value that is stored together with its key, as
    /// it is when the two have up to about 1,900 bytes. The closure sees a private copy, and holds up no
    /// writer.
    ///
    /// ```
    /// # futures::executor::block_on(async {
    /// # let folder = tempfile::tempdir().unwrap();
    /// # let db = yieldstore::Database::open(folder.path()).await?;
    /// let (pages, mut tx) = (db.table("pages").await?, db.begin());
    /// tx.put(&pages, "/", "<html>Hello</html>").await?;
    /// assert_eq!(tx.get_with(&pages, "/", |page| page.map(<[u8]>::len)).await?, Some(18));
    /// # db.close().await }).unwrap();
    /// ```
    #[inline]
    pub async fn get_with<T>(
        &self,
        table: &Table,
        key: impl AsRef<[u8]>,
        read: impl FnOnce(Option<&[u8]>) -> T,
    ) -> Result<T> {
        let tree = self.tree(table)?;
        self.inner()?.get_with(tree, &row_key(key.as_ref()), read).await.map_err(Error::from_inner)
    }

    /// Looks up many keys, and calls `read` once for each with its index in `keys` and its value as a
    /// slice, or `None` if there is no such key. The lookups overlap as those of
    /// [`get_many`](Self::get_many) do, and the calls come in no particular order.
    ///
    /// ```
    /// # futures::executor::block_on(async {
    /// # let folder = tempfile::tempdir().unwrap();
    /// # let db = yieldstore::Database::open(folder.path()).await?;
    /// let (stock, mut tx) = (db.table("stock").await?, db.begin());
    /// tx.put_many(&stock, &[("bolts", [40]), ("nuts", [25])]).await?;
    /// let mut counts = [0; 3];
    /// let note = |at: usize, value: Option<&[u8]>| counts[at] = value.map_or(0, |it| it[0]);
    /// tx.get_many_with(&stock, &["nuts", "screws", "bolts"], note).await?;
    /// assert_eq!(counts, [25, 0, 40]);
    /// # db.close().await }).unwrap();
    /// ```
    pub async fn get_many_with(
        &self,
        table: &Table,
        keys: &[impl AsRef<[u8]>],
        read: impl FnMut(usize, Option<&[u8]>),
    ) -> Result<()> {
        let tree = self.tree(table)?;
        let keys = RowKeys::new(keys);
        let keys = keys.list();
        self.inner()?.get_many_with(tree, &keys, read).await.map_err(Error::from_inner)
    }
}
