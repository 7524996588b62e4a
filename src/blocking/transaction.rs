//! Transactions.

use super::{Cursor, Iter, ValueReader, ValueWriter};
use crate::{Durability, KeyRange, Result, Savepoint, Scan, Table, Value, block_on};

/// A [transaction](crate::Transaction) whose calls block. Dropping it rolls it back.
#[derive(Debug)]
pub struct Transaction(crate::Transaction);

impl From<crate::Transaction> for Transaction {
    fn from(transaction: crate::Transaction) -> Self {
        Self(transaction)
    }
}

impl Transaction {
    /// Borrows the async transaction that this one wraps, for reading.
    pub fn as_async(&self) -> &crate::Transaction {
        &self.0
    }

    /// Borrows the async transaction that this one wraps, for writing.
    pub fn as_async_mut(&mut self) -> &mut crate::Transaction {
        &mut self.0
    }

    /// Turns this transaction into the async one that it wraps.
    pub fn into_async(self) -> crate::Transaction {
        self.0
    }

    /// Returns an iterator over the table's rows in ascending order of their keys. Call its `range`,
    /// `prefix` or `rev` before reading the first row.
    pub fn scan(&self, table: &Table) -> Iter<Scan<'_>> {
        Iter::new(self.0.scan(table))
    }

    /// Turns the transaction into an iterator over the table's rows that borrows nothing.
    pub fn into_scan(self, table: &Table) -> Iter<Scan<'static>> {
        Iter::new(self.0.into_scan(table))
    }

    /// Returns a cursor in `table` that has no position yet. Its first `next` gives the first row, and its
    /// first `previous` the last.
    pub fn cursor(&mut self, table: &Table) -> Cursor<'_> {
        Cursor::new(self.0.cursor(table))
    }

    /// Opens the value of `key` as a `Read` and `Seek`, without holding all of it in memory. It returns
    /// `None` if the table has no such key.
    pub fn open_value(
        &self,
        table: &Table,
        key: impl AsRef<[u8]>,
    ) -> Result<Option<ValueReader<'_>>> {
        Ok(block_on(self.0.open_value(table, key))?.map(ValueReader::new))
    }

    /// Returns a `Write` that takes a new value for `key` in pieces. The row changes when the writer is
    /// finished.
    pub fn create_value(
        &mut self,
        table: &Table,
        key: impl AsRef<[u8]>,
    ) -> Result<ValueWriter<'_>> {
        self.0.create_value(table, key).map(ValueWriter::new)
    }

    /// Fills an empty table from rows in ascending order of their keys, and returns their number. See
    /// [`Transaction::bulk_load`](crate::Transaction::bulk_load).
    pub fn bulk_load(
        &mut self,
        table: &Table,
        rows: impl IntoIterator<Item = (impl AsRef<[u8]>, impl AsRef<[u8]>)>,
    ) -> Result<u64> {
        block_on(async {
            let mut loader = self.0.bulk_load(table).await?;
            for (key, value) in rows {
                loader.push(key, value).await?;
            }
            loader.finish().await
        })
    }

    /// Passes the latest value of `key` to `change`, stores the result, and returns the previous value.
    /// See [`Transaction::update`](crate::Transaction::update).
    pub fn update<V: AsRef<[u8]>>(
        &mut self,
        table: &Table,
        key: impl AsRef<[u8]>,
        change: impl FnMut(Option<&[u8]>) -> Option<V>,
    ) -> Result<Option<Value>> {
        block_on(self.0.update(table, key, change))
    }

    /// Marks the current point in the transaction, so that [`rollback_to`](Self::rollback_to) can undo the
    /// writes that come after it.
    #[must_use]
    pub fn savepoint(&mut self) -> Savepoint {
        self.0.savepoint()
    }

    /// Sets whether this transaction's commit waits for the disk, in place of the database's setting.
    pub fn set_durability(&mut self, durability: Durability) {
        self.0.set_durability(durability);
    }

    /// Returns the value of `key`, or `None` if the table has no such key.
    /// See [`Transaction::get`](crate::Transaction::get).
    pub fn get(&self, table: &Table, key: impl AsRef<[u8]>) -> Result<Option<Value>> {
        block_on(self.0.get(table, key))
    }

    /// Returns the values of `keys`, in their order.
    /// See [`Transaction::get_many`](crate::Transaction::get_many).
    pub fn get_many(&self, table: &Table, keys: &[impl AsRef<[u8]>]) -> Result<Vec<Option<Value>>> {
        block_on(self.0.get_many(table, keys))
    }

    /// Returns the length in bytes of the value of `key`, if it has one.
    /// See [`Transaction::value_len`](crate::Transaction::value_len).
    pub fn value_len(&self, table: &Table, key: impl AsRef<[u8]>) -> Result<Option<usize>> {
        block_on(self.0.value_len(table, key))
    }

    /// Returns the row with the lowest key. See [`Transaction::first`](crate::Transaction::first).
    pub fn first(&self, table: &Table) -> Result<Option<(Value, Value)>> {
        block_on(self.0.first(table))
    }

    /// Returns the row with the highest key. See [`Transaction::last`](crate::Transaction::last).
    pub fn last(&self, table: &Table) -> Result<Option<(Value, Value)>> {
        block_on(self.0.last(table))
    }

    /// Counts the rows in `range`. See [`Transaction::count`](crate::Transaction::count).
    pub fn count(&self, table: &Table, range: impl KeyRange) -> Result<u64> {
        block_on(self.0.count(table, range))
    }

    /// Sets the value of `key`. See [`Transaction::put`](crate::Transaction::put).
    pub fn put(
        &mut self,
        table: &Table,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
    ) -> Result<()> {
        block_on(self.0.put(table, key, value))
    }

    /// Sets the values of many keys. See [`Transaction::put_many`](crate::Transaction::put_many).
    pub fn put_many(
        &mut self,
        table: &Table,
        rows: &[(impl AsRef<[u8]>, impl AsRef<[u8]>)],
    ) -> Result<()> {
        block_on(self.0.put_many(table, rows))
    }

    /// Removes `key`, and says whether it was there.
    /// See [`Transaction::delete`](crate::Transaction::delete).
    pub fn delete(&mut self, table: &Table, key: impl AsRef<[u8]>) -> Result<bool> {
        block_on(self.0.delete(table, key))
    }

    /// Removes many keys, and counts those that were there.
    /// See [`Transaction::delete_many`](crate::Transaction::delete_many).
    pub fn delete_many(&mut self, table: &Table, keys: &[impl AsRef<[u8]>]) -> Result<u64> {
        block_on(self.0.delete_many(table, keys))
    }

    /// Removes the keys in `range`, and counts them.
    /// See [`Transaction::delete_range`](crate::Transaction::delete_range).
    pub fn delete_range(&mut self, table: &Table, range: impl KeyRange) -> Result<u64> {
        block_on(self.0.delete_range(table, range))
    }

    /// Removes the rows in `range` for which `keep` returns `false`, and counts them.
    /// See [`Transaction::retain`](crate::Transaction::retain).
    pub fn retain(
        &mut self,
        table: &Table,
        range: impl KeyRange,
        keep: impl FnMut(&[u8], &[u8]) -> bool,
    ) -> Result<u64> {
        block_on(self.0.retain(table, range, keep))
    }

    /// Removes and returns the row with the lowest key.
    /// See [`Transaction::pop_first`](crate::Transaction::pop_first).
    pub fn pop_first(&mut self, table: &Table) -> Result<Option<(Value, Value)>> {
        block_on(self.0.pop_first(table))
    }

    /// Removes and returns the row with the highest key.
    /// See [`Transaction::pop_last`](crate::Transaction::pop_last).
    pub fn pop_last(&mut self, table: &Table) -> Result<Option<(Value, Value)>> {
        block_on(self.0.pop_last(table))
    }

    /// Returns the value of `key`, and keeps other transactions from writing that key until this one ends.
    /// See [`Transaction::get_for_update`](crate::Transaction::get_for_update).
    pub fn get_for_update(
        &mut self,
        table: &Table,
        key: impl AsRef<[u8]>,
    ) -> Result<Option<Value>> {
        block_on(self.0.get_for_update(table, key))
    }

    /// Waits until no other transaction holds `key`, locks it against other writers, and returns its latest
    /// value. See [`Transaction::lock`](crate::Transaction::lock).
    pub fn lock(&mut self, table: &Table, key: impl AsRef<[u8]>) -> Result<Option<Value>> {
        block_on(self.0.lock(table, key))
    }

    /// Undoes the writes made since `savepoint`.
    /// See [`Transaction::rollback_to`](crate::Transaction::rollback_to).
    pub fn rollback_to(&mut self, savepoint: Savepoint) -> Result<()> {
        block_on(self.0.rollback_to(savepoint))
    }

    /// Makes the transaction's writes visible and, by default, waits until they are on the disk.
    /// See [`Transaction::commit`](crate::Transaction::commit).
    pub fn commit(self) -> Result<()> {
        block_on(self.0.commit())
    }

    /// Ends the transaction and undoes its writes.
    /// See [`Transaction::rollback`](crate::Transaction::rollback).
    pub fn rollback(self) -> Result<()> {
        block_on(self.0.rollback())
    }
}
