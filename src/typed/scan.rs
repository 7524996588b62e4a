//! Scans of typed rows.

use std::{
    fmt,
    pin::Pin,
    task::{Context, Poll, ready},
};

use futures_core::Stream;
use futures_util::StreamExt;
use serde::{Serialize, de::DeserializeOwned};

use crate::{Keys, Result, Scan, TypedTable, Value};

/// A stream of typed rows, from a [`TypedTable`].
#[must_use = "a scan reads nothing until it is polled"]
pub struct TypedScan<'t, K, V> {
    scan: Scan<'t>,
    table: TypedTable<K, V>,
    /// The key of the last row, if the table checks its order.
    previous: Option<Value>,
}

impl<'t, K, V> TypedScan<'t, K, V> {
    pub(super) fn new(scan: Scan<'t>, table: &TypedTable<K, V>) -> Self {
        Self { scan, table: table.clone(), previous: None }
    }

    /// Turns the scan into a stream of keys alone, which neither reads nor decodes the values. Call it
    /// before reading the first row.
    pub fn keys(self) -> TypedKeys<'t, K, V> {
        TypedKeys { keys: self.scan.keys(), table: self.table }
    }
}

impl<K, V> TypedScan<'_, K, V> {
    /// Reverses the order of the scan. Call it before reading the first row.
    pub fn rev(self) -> Self {
        Self { scan: self.scan.rev(), ..self }
    }
}

impl<K: Serialize + DeserializeOwned, V: Serialize + DeserializeOwned> TypedScan<'_, K, V> {
    fn decode(&mut self, (key, value): (Value, Value)) -> Result<(K, V)> {
        let row = (self.table.decode_key(&key)?, self.table.decode_value(&value)?);
        if self.table.checks_order()
            && let Some(previous) = self.previous.replace(key.clone())
        {
            self.table.check_stored_order(&previous, &key)?;
        }
        Ok(row)
    }
}

impl<K: Serialize + DeserializeOwned, V: Serialize + DeserializeOwned> Stream
    for TypedScan<'_, K, V>
{
    type Item = Result<(K, V)>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let row = ready!(self.scan.poll_next_unpin(context));
        Poll::Ready(row.map(|row| self.decode(row?)))
    }
}

impl<K, V> fmt::Debug for TypedScan<'_, K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TypedScan").finish_non_exhaustive()
    }
}

/// A stream of typed keys without their values, from [`TypedScan::keys`].
#[must_use = "a scan reads nothing until it is polled"]
pub struct TypedKeys<'t, K, V> {
    keys: Keys<'t>,
    table: TypedTable<K, V>,
}

impl<K: Serialize + DeserializeOwned, V: Serialize + DeserializeOwned> Stream
    for TypedKeys<'_, K, V>
{
    type Item = Result<K>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let key = ready!(self.keys.poll_next_unpin(context));
        Poll::Ready(key.map(|key| self.table.decode_key(&key?)))
    }
}

impl<K, V> fmt::Debug for TypedKeys<'_, K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TypedKeys").finish_non_exhaustive()
    }
}
