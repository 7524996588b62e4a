//! What the workloads need of an engine.

mod yieldstore;

use std::{ops::Range, path::Path};

use anyhow::Result;

pub use self::yieldstore::Yieldstore;
use crate::{Batches, Executor, Host, Key, Residence};

/// How to open an engine.
#[derive(Clone, Copy, Debug)]
pub struct Settings {
    /// The memory for cached pages or blocks.
    pub cache_bytes: usize,
    /// Whether the data is meant to fit in the cache.
    pub residence: Residence,
    /// The log that yieldstore may keep between checkpoints, if not its default.
    pub log_bytes: Option<usize>,
    /// Worker or background threads.
    pub workers: usize,
    /// Whether a commit waits for the disk.
    pub durable: bool,
    /// Whether [`Engine::read_and_overwrite`] must be serializable.
    pub serializable: bool,
    /// Whether the engine should compress, if it can.
    pub compress: bool,
}

/// One ordered table. Each call is a transaction of its own.
///
/// Reads lend their bytes to a closure, so an engine that need not copy does not. An engine with a
/// blocking API blocks in these futures, and gets a thread for each client.
pub trait Engine: Send + Sync + Sized + 'static {
    /// The name in reports and of dataset folders.
    const NAME: &'static str;

    /// Opens or creates the database in the existing folder at `path`.
    fn open(path: &Path, settings: Settings) -> Result<Self>;

    /// Where clients run.
    fn executor(&self, _host: Host) -> Result<Executor> {
        Ok(Executor::threads())
    }

    /// Looks up one key.
    fn get(
        &self,
        key: Key,
        visit: impl FnOnce(Option<&[u8]>) -> Result<()> + Send,
    ) -> impl Future<Output = Result<()>> + Send;

    /// Looks up `keys` with the engine's batch call, and visits each with its result.
    fn get_many(
        &self,
        keys: &[Key],
        visit: impl FnMut(Key, Option<&[u8]>) -> Result<()> + Send,
    ) -> impl Future<Output = Result<()>> + Send;

    /// Visits up to `limit` rows from `start` on.
    fn scan(
        &self,
        start: Key,
        limit: usize,
        visit: impl FnMut(&[u8], &[u8]) -> Result<()> + Send,
    ) -> impl Future<Output = Result<()>> + Send;

    /// Writes `keys` and commits. `values` holds one value for each, all of one length.
    fn put(&self, keys: &[Key], values: &[u8]) -> impl Future<Output = Result<()>> + Send;

    /// Writes a batch of the load, whose keys ascend and follow every key in the table.
    fn append(&self, keys: &[Key], values: &[u8]) -> impl Future<Output = Result<()>> + Send {
        self.put(keys, values)
    }

    /// Fills the empty table from batches whose keys ascend, in the engine's fastest way.
    fn load(&self, batches: &mut Batches) -> impl Future<Output = Result<()>> + Send {
        async {
            while let Some((keys, values)) = batches.next_batch() {
                self.append(keys, values).await?;
            }
            Ok(())
        }
    }

    /// Reads a row, writes back what `edit` makes of it, and commits.
    ///
    /// By default the two steps are separate, as in YCSB's binding for RocksDB. That favours the
    /// engine, because it need not detect a conflict.
    fn update(
        &self,
        key: Key,
        edit: impl Fn(Option<&[u8]>) -> Result<Vec<u8>> + Send + Sync,
    ) -> impl Future<Output = Result<()>> + Send {
        async move {
            let mut value = Vec::new();
            self.get(key, |old| edit(old).map(|new| value = new)).await?;
            self.put(&[key], &value).await
        }
    }

    /// Shows `visit` the rows of both `keys`, overwrites the second with `value`, and commits.
    ///
    /// It runs again after a conflict, and is serializable if the [`Settings`] ask for that.
    fn read_and_overwrite(
        &self,
        keys: [Key; 2],
        value: &[u8],
        visit: impl Fn(Key, Option<&[u8]>) -> Result<()> + Send + Sync,
    ) -> impl Future<Output = Result<()>> + Send;

    /// Removes `keys` and commits.
    fn delete(&self, keys: &[Key]) -> impl Future<Output = Result<()>> + Send;

    /// Removes a range of keys in the engine's fastest way, and commits.
    fn delete_range(&self, keys: Range<Key>) -> impl Future<Output = Result<()>> + Send;

    /// Shows every key to `keep`, removes the rows that it rejects, and commits once.
    fn retain(
        &self,
        _keep: impl FnMut(&[u8]) -> bool + Send,
    ) -> impl Future<Output = Result<()>> + Send {
        async { anyhow::bail!("{} is not set up to remove rows while it scans", Self::NAME) }
    }

    /// Brings the log to the state that it has after long use, before commits are timed.
    fn warm_up_log(&self) -> Result<()> {
        Ok(())
    }

    /// Makes every earlier commit durable.
    fn flush(&self) -> Result<()>;

    /// Writes out what is still only in the log, and waits for the background work that this causes.
    fn settle(&self) -> Result<()> {
        Ok(())
    }

    /// Releases what dropping would not release at once.
    fn close(&self) -> Result<()> {
        Ok(())
    }

    /// Whether the file called `name` holds rows, and not a log or other bookkeeping.
    fn is_data_file(name: &Path) -> bool;
}
