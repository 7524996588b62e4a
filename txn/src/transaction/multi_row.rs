//! Operations that are made of several writes.
//!
//! If one is dropped halfway, the transaction refuses to go on, so no half of it is ever committed.

use yieldstore_index::MAX_KEY_LEN;
use yieldstore_runtime::Result;

use super::Transaction;
use crate::{
    catalog::TableRef,
    row::{Bytes, Content, successor},
};

const KEYS_PER_BATCH: usize = 256;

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
            Box::pin(self.delete_sorted(table, &keys)).await?;
            self.is_half_done = true;
            count += keys.len() as u64;
            let Some(last) = keys.get(KEYS_PER_BATCH - 1) else { break };
            low = successor(last);
        }
        self.is_half_done = false;
        Ok(count)
    }

    /// Reads a row and writes it back, so that it conflicts with every other writer of the key.
    pub async fn get_for_update(&mut self, table: TableRef, key: &[u8]) -> Result<Option<Bytes>> {
        self.prepare_write().await?;
        let value = self.get(table, key).await?;
        match &value {
            Some(value) => self.put(table, key, value).await?,
            None if key.len() > MAX_KEY_LEN => {}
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
