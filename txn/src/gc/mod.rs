//! Garbage collection: removing the tombstones, replaced large values, undo pages and dropped
//! tables that no transaction can see any more.
//!
//! Two tasks do it. The *planner* watches the open transactions and decides how far the horizon may
//! rise. The *collector* carries out the latest plan. They are separate so that deferred commits are
//! flushed, and lagging snapshots noticed, even while the collector waits for the disk.

mod alarm;
mod archiving;
mod collector;
mod editor;
mod planning;
mod tables;
mod undo_logs;

use std::{sync::Arc, time::Duration};

use futures_util::future::join_all;
use parking_lot::Mutex;
use yieldstore_bufpool::{EditClass, PageId};
use yieldstore_index::{Contention, Tree};
use yieldstore_runtime::{JoinHandle, Result, Runtime};
use yieldstore_wal::LogId;

pub(crate) use self::tables::LiveRoots;
use self::{
    alarm::Alarm,
    collector::Collector,
    editor::Editor,
    planning::{PlanBoard, Planner, TICK},
    tables::Reclaimer,
};
use crate::mvcc::VersionStore;

/// The most pages of one undo log, or of one hidden table, that the collector frees in a round.
const PAGES_PER_ROUND: usize = 256;

/// Starts, steers and stops the planner and the collector.
pub(crate) struct GarbageCollector {
    runtime: Runtime,
    store: Arc<VersionStore>,
    /// It is told of each root before that is freed.
    contention: Arc<Contention>,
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
    pub writer_lag: Duration,
    pub long_writers: u64,
    pub archive_bytes: u64,
}

impl GarbageCollector {
    /// A collector that does nothing until it is started.
    pub(crate) fn new(
        runtime: Runtime,
        store: Arc<VersionStore>,
        contention: Arc<Contention>,
    ) -> Self {
        Self {
            runtime,
            store,
            contention,
            alarm: Arc::default(),
            board: Arc::default(),
            collector: Mutex::default(),
        }
    }

    pub(crate) fn start(&self) {
        let Self { runtime, store, alarm, board, contention, .. } = self;
        let poison = store.pool().poison();
        let planner = Planner::new(runtime.clone(), store.clone(), alarm.clone(), board.clone());
        runtime.spawn_vital(0, poison, planner.run());
        let collector =
            Collector::new(runtime.clone(), store.clone(), board.clone(), contention.clone());
        *self.collector.lock() = Some(runtime.spawn_vital(0, poison, collector.run()));
    }

    /// Waits for the collector to notice that the store is closing.
    pub(crate) async fn stop(&self) {
        self.alarm.ring();
        self.board.changed().notify();
        let collector = self.collector.lock().take();
        join_all(collector).await;
    }

    /// Call this after a writer has given back its slot. A *light* one has written few rows, and has its
    /// commit flushed by itself.
    #[inline]
    pub(crate) fn writer_finished(&self, is_light: bool) {
        self.alarm.writer_finished(is_light);
    }

    /// Call this after a snapshot has been closed.
    #[inline]
    pub(crate) fn reader_finished(&self) {
        self.alarm.reader_finished();
    }

    /// Frees `tree` once the transactions that are open now have ended. The catalog must list it as
    /// dropped, and no table's handle may lead to it any more.
    pub(crate) fn free_later(&self, tree: Tree) {
        self.board.add_dropped(tree, self.store.oracle().fence(self.store.pool().wal()));
        self.alarm.ring();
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
        let number = self.board.ask_for_round();
        let is_done = || self.board.is_carried_out(number) || self.store.is_closing();
        pool.poison().until(self.board.changed(), is_done).await
    }

    /// Whether any dropped table or old root has not been freed yet.
    pub(crate) fn has_dropped_tables(&self) -> bool {
        self.board.has_dropped()
    }

    pub(crate) fn stats(&self) -> GcStats {
        let (_, plan) = self.board.latest();
        let age = |since: Option<Duration>| {
            since.map_or(Duration::ZERO, |since| self.runtime.now().saturating_sub(since))
        };
        GcStats {
            snapshot_lag: age(plan.snapshot_lagging_since),
            old_snapshots: plan.old.count() as u64,
            writer_lag: age(plan.writer_lagging_since),
            long_writers: plan.long_writers as u64,
            archive_bytes: self.board.archive_bytes(),
        }
    }
}

/// Does every cleanup that the undo log at `head` asks for. No transaction may be open.
pub(crate) async fn clean_up_all(
    store: &VersionStore,
    log: LogId,
    head: PageId,
    live: &LiveRoots,
) -> Result<()> {
    undo_logs::clean_up_all(Editor::new(store, log, EditClass::Maintenance), head, live).await
}

/// Frees every hidden table. No transaction may be open, and every cleanup must have been done.
pub(crate) async fn free_hidden_tables(store: &VersionStore) -> Result<()> {
    Reclaimer::new(Editor::new(store, LogId(0), EditClass::Maintenance)).free_all().await
}
