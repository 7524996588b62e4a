//! The keys and rows of TPC-C's tables, and the random values that fill them.

pub mod keys;
pub(crate) mod random;
pub mod rows;

use std::ops::{ControlFlow, Range};

use crate::store::{Direction, Key, Result, Table, Transaction};

/// The order number that ends the first key of a scan.
pub(crate) async fn first_order_id(
    tx: &mut impl Transaction,
    table: Table,
    keys: Range<Key>,
    direction: Direction,
) -> Result<Option<u32>> {
    let mut order = None;
    tx.scan(table, keys, direction, |key, _| {
        order = Some(u32::from_be_bytes(keys::suffix(table, key)?));
        Ok(ControlFlow::Break(()))
    })
    .await?;
    Ok(order)
}
