//! RocksDB, with a bloom filter, direct reads and recycled log files.
//!
//! The block cache is as large as yieldstore's cache. Indexes, filters and memtables come on top.

mod tpcc;

use std::{ops::Range, path::Path};

use anyhow::{Context, Result, bail};
use bench::{Adapter, Engine, Key, Settings};
use rocksdb::{
    BlockBasedOptions, Cache, ColumnFamilyDescriptor, DB, DBAccess, DBCompressionType,
    DBRawIteratorWithThreadMode, DEFAULT_COLUMN_FAMILY_NAME, ErrorKind, Options, ReadOptions,
    TransactionDB, TransactionDBOptions, TransactionOptions, WaitForCompactOptions, WriteBatch,
    WriteBatchWithTransaction, WriteOptions,
};

pub const ADAPTER: Adapter = Adapter::of::<Rocksdb>().with_tpcc(tpcc::ADAPTER);

const RECYCLED_LOGS: usize = 4;
/// About the log that fills a memtable of the default size.
const LOG_MEBIBYTES: usize = 64;
const FULL_SCAN_READ_AHEAD_BYTES: usize = 2 << 20;

pub struct Rocksdb {
    db: Handle,
    write: WriteOptions,
}

/// Transactions slow every write, so only the workload that needs them gets them.
enum Handle {
    Plain(DB),
    Locking(TransactionDB),
}

fn options(settings: Settings) -> Options {
    let mut table = BlockBasedOptions::default();
    // This is the kind of cache that RocksDB recommends. Zero lets it size its own table.
    table.set_block_cache(&Cache::new_hyper_clock_cache(settings.cache_bytes, 0));
    table.set_bloom_filter(10.0, false);
    let mut options = Options::default();
    options.create_if_missing(true);
    options.create_missing_column_families(true);
    options.set_block_based_table_factory(&table);
    options.set_compression_type(match settings.compress {
        true => DBCompressionType::Lz4,
        false => DBCompressionType::None,
    });
    options.set_use_direct_reads(true);
    options.set_use_direct_io_for_flush_and_compaction(true);
    options.set_max_background_jobs(settings.workers.max(2) as i32);
    options.set_recycle_log_file_num(RECYCLED_LOGS);
    options
}

fn write_options(settings: Settings) -> WriteOptions {
    let mut write = WriteOptions::default();
    write.set_sync(settings.durable);
    write
}

/// Fills and retires two log files, so that the commits after it go to recycled ones.
///
/// A sync of a recycled log need not wait for the file system's journal. RocksDB gets there by itself
/// only after two memtables, which a short round never fills.
fn fill_recycled_logs<const TRANSACTION: bool>(
    write: impl Fn(WriteBatchWithTransaction<TRANSACTION>) -> Result<(), rocksdb::Error>,
    flush: impl Fn() -> Result<(), rocksdb::Error>,
) -> Result<()> {
    let filler = vec![0; 1 << 20];
    for _ in 0..2 {
        for _ in 0..LOG_MEBIBYTES {
            let mut batch = WriteBatchWithTransaction::default();
            batch.put_log_data(&filler);
            // Only a memtable that holds something is flushed. No row has the empty key.
            batch.delete([]);
            write(batch)?;
        }
        flush()?;
    }
    Ok(())
}

fn is_conflict(error: &rocksdb::Error) -> bool {
    matches!(error.kind(), ErrorKind::Busy | ErrorKind::TimedOut | ErrorKind::TryAgain)
}

impl Rocksdb {
    fn plain(&self) -> Result<&DB> {
        match &self.db {
            Handle::Plain(db) => Ok(db),
            Handle::Locking(_) => bail!("RocksDB was opened for serializable transactions"),
        }
    }

    fn commit(&self, batch: WriteBatch) -> Result<()> {
        Ok(self.plain()?.write_opt(batch, &self.write)?)
    }

    /// Two-phase locking: a shared lock on the row that is only read, an exclusive one on the other.
    fn try_read_and_overwrite(
        &self,
        db: &TransactionDB,
        keys: [Key; 2],
        value: &[u8],
        visit: &impl Fn(Key, Option<&[u8]>) -> Result<()>,
    ) -> Result<()> {
        let mut options = TransactionOptions::new();
        options.set_deadlock_detect(true);
        let tx = db.transaction_opt(&self.write, &options);
        for (key, exclusive) in keys.into_iter().zip([false, true]) {
            visit(key, tx.get_pinned_for_update(key, exclusive)?.as_deref())?;
        }
        tx.put(keys[1], value)?;
        Ok(tx.commit()?)
    }
}

