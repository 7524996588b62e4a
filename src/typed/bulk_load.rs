//! Filling an empty typed table from sorted rows.

use std::fmt;

use serde::{Serialize, de::DeserializeOwned};

use crate::{BulkLoader, Result, Transaction, TypedTable};

/// A [`BulkLoader`] for a typed table, from [`TypedTable::bulk_load`].
#[must_use = "the table changes only when the loader is finished"]
pub struct TypedBulkLoader<'t, K, V> {
    loader: BulkLoader<'t>,
    table: TypedTable<K, V>,
    last_key: Option<Vec<u8>>,
}

impl<K, V> TypedTable<K, V> {
    /// Begins to fill this table, which must be empty, as [`Transaction::bulk_load`] does.
    pub async fn bulk_load<'t>(
        &self,
        tx: &'t mut Transaction,
    ) -> Result<TypedBulkLoader<'t, K, V>> {
        let loader = tx.bulk_load(self.untyped()).await?;
        Ok(TypedBulkLoader { loader, table: self.clone(), last_key: None })
    }
}

impl<K: Serialize + DeserializeOwned, V: Serialize + DeserializeOwned> TypedBulkLoader<'_, K, V> {
    /// Adds a row, whose key must be greater than that of the previous row. A row that is refused leaves
    /// the loader as it was.
    pub async fn push(&mut self, key: &K, value: &V) -> Result<()> {
        let key = self.table.encode_new_key(key)?;
        self.last_key.iter().try_for_each(|last| self.table.check_pair(last, &key))?;
        self.loader.push(&key, self.table.encode_value(value)?).await?;
        self.last_key = Some(key);
        Ok(())
    }

    /// Finishes the load, and returns the number of rows. They are now among the transaction's writes, and
    /// appear when it commits.
    pub async fn finish(self) -> Result<u64> {
        self.loader.finish().await
    }
}

impl<K, V> fmt::Debug for TypedBulkLoader<'_, K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TypedBulkLoader").field("table", &self.table).finish_non_exhaustive()
    }
}
