//! Copying one snapshot into a new database.
//!
//! The copy is made row by row through a bulk load, so it has no gaps and is checked as it is read. Writers go on, and
//! the snapshot becomes old like any other.

use std::path::Path;

use yieldstore_runtime::{Access, Result, Runtime, test_hooks};

use crate::{
    engine::{self, Config, Purpose, Sessions},
    row::{Content, malformed_row},
    schema::{self, Schema, TableInfo},
    transaction::Transaction,
};

/// A longer value is copied in pieces of this length.
const PIECE_LEN: usize = 1 << 20;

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
    let mut piece = Vec::new();
    for TableInfo { name, table, types, is_compressed } in schema::list_tables(source).await? {
        let created = Schema::new(target).describe_table(&name, None, &types).await?;
        Schema::new(target).set_compression(&name, is_compressed).await?;
        let copy = created.and_then(|table| table.get()).expect("it has just been created");
        let mut rows = source.cursor(table, Vec::new(), None, false);
        let mut filling = Transaction::begin(target.local());
        let mut loader = filling.bulk_load(copy).await?;
        while let Some((key, version)) = rows.next_version().await? {
            if !loader.accepts(&key) {
                return Err(malformed_row(source.view().pool(), table.tree().0));
            }
            if version.header.content == Content::Inline {
                loader.push(&key, &version.body).await?;
                continue;
            }
            let value = source.reader_of(version).await?;
            piece.resize(value.size().min(PIECE_LEN), 0);
            if value.size() <= PIECE_LEN {
                value.read_at(0, &mut piece).await?;
                loader.push(&key, &piece).await?;
                continue;
            }
            let mut writer = loader.create_value(&key)?;
            for offset in (0..value.size()).step_by(PIECE_LEN) {
                let len = value.read_at(offset, &mut piece).await?;
                writer.write(&piece[..len]).await?;
            }
            writer.finish().await?;
        }
        loader.finish().await?;
        filling.commit(false).await?;
    }
    Ok(())
}
