//! redb.
//!
//! Its cache is as large as yieldstore's, and it gets the OS cache behind that for free.

use std::{ops::Range, path::Path};

use anyhow::Result;
use bench::{Engine, Key, Settings};
use redb::{Database, Durability, ReadableDatabase, ReadableTable, Table, TableDefinition};

const FILE: &str = "data.redb";
const TABLE: TableDefinition<&[u8], &[u8]> = TableDefinition::new("rows");

pub struct Redb {
    db: Database,
    durability: Durability,
}

impl Redb {
    fn write(&self, body: impl FnOnce(&mut Table<&[u8], &[u8]>) -> Result<()>) -> Result<()> {
        let mut tx = self.db.begin_write()?;
        tx.set_durability(self.durability)?;
        body(&mut tx.open_table(TABLE)?)?;
        Ok(tx.commit()?)
    }
}

impl Engine for Redb {
    const NAME: &'static str = "redb";

    fn open(path: &Path, settings: Settings) -> Result<Self> {
        let db =
            Database::builder().set_cache_size(settings.cache_bytes).create(path.join(FILE))?;
        let durability = if settings.durable { Durability::Immediate } else { Durability::None };
        Ok(Self { db, durability })
    }

    async fn get(
        &self,
        key: Key,
        visit: impl FnOnce(Option<&[u8]>) -> Result<()> + Send,
    ) -> Result<()> {
        let table = self.db.begin_read()?.open_table(TABLE)?;
        visit(table.get(&*key)?.as_ref().map(|value| value.value()))
    }

    async fn get_many(
        &self,
        keys: &[Key],
        mut visit: impl FnMut(Key, Option<&[u8]>) -> Result<()> + Send,
    ) -> Result<()> {
        let table = self.db.begin_read()?.open_table(TABLE)?;
        keys.iter()
            .try_for_each(|key| visit(*key, table.get(&**key)?.as_ref().map(|value| value.value())))
    }

    async fn scan(
        &self,
        start: Key,
        limit: usize,
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<()> + Send,
    ) -> Result<()> {
        let table = self.db.begin_read()?.open_table(TABLE)?;
        for row in table.range(&*start..)?.take(limit) {
            let (key, value) = row?;
            visit(key.value(), value.value())?;
        }
        Ok(())
    }

    async fn put(&self, keys: &[Key], values: &[u8]) -> Result<()> {
        self.write(|table| {
            super::rows(keys, values)
                .try_for_each(|(key, value)| Ok(table.insert(key, value).map(drop)?))
        })
    }

    async fn read_and_overwrite(
        &self,
        keys: [Key; 2],
        value: &[u8],
        visit: impl Fn(Key, Option<&[u8]>) -> Result<()> + Send + Sync,
    ) -> Result<()> {
        self.write(|table| {
            for key in keys {
                visit(key, table.get(&*key)?.as_ref().map(|value| value.value()))?;
            }
            Ok(table.insert(&*keys[1], value).map(drop)?)
        })
    }

    async fn delete(&self, keys: &[Key]) -> Result<()> {
        self.write(|table| keys.iter().try_for_each(|key| Ok(table.remove(&**key).map(drop)?)))
    }

    async fn delete_range(&self, keys: Range<Key>) -> Result<()> {
        self.write(|table| Ok(table.retain_in(&*keys.start..&*keys.end, |_, _| false)?))
    }

    fn flush(&self) -> Result<()> {
        Ok(self.db.begin_write()?.commit()?)
    }

    fn is_data_file(name: &Path) -> bool {
        name == FILE
    }
}
