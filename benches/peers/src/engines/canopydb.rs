//! canopydb.
//!
//! Its page cache is as large as yieldstore's cache. It gets its pages that await a checkpoint, and
//! the OS cache behind the page cache, for free. Its page checksums stay off, as by default.

use std::{ops::Range, path::Path};

use anyhow::{Context, Result};
use bench::{Engine, Key, Settings};
use canopydb::{Database, DbOptions, EnvOptions, Tree, TreeOptions};

const TREE: &[u8] = b"rows";

pub struct Canopydb {
    db: Database,
    durable: bool,
}

impl Canopydb {
    fn read(&self, body: impl FnOnce(&Tree) -> Result<()>) -> Result<()> {
        let tx = self.db.begin_read()?;
        let tree = tx.get_tree(TREE)?.context("the tree is missing")?;
        body(&tree)
    }

    /// Its exclusive writer is serializable. Its concurrent ones would still sync one at a time.
    fn write(&self, body: impl FnOnce(&mut Tree) -> Result<()>) -> Result<()> {
        let tx = self.db.begin_write()?;
        body(&mut tx.get_tree(TREE)?.context("the tree is missing")?)?;
        tx.commit_with(self.durable)?;
        Ok(())
    }
}

impl Engine for Canopydb {
    const NAME: &'static str = "canopydb";

    fn open(path: &Path, settings: Settings) -> Result<Self> {
        let mut environment = EnvOptions::new(path);
        environment.page_cache_size = settings.cache_bytes;
        let db = Database::with_options(environment, DbOptions::default())?;
        let mut tree = TreeOptions::default();
        if !settings.compress {
            tree.compress_overflow_values = None;
        }
        let tx = db.begin_write()?;
        drop(tx.get_or_create_tree_with(TREE, tree)?);
        tx.commit_with(true)?;
        Ok(Self { db, durable: settings.durable })
    }

    async fn get(
        &self,
        key: Key,
        visit: impl FnOnce(Option<&[u8]>) -> Result<()> + Send,
    ) -> Result<()> {
        self.read(|tree| visit(tree.get(&key)?.as_deref()))
    }

    async fn get_many(
        &self,
        keys: &[Key],
        mut visit: impl FnMut(Key, Option<&[u8]>) -> Result<()> + Send,
    ) -> Result<()> {
        self.read(|tree| keys.iter().try_for_each(|&key| visit(key, tree.get(&key)?.as_deref())))
    }

    async fn scan(
        &self,
        start: Key,
        limit: usize,
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<()> + Send,
    ) -> Result<()> {
        self.read(|tree| {
            for row in tree.range(start..)?.take(limit) {
                let (key, value) = row?;
                visit(&key, &value)?;
            }
            Ok(())
        })
    }

    async fn put(&self, keys: &[Key], values: &[u8]) -> Result<()> {
        self.write(|tree| {
            super::rows(keys, values).try_for_each(|(key, value)| Ok(tree.insert(key, value)?))
        })
    }

    async fn read_and_overwrite(
        &self,
        keys: [Key; 2],
        value: &[u8],
        visit: impl Fn(Key, Option<&[u8]>) -> Result<()> + Send + Sync,
    ) -> Result<()> {
        self.write(|tree| {
            keys.into_iter().try_for_each(|key| visit(key, tree.get(&key)?.as_deref()))?;
            Ok(tree.insert(&keys[1], value)?)
        })
    }

    async fn delete(&self, keys: &[Key]) -> Result<()> {
        self.write(|tree| keys.iter().try_for_each(|key| Ok(tree.delete(key).map(drop)?)))
    }

    async fn delete_range(&self, keys: Range<Key>) -> Result<()> {
        self.write(|tree| Ok(tree.delete_range(keys)?))
    }

    fn flush(&self) -> Result<()> {
        Ok(self.db.sync()?)
    }

    fn settle(&self) -> Result<()> {
        Ok(self.db.checkpoint()?)
    }

    fn is_data_file(name: &Path) -> bool {
        name.ends_with("DATA")
    }
}
