//! Typed tables.

use std::{fmt, ops::RangeBounds};

use serde::{Serialize, de::DeserializeOwned};

use super::{Database, Iter, Transaction};
use crate::{Result, StartsWith, TypedKeys, TypedScan, Watcher, block_on};

/// A [typed table](crate::TypedTable) whose calls block. It needs the `typed` feature.
pub struct TypedTable<K, V>(crate::TypedTable<K, V>);

/// A [typed cursor](crate::TypedCursor) whose calls block.
#[derive(Debug)]
pub struct TypedCursor<'t, K, V>(crate::TypedCursor<'t, K, V>);

impl Database {
    /// Opens or creates a table with keys of type `K` and values of type `V`.
    /// See [`Database::typed_table`](crate::Database::typed_table).
    pub fn typed_table<K, V>(&self, name: impl AsRef<str>) -> Result<TypedTable<K, V>>
    where
        K: Serialize + DeserializeOwned,
        V: Serialize + DeserializeOwned,
    {
        block_on(self.as_async().typed_table(name)).map(TypedTable)
    }
}

impl<K, V> From<crate::TypedTable<K, V>> for TypedTable<K, V> {
    fn from(table: crate::TypedTable<K, V>) -> Self {
        Self(table)
    }
}

impl<K: Serialize + DeserializeOwned, V: Serialize + DeserializeOwned> TypedTable<K, V> {
    /// Returns the async handle of this table, which has the calls that this type lacks.
    pub fn as_async(&self) -> &crate::TypedTable<K, V> {
        &self.0
    }

    /// Returns an iterator over the rows whose keys are in `range`. Pass `..` for all rows.
    pub fn range<'t>(
        &self,
        tx: &'t Transaction,
        range: impl RangeBounds<K>,
    ) -> Result<Iter<TypedScan<'t, K, V>>> {
        self.0.range(tx.as_async(), range).map(Iter::new)
    }

    /// Returns an iterator over the rows whose key begins with `fields`.
    /// See [`TypedTable::starting_with`](crate::TypedTable::starting_with).
    pub fn starting_with<'t, P: Serialize + ?Sized>(
        &self,
        tx: &'t Transaction,
        fields: &P,
    ) -> Result<Iter<TypedScan<'t, K, V>>>
    where
        K: StartsWith<P>,
    {
        self.0.starting_with(tx.as_async(), fields).map(Iter::new)
    }

    /// Returns a cursor that has no position yet. Its first `next` gives the first row, and its first
    /// `previous` the last.
    pub fn cursor<'t>(&self, tx: &'t mut Transaction) -> TypedCursor<'t, K, V> {
        TypedCursor(self.0.cursor(tx.as_async_mut()))
    }

    /// Returns an iterator that waits for each later commit which writes a key in `range`.
    /// See [`TypedTable::watch`](crate::TypedTable::watch).
    pub fn watch(&self, db: &Database, range: impl RangeBounds<K>) -> Result<Iter<Watcher<K, V>>>
    where
        K: 'static,
        V: 'static,
    {
        block_on(self.0.watch(db.as_async(), range)).map(Iter::new)
    }

    /// Returns the value of `key`, or `None` if the table has no such key.
    /// See [`TypedTable::get`](crate::TypedTable::get).
    pub fn get(&self, tx: &Transaction, key: &K) -> Result<Option<V>> {
        block_on(self.0.get(tx.as_async(), key))
    }

    /// Returns the value of a key that is given in its borrowed form, such as a `&str` for a `String`.
    /// See [`TypedTable::get_by`](crate::TypedTable::get_by).
    pub fn get_by(
        &self,
        tx: &Transaction,
        key: &(impl ToOwned<Owned = K> + ?Sized),
    ) -> Result<Option<V>> {
        block_on(self.0.get_by(tx.as_async(), key))
    }

    /// Returns the values of `keys`, in their order.
    /// See [`TypedTable::get_many`](crate::TypedTable::get_many).
    pub fn get_many(&self, tx: &Transaction, keys: &[K]) -> Result<Vec<Option<V>>> {
        block_on(self.0.get_many(tx.as_async(), keys))
    }

    /// Returns the row with the lowest key. See [`TypedTable::first`](crate::TypedTable::first).
    pub fn first(&self, tx: &Transaction) -> Result<Option<(K, V)>> {
        block_on(self.0.first(tx.as_async()))
    }

    /// Returns the row with the highest key. See [`TypedTable::last`](crate::TypedTable::last).
    pub fn last(&self, tx: &Transaction) -> Result<Option<(K, V)>> {
        block_on(self.0.last(tx.as_async()))
    }

    /// Counts the rows in `range`. See [`TypedTable::count`](crate::TypedTable::count).
    pub fn count(&self, tx: &Transaction, range: impl RangeBounds<K>) -> Result<u64> {
        block_on(self.0.count(tx.as_async(), range))
    }

    /// Sets the value of `key`. See [`TypedTable::put`](crate::TypedTable::put).
    pub fn put(&self, tx: &mut Transaction, key: &K, value: &V) -> Result<()> {
        block_on(self.0.put(tx.as_async_mut(), key, value))
    }

    /// Sets the value of a key that is given in its borrowed form, such as a `&str` for a `String`.
    /// See [`TypedTable::put_by`](crate::TypedTable::put_by).
    pub fn put_by(
        &self,
        tx: &mut Transaction,
        key: &(impl ToOwned<Owned = K> + ?Sized),
        value: &V,
    ) -> Result<()> {
        block_on(self.0.put_by(tx.as_async_mut(), key, value))
    }

    /// Sets the values of many keys. See [`TypedTable::put_many`](crate::TypedTable::put_many).
    pub fn put_many(&self, tx: &mut Transaction, rows: &[(K, V)]) -> Result<()> {
        block_on(self.0.put_many(tx.as_async_mut(), rows))
    }

    /// Passes the latest value of `key` to `change`, stores the result, and returns the previous value.
    /// See [`TypedTable::update`](crate::TypedTable::update).
    pub fn update(
        &self,
        tx: &mut Transaction,
        key: &K,
        change: impl FnMut(Option<V>) -> Option<V>,
    ) -> Result<Option<V>> {
        block_on(self.0.update(tx.as_async_mut(), key, change))
    }

    /// Removes `key`, and says whether it was there.
    /// See [`TypedTable::delete`](crate::TypedTable::delete).
    pub fn delete(&self, tx: &mut Transaction, key: &K) -> Result<bool> {
        block_on(self.0.delete(tx.as_async_mut(), key))
    }

    /// Removes a key that is given in its borrowed form, such as a `&str` for a `String`, and says whether
    /// it was there. See [`TypedTable::delete_by`](crate::TypedTable::delete_by).
    pub fn delete_by(
        &self,
        tx: &mut Transaction,
        key: &(impl ToOwned<Owned = K> + ?Sized),
    ) -> Result<bool> {
        block_on(self.0.delete_by(tx.as_async_mut(), key))
    }

    /// Removes many keys, and counts those that were there.
    /// See [`TypedTable::delete_many`](crate::TypedTable::delete_many).
    pub fn delete_many(&self, tx: &mut Transaction, keys: &[K]) -> Result<u64> {
        block_on(self.0.delete_many(tx.as_async_mut(), keys))
    }

    /// Removes the keys in `range`, and counts them.
    /// See [`TypedTable::delete_range`](crate::TypedTable::delete_range).
    pub fn delete_range(&self, tx: &mut Transaction, range: impl RangeBounds<K>) -> Result<u64> {
        block_on(self.0.delete_range(tx.as_async_mut(), range))
    }

    /// Removes the rows in `range` for which `keep` returns `false`, and counts them.
    /// See [`TypedTable::retain`](crate::TypedTable::retain).
    pub fn retain(
        &self,
        tx: &mut Transaction,
        range: impl RangeBounds<K>,
        keep: impl FnMut(&K, &V) -> bool,
    ) -> Result<u64> {
        block_on(self.0.retain(tx.as_async_mut(), range, keep))
    }

    /// Removes and returns the row with the lowest key.
    /// See [`TypedTable::pop_first`](crate::TypedTable::pop_first).
    pub fn pop_first(&self, tx: &mut Transaction) -> Result<Option<(K, V)>> {
        block_on(self.0.pop_first(tx.as_async_mut()))
    }

    /// Removes and returns the row with the highest key.
    /// See [`TypedTable::pop_last`](crate::TypedTable::pop_last).
    pub fn pop_last(&self, tx: &mut Transaction) -> Result<Option<(K, V)>> {
        block_on(self.0.pop_last(tx.as_async_mut()))
    }
}

