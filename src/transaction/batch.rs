//! Writing many rows in one call, and reading pages before they are needed.

use std::borrow::Cow;

use yieldstore_txn::{is_plain_key, row_key};

use crate::{Error, Result, Table, Transaction};

/// The keys of the rows that hold the values of some keys.
pub(super) enum RowKeys<'k> {
    Plain(Vec<&'k [u8]>),
    Mixed(Vec<Cow<'k, [u8]>>),
}

impl<'k> RowKeys<'k> {
    #[inline]
    pub(super) fn new(keys: &'k [impl AsRef<[u8]>]) -> Self {
        let keys: Vec<_> = keys.iter().map(AsRef::as_ref).collect();
        match keys.iter().all(|key| is_plain_key(key)) {
            true => Self::Plain(keys),
            false => Self::Mixed(keys.into_iter().map(row_key).collect()),
        }
    }

    #[inline]
    pub(super) fn list(&self) -> Cow<'_, [&[u8]]> {
        match self {
            Self::Plain(keys) => Cow::Borrowed(keys),
            Self::Mixed(keys) => keys.iter().map(|key| &key[..]).collect(),
        }
    }
}

impl Transaction {
    /// Sets the values of many keys, which may come in any order. If a key appears twice, its later value
    /// wins.
    ///
    /// Their page reads overlap, and the rows of one page are written together. So this is several times
    /// faster than one [`put`](Self::put) after another, above all in a table that is larger than the cache.
    ///
    /// If a key or value is too large, nothing is written. If it fails in another way or the future is
    /// dropped halfway, the transaction can only roll back, wholly or to a savepoint.
    ///
    /// ```
    /// # futures::executor::block_on(async {
    /// # let folder = tempfile::tempdir().unwrap();
    /// # let db = yieldstore::Database::open(folder.path()).await?;
    /// let (prices, mut tx) = (db.table("prices").await?, db.begin());
    /// tx.put_many(&prices, &[("tea", "3"), ("cake", "4"), ("soup", "6")]).await?;
    /// assert_eq!(tx.delete_many(&prices, &["soup", "steak"]).await?, 1);
    /// tx.commit().await?;
    /// # db.close().await }).unwrap();
    /// ```
    pub async fn put_many(
        &mut self,
        table: &Table,
        rows: &[(impl AsRef<[u8]>, impl AsRef<[u8]>)],
    ) -> Result<()> {
        let tree = self.tree(table)?;
        let rows = rows.iter().map(|(key, value)| (key.as_ref(), value.as_ref())).collect();
        self.inner_mut()?.put_many(tree, rows).await.map_err(Error::from_inner)
    }

    /// Removes many keys, which may come in any order, and says how many of them were there. Their page
    /// reads overlap, as in [`put_many`](Self::put_many).
    ///
    /// If it fails or the future is dropped halfway, the transaction can only roll back, wholly or to a
    /// savepoint.
    pub async fn delete_many(&mut self, table: &Table, keys: &[impl AsRef<[u8]>]) -> Result<u64> {
        let tree = self.tree(table)?;
        let keys = keys.iter().map(AsRef::as_ref).collect();
        self.inner_mut()?.delete_many(tree, keys).await.map_err(Error::from_inner)
    }

    /// Brings the pages of `keys` into the cache, with their reads overlapping, so that the calls which
    /// follow need not wait for them one by one.
    ///
    /// It is only a hint. It does not count as reading the keys, it leaves out the pages of large values,
    /// and the cache may drop the pages again. Its future can be dropped at any time.
    ///
    /// ```
    /// # futures::executor::block_on(async {
    /// # let folder = tempfile::tempdir().unwrap();
    /// # let db = yieldstore::Database::open(folder.path()).await?;
    /// let (visits, mut tx) = (db.table("visits").await?, db.begin());
    /// let pages = ["/", "/about", "/shop"];
    /// tx.prefetch(&visits, &pages).await?;
    /// for page in pages {
    ///     tx.update(&visits, page, |old| Some([old.map_or(1, |count| count[0] + 1)])).await?;
    /// }
    /// # db.close().await }).unwrap();
    /// ```
    pub async fn prefetch(&self, table: &Table, keys: &[impl AsRef<[u8]>]) -> Result<()> {
        let tree = self.tree(table)?;
        let keys = RowKeys::new(keys);
        self.inner()?.prefetch(tree, keys.list().into_owned()).await.map_err(Error::from_inner)
    }
}
