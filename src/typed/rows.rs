//! The calls on single typed rows, beyond getting, putting and deleting one.

use serde::{Serialize, de::DeserializeOwned};

use crate::{Result, Transaction, TypedTable};

impl<K: Serialize + DeserializeOwned, V: Serialize + DeserializeOwned> TypedTable<K, V> {
    /// Returns the value of a key that is given in its borrowed form, such as a `&str` for a `String`.
    ///
    /// ```
    /// # futures::executor::block_on(async {
    /// # let db = yieldstore::Options::new().temporary().await?;
    /// let (ages, mut tx) = (db.typed_table::<String, u8>("ages").await?, db.begin());
    /// ages.put_by(&mut tx, "ada", &36).await?;
    /// assert_eq!(ages.get_by(&tx, "ada").await?, Some(36));
    /// assert!(ages.delete_by(&mut tx, "ada").await?);
    /// # db.close().await }).unwrap();
    /// ```
    pub async fn get_by(
        &self,
        tx: &Transaction,
        key: &(impl ToOwned<Owned = K> + ?Sized),
    ) -> Result<Option<V>> {
        let key = self.encode_key(&key.to_owned())?;
        let decode = |value: Option<&[u8]>| value.map(|it| self.decode_value(it)).transpose();
        tx.get_with(self.untyped(), key, decode).await?
    }

    /// Sets the value of a key as [`put`](Self::put) does, but takes the key in its borrowed form, such as
    /// a `&str` for a `String`.
    pub async fn put_by(
        &self,
        tx: &mut Transaction,
        key: &(impl ToOwned<Owned = K> + ?Sized),
        value: &V,
    ) -> Result<()> {
        self.put(tx, &key.to_owned(), value).await
    }

    /// Removes a key that is given in its borrowed form, such as a `&str` for a `String`, and says whether
    /// it was there.
    pub async fn delete_by(
        &self,
        tx: &mut Transaction,
        key: &(impl ToOwned<Owned = K> + ?Sized),
    ) -> Result<bool> {
        let key = self.encode_key(&key.to_owned())?;
        tx.delete(self.untyped(), key).await
    }

    /// Returns the length in bytes of the encoded value of `key`, if it has one, as
    /// [`Transaction::value_len`] does.
    pub async fn value_len(&self, tx: &Transaction, key: &K) -> Result<Option<usize>> {
        tx.value_len(self.untyped(), self.encode_key(key)?).await
    }

    /// Passes the latest value of `key` to `change`, stores the result, and returns the previous value.
    /// `None` stands for an absent row. It waits for other writers of the row and may call `change` again,
    /// as [`Transaction::update`] does.
    ///
    /// If the old value cannot be decoded or the new one is refused, the row stays as it was.
    pub async fn update(
        &self,
        tx: &mut Transaction,
        key: &K,
        mut change: impl FnMut(Option<V>) -> Option<V>,
    ) -> Result<Option<V>> {
        let key = self.encode_new_key(key)?;
        let mut outcome = Ok(());
        let change = |old: Option<&[u8]>| {
            let old_value = old.map(|old| self.decode_value(old)).transpose();
            let new = old_value
                .and_then(|old| change(old).map(|new| self.encode_value(&new)).transpose());
            outcome = new.as_ref().map(drop).map_err(Clone::clone);
            new.unwrap_or_else(|_| old.map(<[u8]>::to_vec))
        };
        self.check_place(tx, &key).await?;
        let old = tx.update(self.untyped(), &key, change).await?;
        outcome.and(old.map(|old| self.decode_value(&old)).transpose())
    }

    /// Returns the row with the lowest key, or `None` if the table is empty.
    pub async fn first(&self, tx: &Transaction) -> Result<Option<(K, V)>> {
        self.decode_row(tx.first(self.untyped()).await?)
    }

    /// Returns the row with the highest key, or `None` if the table is empty.
    pub async fn last(&self, tx: &Transaction) -> Result<Option<(K, V)>> {
        self.decode_row(tx.last(self.untyped()).await?)
    }

    /// Removes the row with the lowest key and returns it, as [`Transaction::pop_first`] does. A row that cannot
    /// be decoded stays.
    pub async fn pop_first(&self, tx: &mut Transaction) -> Result<Option<(K, V)>> {
        let row = tx.first(self.untyped()).await?;
        self.pop(tx, row).await
    }

    /// Removes the row with the highest key and returns it, as [`Transaction::pop_last`] does. A row that cannot
    /// be decoded stays.
    pub async fn pop_last(&self, tx: &mut Transaction) -> Result<Option<(K, V)>> {
        let row = tx.last(self.untyped()).await?;
        self.pop(tx, row).await
    }

    async fn pop(
        &self,
        tx: &mut Transaction,
        row: Option<(crate::Value, crate::Value)>,
    ) -> Result<Option<(K, V)>> {
        let Some((key, value)) = row else { return Ok(None) };
        let row = (self.decode_key(&key)?, self.decode_value(&value)?);
        tx.delete(self.untyped(), key).await.map(|_| Some(row))
    }
}