impl<'t, K, V> Iter<TypedScan<'t, K, V>> {
    /// Reverses the order of the scan. Call it before reading the first row.
    pub fn rev(self) -> Self {
        Self(self.0.rev())
    }

    /// Turns the scan into an iterator over the keys alone, which does not decode the values.
    pub fn keys(self) -> Iter<TypedKeys<'t, K, V>> {
        Iter(self.0.keys())
    }
}

impl<K: Serialize + DeserializeOwned, V: Serialize + DeserializeOwned> TypedCursor<'_, K, V> {
    /// Moves to the first row whose key is `key` or above, and returns it.
    /// See [`TypedCursor::seek`](crate::TypedCursor::seek).
    pub fn seek(&mut self, key: &K) -> Result<Option<(K, V)>> {
        block_on(self.0.seek(key))
    }

    /// Moves to the next higher key, and returns its row.
    /// See [`TypedCursor::next`](crate::TypedCursor::next).
    #[expect(clippy::should_implement_trait, reason = "a `for` loop could not change the rows")]
    pub fn next(&mut self) -> Result<Option<(K, V)>> {
        block_on(self.0.next())
    }

    /// Moves to the next lower key, and returns its row.
    /// See [`TypedCursor::previous`](crate::TypedCursor::previous).
    pub fn previous(&mut self) -> Result<Option<(K, V)>> {
        block_on(self.0.previous())
    }

    /// Sets the value of any key in the table, without moving the cursor.
    /// See [`TypedCursor::put`](crate::TypedCursor::put).
    pub fn put(&mut self, key: &K, value: &V) -> Result<()> {
        block_on(self.0.put(key, value))
    }

    /// Removes the row at which the cursor stands, and says whether it was still there.
    /// See [`TypedCursor::delete`](crate::TypedCursor::delete).
    pub fn delete(&mut self) -> Result<bool> {
        block_on(self.0.delete())
    }
}

impl<K, V> Clone for TypedTable<K, V> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<K, V> fmt::Debug for TypedTable<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
