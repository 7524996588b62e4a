//! Closing a database.

use std::sync::{Arc, OnceLock};

use yieldstore_bufpool::EditClass;
use yieldstore_runtime::{Result, Signal};

use super::{Engine, recovery};
use crate::undo::FIXED_PAGES;

/// How the close has ended, for everybody who waits for it.
#[derive(Default)]
pub(super) struct Shutdown {
    outcome: OnceLock<Result<()>>,
    finished: Signal,
}

impl Shutdown {
    fn finish(&self, outcome: Result<()>) {
        let _ = self.outcome.set(outcome);
        self.finished.notify();
    }

    async fn outcome(&self) -> Result<()> {
        self.finished.until_some(|| self.outcome.get().cloned()).await
    }
}

impl Engine {
    /// Rolls back the open transactions, writes everything out and releases the folder and the threads.
    pub(crate) async fn close(self: &Arc<Self>) -> Result<()> {
        self.runtime.outlive_current_task();
        self.begin_close();
        let outcome = self.shutdown.outcome().await;
        self.runtime.stopped().await;
        outcome
    }

    /// Starts closing, unless that has begun. It never blocks.
    pub(super) fn begin_close(self: &Arc<Self>) {
        if !self.store.begin_closing() {
            return;
        }
        self.folder.announce_release();
        let engine = self.clone();
        self.runtime.spawn(async move {
            // A task of its own turns a panic into an error, after which the rest is still released.
            let outcome = engine.runtime.spawn(engine.clone().write_out()).await.flatten();
            engine.pool().shut_down().await;
            engine.shutdown.finish(outcome);
            engine.runtime.stop();
        });
    }

    async fn write_out(self: Arc<Self>) -> Result<()> {
        if self.is_read_only() {
            return Ok(());
        }
        let pool = self.pool();
        pool.refuse(EditClass::Commit);
        self.gc.stop().await;
        // A compaction's merges are still accepted, and must not run inside a table that is being freed.
        let _no_compaction = self.lock_for_compaction().await;
        pool.poison().check()?;
        recovery::empty_undo_logs(&self.runtime, &self.store).await?;
        pool.checkpoint_at_rest(FIXED_PAGES, true).await?;
        if pool.files().is_backup() {
            return Ok(());
        }
        if let Err(error) = pool.remember_hot_pages().await {
            tracing::warn!("the next open will start with a cold cache: {error}");
        }
        Ok(())
    }
}
