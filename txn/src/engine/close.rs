//! Closing a database.

use std::{
    sync::{Arc, OnceLock},
    time::Duration,
};

use parking_lot::Mutex;
use yieldstore_bufpool::EditClass;
use yieldstore_runtime::{Error, Result, Signal, Waited, block_on_within};

use super::{Engine, recovery};
use crate::undo::FIXED_PAGES;

/// The longest that dropping the last handle blocks its thread.
const DROP_PATIENCE: Duration = Duration::from_secs(5);

/// How the close has ended, for everybody who waits for it.
#[derive(Default)]
pub(super) struct Shutdown {
    outcome: OnceLock<Result<()>>,
    finished: Signal,
    /// What is left to do before the folder is released.
    cleanups: Mutex<Vec<Box<dyn FnOnce() + Send>>>,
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

    /// Has the close call `cleanup`, which may block, once everything is written.
    pub(crate) fn at_close(&self, cleanup: Box<dyn FnOnce() + Send>) {
        self.shutdown.cleanups.lock().push(cleanup);
    }

    /// Closes the database because its last handle is gone.
    ///
    /// The process may be about to exit, which would lose deferred commits and leave the database in
    /// need of recovery. So the caller's thread waits, unless it is one that the close itself needs.
    pub(super) fn close_on_drop(self: &Arc<Self>) {
        if !self.process.is_current() {
            return;
        }
        self.begin_close();
        let closed = async { drop(self.shutdown.outcome().await) };
        if block_on_within(DROP_PATIENCE, closed) == Waited::TimedOut {
            let path = self.folder.path().display();
            tracing::warn!(
                "{path} is still closing in the background; await Database::close to be sure that it has finished"
            );
        }
    }

    /// Starts closing, unless that has begun. It never blocks.
    fn begin_close(self: &Arc<Self>) {
        if !self.store.begin_closing() {
            return;
        }
        self.folder.announce_release();
        let engine = self.clone();
        self.runtime.spawn(async move {
            // A task of its own turns a panic into an error, after which the rest is still released.
            let outcome = engine.runtime.spawn(engine.clone().write_out()).await.flatten();
            engine.watches.end(None, Error::closed());
            let cleanups = std::mem::take(&mut *engine.shutdown.cleanups.lock());
            for cleanup in cleanups {
                let _ = engine.runtime.unblock(cleanup).await;
            }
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
        // The commits go to disk first, in case the process does not wait for the rest.
        pool.wal().latest().iter().for_each(|gsn| pool.wal().demand(gsn));
        self.gc.stop().await;
        // A compaction's merges are still accepted, and must not run inside a table that is being freed.
        let _no_compaction = self.lock_for_compaction().await;
        pool.poison().check()?;
        let emptied = recovery::empty_undo_logs(&self.runtime, &self.store).await?;
        pool.files().set_clock_at_close(emptied.clock.0);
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
