//! Waiting for the database on a plain thread.

/// Runs a future on the calling thread, and returns its output.
///
/// Any executor can run yieldstore's futures. This one suits a program without an async runtime: a thread
/// that waits here for a commit writes the log itself, and does not wake a worker for that. A lone client
/// then commits faster and with less CPU time. The future is not polled during that one write, so a
/// timeout inside it waits for the disk.
///
/// Like every blocking call, it must not be made from an async task.
///
/// ```
/// # let folder = tempfile::tempdir().unwrap();
/// use yieldstore::{Database, block_on};
///
/// let db = block_on(Database::open(folder.path()))?;
/// let notes = block_on(db.table("notes"))?;
/// block_on(async {
///     let mut tx = db.begin();
///     tx.put(&notes, "today", "water the plants").await?;
///     tx.commit().await
/// })?;
/// # block_on(db.close())?;
/// # Ok::<_, yieldstore::Error>(())
/// ```
pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    yieldstore_runtime::block_on(future)
}
