//! Copying one snapshot into a new database.
//!
//! The copy is made row by row, so it has no gaps and is checked as it is read. Writers go on, and
//! the snapshot becomes old like any other.

use std::path::Path;

use yieldstore_runtime::{Access, Result, Runtime, test_hooks};

use crate::{
    engine::{self, Config, Purpose, Sessions},
    schema::{self, Schema, TableInfo},
    transaction::Transaction,
};

/// A commit of the copy has about this many bytes, which keeps its undo logs short.
const BATCH_BYTES: usize = 1 << 20;
/// About what a row costs beside its key and value.
const ROW_OVERHEAD_BYTES: usize = 32;

/// Copies what is committed now into the empty folder at `path`, which `runtime` will serve.
pub(crate) async fn backup(original: &Sessions, runtime: Runtime, path: &Path) -> Result<()> {
    let source = Transaction::begin(original.local());
    let cache_size = test_hooks::scaled(8 << 20, 512 << 10);
    let log_size = 4 * cache_size as u64;
    let config = Config { cache_size, far_memory: None, log_size, access: Access::Create };
    let target = engine::open(runtime, path, config, Purpose::Backup).await?;
    let mut copied = copy(&source, &target).await;
    if copied.is_ok() {
        // The copy must hold nothing that a crash could take from the original.
        copied = source.commit(true).await.and(target.engine().flush().await);
    }
    if copied.is_ok() {
        copied = target.engine().pool().files().finish_creation().await;
    }
    copied.and(target.engine().close().await)
}

async fn copy(source: &Transaction, target: &Sessions) -> Result<()> {
    for TableInfo { name, table, types } in schema::list_tables(source).await? {
        let created = Schema::new(target).describe_table(&name, None, &types).await?;
        let copy = created.and_then(|table| table.get()).expect("it has just been created");
        let mut rows = source.cursor(table, Vec::new(), None, false);
        let mut batch = Transaction::begin(target.local());
        let mut bytes = 0;
        while let Some((key, version)) = rows.next_version().await? {
            let value = source.reader_of(version).await?;
            batch.copy_value(copy, &key, &value, None).await?;
            bytes += ROW_OVERHEAD_BYTES + key.len() + value.size();
            if bytes > BATCH_BYTES {
                batch.commit(false).await?;
                batch = Transaction::begin(target.local());
                bytes = 0;
            }
        }
        batch.commit(false).await?;
    }
    Ok(())
}
