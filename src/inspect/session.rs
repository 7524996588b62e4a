//! Carrying out requests.

use std::{ffi::OsStr, ops::ControlFlow, os::unix::ffi::OsStrExt};

use futures_util::{StreamExt, TryStreamExt};
use yieldstore_runtime::ErrorKind;

use super::wire::{self, malformed};
use crate::{Database, Error, Result, Table, Transaction};

const PIECE_LEN: usize = 1 << 20;

/// Takes one item of a reply, and says whether it wants more.
pub(super) type Sink<'s> = dyn FnMut(&[&[u8]]) -> ControlFlow<()> + 's;

/// One client's view of a database. The names and rows that it reads are of one snapshot.
pub(super) struct Session {
    db: Database,
    snapshot: Option<Transaction>,
}

impl Session {
    pub(super) fn new(db: Database) -> Self {
        Self { db, snapshot: None }
    }

    pub(super) async fn answer(
        &mut self,
        tag: u8,
        fields: &[&[u8]],
        sink: &mut Sink<'_>,
    ) -> Result<()> {
        let db = &self.db;
        match (tag, fields) {
            (wire::HELLO, [wire::VERSION]) => {}
            (wire::TABLES, []) => {
                let names = self.snapshot().await?.inner()?.table_names().await;
                _ = names
                    .map_err(Error::from_inner)?
                    .iter()
                    .try_for_each(|name| sink(&[name.as_bytes()]))
            }
            (wire::DESCRIBE, [name]) => {
                let description = db.table_description(text(name)?).await?;
                _ = description.iter().try_for_each(|text| sink(&[text.as_bytes()]));
            }
            (wire::MEASURE, [name]) => {
                let stats = db.table_stats(&self.table(name).await?).await?;
                let numbers = [
                    stats.rows,
                    stats.leaf_bytes,
                    stats.leaf_fill.to_bits(),
                    stats.large_value_bytes,
                ];
                _ = sink(&numbers.map(u64::to_le_bytes).each_ref().map(|it| &it[..]));
            }
            (wire::DATA_BYTES, []) => _ = sink(&[&db.stats().data_bytes.to_le_bytes()]),
            (wire::VALUE, [name, key]) => self.value(name, key, sink).await?,
            (wire::ROWS, [name, prefix, from, to, [flags], limit]) => {
                let table = self.table_in_snapshot(name).await?;
                let mut rows = self.snapshot().await?.scan(&table).prefix(prefix).range(from..);
                rows = if flags & wire::HAS_END == 0 { rows } else { rows.range(..to) };
                rows = if flags & wire::REVERSE == 0 { rows } else { rows.rev() };
                let rows = match flags & wire::KEYS_ONLY {
                    0 => rows.map_ok(|(key, value)| (key, Some(value))).left_stream(),
                    _ => rows.keys().map_ok(|key| (key, None)).right_stream(),
                };
                let mut rows = rows.take(wire::number(limit)? as usize);
                while let Some((key, value)) = rows.try_next().await?
                    && sink(&[&key, value.as_deref().unwrap_or_default()]).is_continue()
                {
                }
            }
            (wire::CHECK, []) => db.check().await?,
            (wire::BACKUP, [path]) => db.backup(OsStr::from_bytes(path)).await?,
            _ => return Err(malformed()),
        }
        Ok(())
    }

    /// Gives the value in pieces, of which there is at least one unless the row is absent.
    async fn value(&mut self, name: &[u8], key: &[u8], sink: &mut Sink<'_>) -> Result<()> {
        let table = self.table_in_snapshot(name).await?;
        let Some(value) = self.snapshot().await?.open_value(&table, key).await? else {
            return Ok(());
        };
        let mut piece = vec![0; value.len().min(PIECE_LEN)];
        for offset in (0..value.len().max(1)).step_by(PIECE_LEN) {
            let len = value.read_at(offset, &mut piece).await?;
            if sink(&[&piece[..len]]).is_break() {
                break;
            }
        }
        Ok(())
    }

    /// A dump must show nothing that a crash could still take back, so the commits before it are flushed.
    async fn snapshot(&mut self) -> Result<&Transaction> {
        if self.snapshot.is_none() {
            let snapshot = self.db.begin();
            self.db.flush().await?;
            self.snapshot = Some(snapshot);
        }
        Ok(self.snapshot.as_ref().expect("it has just been taken"))
    }

    /// A table that has taken its name since the snapshot would show other rows than that name had.
    async fn table_in_snapshot(&mut self, name: &[u8]) -> Result<Table> {
        self.snapshot().await?;
        let (table, name) = (self.table(name).await?, text(name)?);
        let snapshot = self.snapshot().await?;
        let is_same = snapshot.inner()?.sees_table(name, snapshot.tree(&table)?).await;
        if is_same.map_err(Error::from_inner)? {
            return Ok(table);
        }
        let message = format!(
            "table {name:?} has been created or replaced since the reading began; try again"
        );
        Err(Error::new(ErrorKind::Conflict, message))
    }

    async fn table(&self, name: &[u8]) -> Result<Table> {
        let name = text(name)?;
        let missing = || Error::new(ErrorKind::NotFound, format!("there is no table {name:?}"));
        self.db.existing_table(name).await?.ok_or_else(missing)
    }
}

fn text(field: &[u8]) -> Result<&str> {
    str::from_utf8(field).map_err(|_| malformed())
}