fn visit_rows<D: DBAccess>(
    mut rows: DBRawIteratorWithThreadMode<D>,
    start: Key,
    limit: usize,
    mut visit: impl FnMut(&[u8], &[u8]) -> Result<()>,
) -> Result<()> {
    rows.seek(start);
    for _ in 0..limit {
        let Some((key, value)) = rows.item() else { break };
        visit(key, value)?;
        rows.next();
    }
    Ok(rows.status()?)
}

impl Engine for Rocksdb {
    const NAME: &'static str = "rocksdb";

    fn open(path: &Path, settings: Settings) -> Result<Self> {
        // The batched lookup needs the handle of a column family, so the default one is named.
        let options = options(settings);
        let families = [ColumnFamilyDescriptor::new(DEFAULT_COLUMN_FAMILY_NAME, options.clone())];
        let db = if settings.serializable {
            let locking = TransactionDBOptions::default();
            Handle::Locking(TransactionDB::open_cf_descriptors(&options, &locking, path, families)?)
        } else {
            Handle::Plain(DB::open_cf_descriptors(&options, path, families)?)
        };
        Ok(Self { db, write: write_options(settings) })
    }

    /// A single lookup is consistent without a snapshot, which would take the database's mutex.
    async fn get(
        &self,
        key: Key,
        visit: impl FnOnce(Option<&[u8]>) -> Result<()> + Send,
    ) -> Result<()> {
        visit(self.plain()?.get_pinned(key)?.as_deref())
    }

    async fn get_many(
        &self,
        keys: &[Key],
        mut visit: impl FnMut(Key, Option<&[u8]>) -> Result<()> + Send,
    ) -> Result<()> {
        let db = self.plain()?;
        let family = db.cf_handle(DEFAULT_COLUMN_FAMILY_NAME).context("no default family")?;
        let values = db.batched_multi_get_cf(family, keys, false);
        keys.iter().zip(values).try_for_each(|(&key, value)| visit(key, value?.as_deref()))
    }

    async fn scan(
        &self,
        start: Key,
        limit: usize,
        visit: impl FnMut(&[u8], &[u8]) -> Result<()> + Send,
    ) -> Result<()> {
        let mut options = ReadOptions::default();
        if limit == usize::MAX {
            options.set_readahead_size(FULL_SCAN_READ_AHEAD_BYTES);
        }
        match &self.db {
            Handle::Plain(db) => visit_rows(db.raw_iterator_opt(options), start, limit, visit),
            Handle::Locking(db) => visit_rows(db.raw_iterator_opt(options), start, limit, visit),
        }
    }

    async fn put(&self, keys: &[Key], values: &[u8]) -> Result<()> {
        let mut batch = WriteBatch::default();
        super::rows(keys, values).for_each(|(key, value)| batch.put(key, value));
        self.commit(batch)
    }

    async fn read_and_overwrite(
        &self,
        keys: [Key; 2],
        value: &[u8],
        visit: impl Fn(Key, Option<&[u8]>) -> Result<()> + Send + Sync,
    ) -> Result<()> {
        let Handle::Locking(db) = &self.db else {
            bail!("RocksDB was opened without transactions")
        };
        loop {
            match self.try_read_and_overwrite(db, keys, value, &visit) {
                Err(error) if error.downcast_ref().is_some_and(is_conflict) => {}
                outcome => return outcome,
            }
        }
    }

    async fn delete(&self, keys: &[Key]) -> Result<()> {
        let mut batch = WriteBatch::default();
        keys.iter().for_each(|key| batch.delete(key));
        self.commit(batch)
    }

    async fn delete_range(&self, keys: Range<Key>) -> Result<()> {
        let mut batch = WriteBatch::default();
        batch.delete_range(keys.start, keys.end);
        self.commit(batch)
    }

    fn warm_up_log(&self) -> Result<()> {
        match &self.db {
            Handle::Plain(db) => {
                fill_recycled_logs(|it| db.write_opt(it, &self.write), || db.flush())
            }
            Handle::Locking(db) => {
                fill_recycled_logs(|it| db.write_opt(it, &self.write), || db.flush())
            }
        }
    }

    fn flush(&self) -> Result<()> {
        Ok(self.plain()?.flush_wal(true)?)
    }

    fn settle(&self) -> Result<()> {
        let db = self.plain()?;
        db.flush()?;
        Ok(db.wait_for_compact(&WaitForCompactOptions::default())?)
    }

    fn is_data_file(name: &Path) -> bool {
        name.extension().is_some_and(|extension| extension == "sst")
    }
}
