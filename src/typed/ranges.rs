//! The calls on many typed rows at once.

use std::{ops::RangeBounds, sync::Arc};

use serde::{Serialize, de::DeserializeOwned};

use crate::{
    Change, Database, Result, Scan, StartsWith, Transaction, TypedScan, TypedTable, Watcher,
    transaction::range::Interval,
};

impl<K: Serialize + DeserializeOwned, V: Serialize + DeserializeOwned> TypedTable<K, V> {
    /// Sets the values of many keys, as [`Transaction::put_many`] does. If any row is refused, none is written.
    pub async fn put_many(&self, tx: &mut Transaction, rows: &[(K, V)]) -> Result<()> {
        let mut encoded = Vec::with_capacity(rows.len());
        for (key, value) in rows {
            encoded.push(self.encode_row(tx, key, value).await?);
        }
        if self.checks_order() {
            encoded.sort_by(|one, other| one.0.cmp(&other.0));
            encoded.windows(2).try_for_each(|pair| self.check_pair(&pair[0].0, &pair[1].0))?;
        }
        tx.put_many(self.untyped(), &encoded).await
    }

    /// Removes many keys, and says how many of them were there.
    pub async fn delete_many(&self, tx: &mut Transaction, keys: &[K]) -> Result<u64> {
        tx.delete_many(self.untyped(), &self.encode_keys(keys)?).await
    }

    /// Brings the pages of `keys` into the cache, with their reads overlapping.
    pub async fn prefetch(&self, tx: &Transaction, keys: &[K]) -> Result<()> {
        tx.prefetch(self.untyped(), &self.encode_keys(keys)?).await
    }

    fn encode_keys(&self, keys: &[K]) -> Result<Vec<Vec<u8>>> {
        keys.iter().map(|key| self.encode_key(key)).collect()
    }

    /// Returns the exact number of rows in `range`, without decoding any. Pass `..` for the whole table.
    pub async fn count(&self, tx: &Transaction, range: impl RangeBounds<K>) -> Result<u64> {
        tx.count(self.untyped(), self.encode_range(range)?).await
    }

    /// Removes the rows in `range` for which `keep` returns `false`, as [`Transaction::retain`] does, and
    /// returns their number.
    pub async fn retain(
        &self,
        tx: &mut Transaction,
        range: impl RangeBounds<K>,
        mut keep: impl FnMut(&K, &V) -> bool,
    ) -> Result<u64> {
        let keep =
            |key: &[u8], value: &[u8]| Ok(keep(&self.decode_key(key)?, &self.decode_value(value)?));
        tx.try_retain(self.untyped(), self.encode_range(range)?, keep).await
    }

    /// Returns the rows in `range`, as a stream that owns its transaction or shares it through an `Arc`. It
    /// borrows nothing, so a web handler can return it as a response.
    pub fn owned_range(
        &self,
        tx: impl Into<Arc<Transaction>>,
        range: impl RangeBounds<K>,
    ) -> Result<TypedScan<'static, K, V>> {
        Ok(TypedScan::new(Scan::owning(tx, self.untyped()).range(self.encode_range(range)?), self))
    }

    /// Returns the rows whose key [begins with](Self::starting_with) `fields`, as a stream that owns its
    /// transaction or shares it through an `Arc`.
    pub fn owned_starting_with<P: Serialize + ?Sized>(
        &self,
        tx: impl Into<Arc<Transaction>>,
        fields: &P,
    ) -> Result<TypedScan<'static, K, V>>
    where
        K: StartsWith<P>,
    {
        Ok(TypedScan::new(
            Scan::owning(tx, self.untyped()).prefix(self.encode_prefix(fields)?),
            self,
        ))
    }

    /// Returns a stream of every later commit that writes a key in `range`, as [`Database::watch`] does. A
    /// row that cannot be decoded gives an error, which ends the stream.
    pub async fn watch(&self, db: &Database, range: impl RangeBounds<K>) -> Result<Watcher<K, V>>
    where
        K: 'static,
        V: 'static,
    {
        let keys = Interval::of_range(&self.encode_range(range)?);
        let table = self.clone();
        let decode = move |change: Change| {
            let key = table.decode_key(change.key())?;
            Ok(match change {
                Change::Put(_, value) => Change::Put(key, table.decode_value(&value)?),
                Change::PutLarge(_) => Change::PutLarge(key),
                Change::Delete(_) => Change::Delete(key),
            })
        };
        db.watch_as(self.untyped(), keys, decode).await
    }
}
