//! Copying one snapshot into a new database.
//!
//! The copy is made row by row, so it has no gaps and is checked as it is read. Writers go on, and
//! the snapshot becomes old like any other.

use std::path::Path;

use yieldstore_runtime::{Access, Result, Runtime, test_hooks};

use crate::{Config, Handle, Transaction};

/// A commit of the copy has about this many bytes, which keeps its version records few.
const BATCH_BYTES: usize = 1 << 20;

impl Handle {
    /// Copies what is committed now into the empty folder at `path`, which `runtime` will serve.
    pub async fn backup(&self, runtime: Runtime, path: &Path) -> Result<()> {
        let (source, cache_size) = (self.begin(), test_hooks::scaled(8 << 20, 512 << 10));
        let config = Config {
            cache_size,
            far_memory: None,
            log_size: 4 * cache_size as u64,
            access: Access::Create,
        };
        let target = Handle::open_as(runtime, path, config, true).await?;
        let mut copied = copy(&source, &target).await;
        if copied.is_ok() {
            // The copy must hold nothing that a crash could take from the original.
            copied = source.commit(true).await.and(target.flush().await);
        }
        if copied.is_ok() {
            copied = target.engine().pool.files().finish_creation().await;
        }
        copied.and(target.close().await)
    }
}

async fn copy(source: &Transaction, target: &Handle) -> Result<()> {
    for (name, tree, types) in source.tables().await? {
        let copy = target.table(&name, &types, true).await?.expect("it is created").tree;
        let (mut rows, mut batch) = (source.cursor(tree, Vec::new(), None, false), target.begin());
        let mut bytes = 0;
        while let Some((key, version)) = rows.next_version().await? {
            let value = source.reader_of(version).await?;
            batch.copy_value(copy, &key, &value, None).await?;
            bytes += 32 + key.len() + value.size();
            if bytes > BATCH_BYTES {
                batch.commit(false).await?;
                (batch, bytes) = (target.begin(), 0);
            }
        }
        batch.commit(false).await?;
    }
    Ok(())
}
