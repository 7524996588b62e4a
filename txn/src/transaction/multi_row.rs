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

const KEYS_PER_BATCH: usize = 256;
/// `retain` deletes once the keys that it has gathered have this many bytes, and as many again for their ends.
const RETAIN_BATCH_BYTES: usize = 1 << 20;

impl Transaction {
    /// Removes the keys from `low` and below `high`, and returns their number.
    pub async fn delete_range(
        &mut self,
        table: TableRef,
        mut low: Vec<u8>,
        high: Option<Vec<u8>>,
    ) -> Result<u64> {
        self.prepare_write().await?;
        let mut count = 0;
        loop {
            let mut cursor = self.cursor(table, low, high.clone(), false);
            let mut keys = Vec::new();
            while keys.len() < KEYS_PER_BATCH
                && let Some((key, _)) = cursor.next_version().await?
            {
                keys.push(key);
            }
            drop(cursor);
            if keys.iter().all(|key| is_plain_key(key)) {
                Box::pin(self.delete_sorted(table, &keys)).await?;
            } else {
                let keys = keys.iter().map(|key| &key[..]).collect();
                Box::pin(self.delete_keys(table, keys)).await?;
            }
            self.is_half_done = true;
            count += keys.len() as u64;
            let Some(last) = keys.get(KEYS_PER_BATCH - 1) else { break };
            low = successor(last);
        }
        self.is_half_done = false;
        Ok(count)
    }

    /// Removes the rows from `low` and below `high` that `keep` rejects, and returns their number.
    pub async fn retain(
        &mut self,
        table: TableRef,
        mut low: Vec<u8>,
        high: Option<Vec<u8>>,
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
                let is_full = bytes.len().max(size_of_val(&ends[..])) >= RETAIN_BATCH_BYTES;
                if is_full { Break(Ok(successor(key))) } else { Continue(()) }
            };
            let next =
                self.cursor(table, low, high.clone(), false).visit(gather).await?.transpose()?;
            let starts = std::iter::once(0).chain(ends.iter().copied());
            let keys = starts.zip(&ends).map(|(start, &end)| &bytes[start..end]).collect();
            count += Box::pin(self.delete_keys(table, keys)).await?;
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
