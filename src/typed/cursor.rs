//! A cursor over typed rows.

use std::fmt;

use serde::{Serialize, de::DeserializeOwned};

use crate::{Cursor, Result, Transaction, TypedTable};

/// A [`Cursor`] in a typed table, from [`TypedTable::cursor`]. A move to a row that cannot be decoded
/// returns an error, but the cursor then stands at that row and can delete it or go on.
pub struct TypedCursor<'t, K, V> {
    cursor: Cursor<'t>,
    table: TypedTable<K, V>,
}

impl<K, V> TypedTable<K, V> {
    /// Returns a cursor that has no position yet. Its first `next` gives the first row, and its first
    /// `previous` the last.
    pub fn cursor<'t>(&self, tx: &'t mut Transaction) -> TypedCursor<'t, K, V> {
        TypedCursor { cursor: tx.cursor(self.untyped()), table: self.clone() }
    }
}

impl<K: Serialize + DeserializeOwned, V: Serialize + DeserializeOwned> TypedCursor<'_, K, V> {
    /// Moves to the first row whose key is `key` or above, and returns it.
    pub async fn seek(&mut self, key: &K) -> Result<Option<(K, V)>> {
        self.table.decode_row(self.cursor.seek(self.table.encode_key(key)?).await?)
    }

    /// Moves to the next higher key, and returns its row. After the last row it returns `None`.
    pub async fn next(&mut self) -> Result<Option<(K, V)>> {
        self.table.decode_row(self.cursor.next().await?)
    }

    /// Moves to the next lower key, and returns its row. Before the first row it returns `None`.
    pub async fn previous(&mut self) -> Result<Option<(K, V)>> {
        self.table.decode_row(self.cursor.previous().await?)
    }

    /// Sets the value of any key, as [`TypedTable::put`] does. The cursor stays where it is.
    pub async fn put(&mut self, key: &K, value: &V) -> Result<()> {
        let (key, value) = self.table.encode_row(self.cursor.reader(), key, value).await?;
        self.cursor.put(key, value).await
    }

    /// Removes the row at which the cursor stands, and says whether it was still there.
    pub async fn delete(&mut self) -> Result<bool> {
        self.cursor.delete().await
    }

    /// Borrows the cursor's transaction, for any other read or write between two moves.
    pub fn transaction(&mut self) -> &mut Transaction {
        self.cursor.transaction()
    }
}

impl<K, V> fmt::Debug for TypedCursor<'_, K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TypedCursor").field("table", &self.table).finish_non_exhaustive()
    }
}
