//! Checking the order of stored keys against the key type's own `Ord`.

use std::ops::Bound;

use futures_util::TryStreamExt;
use serde::de::DeserializeOwned;

use super::{key::KeyFormat, problem::Outcome};
use crate::{Result, Table, Transaction};

/// Says whether the first of two stored keys is less than the second by `Ord`. It takes bytes, so
/// that `TypedTable` stays covariant in its key type.
pub(super) type IsLess = fn(&KeyFormat, &[u8], &[u8]) -> Outcome<bool>;

pub(super) fn is_less<K: Ord + DeserializeOwned>(
    format: &KeyFormat,
    first: &[u8],
    second: &[u8],
) -> Outcome<bool> {
    Ok(format.decode::<K>(first)? < format.decode::<K>(second)?)
}

/// The stored keys just before and just after `key`. If each new key is in order with these two,
/// the whole table is in order.
pub(super) async fn neighbours(
    tx: &Transaction,
    table: &Table,
    key: &[u8],
) -> Result<[Option<crate::Value>; 2]> {
    let before = tx.scan(table).range(..key).rev().try_next().await?;
    let after = tx.scan(table).range((Bound::Excluded(key), Bound::Unbounded)).try_next().await?;
    Ok([before, after].map(|row| row.map(|(key, _)| key)))
}
