//! Operations that are made of several writes.
//!
//! If one is dropped halfway, the transaction refuses to go on, so no half of it is ever committed.

use std::ops::ControlFlow::{Break, Continue};

use yieldstore_runtime::Result;

use super::Transaction;
use crate::{
    catalog::TableRef,
    row::{Bytes, Content, long_key::is_plain_key, successor},
};

/// Rows are deleted once the keys that have been gathered have this many bytes, or their ends do. Most of
/// their leaves are then still in the CPU's cache.
const BATCH_BYTES: usize = 8 << 10;

/// Whether a test of rows looks at their values.
#[derive(Clone, Copy, Eq, PartialEq)]
enum Values {
    Needed,
    Ignored,
}

impl Transaction {
    /// Removes the keys from `low` and below `high`, and returns their number.
    pub async fn delete_range(
        &mut self,
        table: TableRef,
        low: Vec<u8>,
        high: Option<Vec<u8>>,
    ) -> Result<u64> {
        self.sift(table, (low, high), Values::Ignored, |_, _| Ok(false)).await
    }

    /// Removes the rows from `low` and below `high` that `keep` rejects, and returns their number.
    pub async fn retain(
        &mut self,
        table: TableRef,
        low: Vec<u8>,
        high: Option<Vec<u8>>,
        keep: impl FnMut(&[u8], &[u8]) -> Result<bool>,
    ) -> Result<u64> {
        self.sift(table, (low, high), Values::Needed, keep).await
    }

    /// Scans and deletes by turns.
    async fn sift(
        &mut self,
        table: TableRef,
        (mut low, high): (Vec<u8>, Option<Vec<u8>>),
        values: Values,
        mut keep: impl FnMut(&[u8], &[u8]) -> Result<bool>,
    ) -> Result<u64> {
        self.prepare_write().await?;
        let mut count = 0;
        let mut bytes = Vec::new();
        let mut ends = Vec::new();
        loop {
            let gather = |key: &[u8], value: &[u8]| {
                match keep(key, value) {
                    Ok(true) => return Continue(()),
                    Ok(false) => bytes.extend_from_slice(key),
                    Err(error) => return Break(Err(error)),
                }
                ends.push(bytes.len());
                let is_full = bytes.len().max(size_of_val(&ends[..])) >= BATCH_BYTES;
                if is_full { Break(Ok(successor(key))) } else { Continue(()) }
            };
            let mut cursor = self.cursor(table, low, high.clone(), false);
            if values == Values::Ignored {
                cursor.skip_values();
            }
            let next = cursor.visit(gather).await?.transpose()?;
            drop(cursor);
            let starts = std::iter::once(0).chain(ends.iter().copied());
            let keys: Vec<_> = starts.zip(&ends).map(|(start, &end)| &bytes[start..end]).collect();
            count += if keys.iter().all(|key| is_plain_key(key)) {
                Box::pin(self.delete_sorted(table, &keys)).await?
            } else {
                Box::pin(self.delete_keys(table, keys)).await?
            };
            self.is_half_done = next.is_some();
            let Some(next) = next else { return Ok(count) };
            low = next;
            bytes.clear();
            ends.clear();
        }
    }

    /// Reads a row and writes it back, so that it conflicts with every other writer of the key.
    pub async fn get_for_update(&mut self, table: TableRef, key: &[u8]) -> Result<Option<Bytes>> {
        self.prepare_write().await?;
        let value = self.get(table, key).await?;
        match &value {
            Some(value) => self.put(table, key, value).await?,
            // An absent row is claimed by leaving a tombstone, and only a row can be deleted.
            None => {
                self.put(table, key, &[]).await?;
                self.is_half_done = true;
                self.write(table, key, Content::Tombstone, &[]).await?;
                self.is_half_done = false;
            }
        }
        Ok(value)
    }
}
