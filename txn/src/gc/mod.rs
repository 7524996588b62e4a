//! Garbage collection: removing the tombstones, replaced large values, undo pages and dropped
//! tables that no transaction can see any more.
//!
//! Two tasks do it. The *planner* watches the open transactions and decides how far the horizon may
//! rise. The *collector* carries out the latest plan. They are separate so that deferred commits are
//! flushed, and lagging snapshots noticed, even while the collector waits for the disk.

mod alarm;
mod archiver;
mod cleanup;
mod collector;
mod editor;
mod plan;
mod planner;
mod reclaim;
mod retired;

use std::{sync::Arc, time::Duration};

use futures_util::future::join_all;
use parking_lot::Mutex;
use yieldstore_bufpool::{EditClass, PageId};
use yieldstore_runtime::{JoinHandle, Result, Runtime};
use yieldstore_wal::LogId;

use self::{
    alarm::Alarm,
    cleanup::Cleanup,
    collector::Collector,
    editor::Editor,
    plan::{Plan, PlanBoard},
    planner::{Planner, TICK},
    reclaim::Reclaimer,
};
use crate::mvcc::VersionStore;

/// The most pages of one undo log, or of one hidden table, that the collector frees in a round.
const PAGES_PER_ROUND: usize = 256;

/// Starts, steers and stops the planner and the collector.
pub(crate) struct GarbageCollector {
    runtime: Runtime,
    store: Arc<VersionStore>,
    alarm: Arc<Alarm>,
    board: Arc<PlanBoard>,
    collector: Mutex<Option<JoinHandle<()>>>,
}

/// What holds garbage back. The public `yieldstore::Stats` documents each field.
#[derive(Clone, Copy, Debug)]
#[expect(missing_docs)]
pub struct GcStats {
    pub snapshot_lag: Duration,
    pub old_snapshots: u64,
    pub archive_bytes: u64,
}

impl GarbageCollector {
    /// A collector that does nothing until it is started.
    pub(crate) fn new(runtime: Runtime, store: Arc<VersionStore>) -> Self {
        Self {
            runtime,
            store,
            alarm: Arc::default(),
            board: Arc::default(),
            collector: Mutex::default(),
        }
    }

    pub(crate) fn start(&self) {
        let Self { runtime, store, alarm, board, .. } = self;
        let poison = store.pool().poison();
        let planner = Planner::new(runtime.clone(), store.clone(), alarm.clone(), board.clone());
        runtime.spawn_vital(0, poison, planner.run());
        let collector = Collector::new(runtime.clone(), store.clone(), board.clone());
        *self.collector.lock() = Some(runtime.spawn_vital(0, poison, collector.run()));
    }

    /// Waits for the collector to notice that the store is closing.
    pub(crate) async fn stop(&self) {
        self.alarm.ring();
        self.board.changed().notify();
        let collector = self.collector.lock().take();
        join_all(collector).await;
    }

    /// Call this after a writer has given back its slot.
    #[inline]
    pub(crate) fn writer_finished(&self) {
        self.alarm.writer_finished();
    }

    /// Call this after a snapshot has been closed.
    #[inline]
    pub(crate) fn reader_finished(&self) {
        self.alarm.reader_finished();
    }

    /// Call this after the drop of a table has committed.
    pub(crate) fn table_dropped(&self) {
        self.board.note_drop();
    }

    /// Waits until the collector has done all that the open transactions now allow.
    pub(crate) async fn catch_up(&self) -> Result<()> {
        let pool = self.store.pool();
        pool.wal().make_durable(&pool.wal().latest()).await?;
        // A planning pass may be under way. The one after it begins after the commits are durable.
        let passes = self.board.passes() + 2;
        while self.board.passes() < passes {
            self.alarm.ring();
            self.runtime.sleep(TICK).await;
            self.store.ensure_open().and(pool.poison().check())?;
        }
        let number = self.board.latest().number;
        let is_done = || self.board.is_carried_out(number) || self.store.is_closing();
        pool.poison().until(self.board.changed(), is_done).await
    }

    pub(crate) fn stats(&self) -> GcStats {
        let plan = self.board.latest();
        let lag = plan.lagging_since.map(|since| self.runtime.now().saturating_sub(since));
        GcStats {
            snapshot_lag: lag.unwrap_or_default(),
            old_snapshots: plan.archives.len() as u64,
            archive_bytes: self.board.archive_bytes(),
        }
    }
}

/// Does every cleanup that the undo log at `head` asks for. No transaction may be open.
pub(crate) async fn clean_up_all(store: &VersionStore, log: LogId, head: PageId) -> Result<()> {
    let editor = Editor::new(store, log, EditClass::Maintenance);
    Cleanup::new(editor, &Plan::default()).pass_all(head).await
}

/// Frees every hidden table. No transaction may be open, and every cleanup must have been done.
pub(crate) async fn free_hidden_tables(store: &VersionStore) -> Result<()> {
    let editor = Editor::new(store, LogId(0), EditClass::Maintenance);
    while Reclaimer::new(editor, &Plan::default()).free_some(None).await? {}
    Ok(())
}
