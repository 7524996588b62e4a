//! Giving back the room that garbage and the undo logs hold.

use std::sync::Arc;

use yieldstore_bufpool::Space;
use yieldstore_runtime::Result;
use yieldstore_wal::LogId;

use super::Engine;

/// Less than this many unused bytes in the versions file are not worth a checkpoint.
const NEGLIGIBLE_BYTES: u64 = 64 << 10;

impl Engine {
    /// Has the pool wait for garbage collection before it refuses a write for lack of room.
    pub(super) fn collect_before_refusing_writes(self: &Arc<Self>) {
        // The engine owns the pool, so the pool must not keep the engine alive.
        let weak = Arc::downgrade(self);
        self.pool().set_garbage_collector(move |space| {
            let engine = weak.upgrade();
            // If the database closes or fails meanwhile, the write finds that out when it tries again.
            Box::pin(async move {
                let Some(engine) = engine else { return };
                match space {
                    Space::Data => drop(engine.give_back_room().await),
                    Space::Versions => drop(engine.gc.catch_up().await),
                }
            })
        });
    }

    /// Collects garbage, and trims the versions file if most of it is unused then.
    pub(crate) async fn give_back_room(self: &Arc<Self>) -> Result<()> {
        self.gc.catch_up().await?;
        if self.pool().files().versions_len() < 2 * self.store.undo().size() + NEGLIGIBLE_BYTES {
            return Ok(());
        }
        // A task of its own does this, since writers may have to wait for it.
        let engine = self.clone();
        let trim = async move {
            // A compaction that holds the lock trims the file itself, and a close empties it.
            let Some(_turn) = engine.compacting.try_lock() else { return Ok(()) };
            engine.ensure_open()?;
            engine.trim_versions().await
        };
        self.runtime.spawn(trim).await.flatten()
    }

    /// Cuts the versions file after the undo records that are still needed. The caller holds the lock
    /// for compaction, and polls this to its end.
    pub(crate) async fn trim_versions(&self) -> Result<()> {
        let pool = self.pool();
        let undo = self.store.undo();
        // The collector never frees the tail of an undo log, which may be the last page of the file.
        for log in (0..pool.wal().logs()).map(|log| LogId(log as u8)) {
            pool.run(|| undo.lower_tail(pool, log)).await?;
        }
        self.gc.catch_up().await?;
        pool.shrink_versions(|| undo.end()).await
    }
}
