//! Reading what can be read of a damaged table.

use yieldstore_runtime::{Error, ErrorKind, Result};

use crate::{
    catalog::TableRef,
    row::{
        Bytes,
        long_key::{MAX_SHORT_LEN, prefix_end},
        successor,
    },
    transaction::{Cursor, Transaction},
};

/// A row, or the keys that damage hides.
pub enum Salvaged {
    /// A key and its value.
    Row(Bytes, Bytes),
    /// The keys from the first and below the second, and the damage.
    Gap(Vec<u8>, Option<Vec<u8>>, Error),
}

/// A forward scan that goes on past damage.
pub struct Salvage<'t> {
    transaction: &'t Transaction,
    table: TableRef,
    cursor: Option<Cursor<'t>>,
    /// The lowest key above the long ones that have been returned.
    passed: Vec<u8>,
}

impl Transaction {
    /// Begins at the table's first key.
    pub fn salvage(&self, table: TableRef) -> Salvage<'_> {
        Salvage {
            transaction: self,
            table,
            cursor: Some(self.cursor(table, Vec::new(), None, false)),
            passed: Vec::new(),
        }
    }
}

impl Salvage<'_> {
    /// The next row or gap. A dropped call may skip a row.
    pub async fn next(&mut self) -> Result<Option<Salvaged>> {
        let view = self.transaction.view();
        let Some(cursor) = &mut self.cursor else { return Ok(None) };
        let mut is_row_key = false;
        let ((mut from, is_one_row), damage) = match cursor.next_version().await {
            Ok(None) => return Ok(None),
            Ok(Some((key, version))) => match view.value_of(version).await {
                Ok(value) => {
                    if key.len() > MAX_SHORT_LEN {
                        self.passed = successor(&key);
                    }
                    return Ok(value.map(|value| Salvaged::Row(key, value)));
                }
                Err(error) => ((key.to_vec(), true), error),
            },
            Err(error) => {
                is_row_key = true;
                (cursor.stuck_at(), error)
            }
        };
        view.store().ensure_open()?;
        if !matches!(damage.kind(), ErrorKind::Corruption | ErrorKind::Io) {
            return Err(damage);
        }
        let pool = view.pool();
        let mut until = Some(successor(&from));
        if !is_one_row {
            // This descent fails at the same page, but by then it has found where that page's keys end.
            let _ = pool.run(|| self.table.tree().probe(pool, &from, &mut until)).await;
        }
        if is_row_key {
            // Where a row of a long key is lost, so are all later keys that have the same first part.
            if let Some(end) =
                until.take_if(|end| end.len() > MAX_SHORT_LEN + usize::from(is_one_row))
            {
                until = prefix_end(&end[..MAX_SHORT_LEN]);
            }
            if from.len() > MAX_SHORT_LEN {
                from = successor(&from[..MAX_SHORT_LEN]).max(self.passed.clone());
            }
        }
        self.cursor =
            until.clone().map(|low| self.transaction.cursor(self.table, low, None, false));
        Ok(Some(Salvaged::Gap(from, until, damage)))
    }
}
