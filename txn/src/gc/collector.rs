//! The collector, which carries out the planner's plans in rounds.
//!
//! A round has four steps:
//!
//! 1. Bring the archives of the old snapshots up to date from every undo log.
//! 2. Raise the horizon (*collect behind the horizon*).
//! 3. Pass the records behind it, on all workers at once, and free their pages.
//! 4. Free a share of a hidden table that nobody needs.

use std::sync::Arc;

use futures_util::future::join_all;
use yieldstore_bufpool::EditClass;
use yieldstore_runtime::{ErrorKind, Result, Runtime};
use yieldstore_wal::LogId;

use super::{
    PAGES_PER_ROUND,
    archiver::Archiver,
    cleanup::Cleanup,
    editor::Editor,
    plan::{Plan, PlanBoard},
    reclaim::{DroppedTables, Reclaimer},
};
use crate::{
    mvcc::{Snapshot, VersionStore},
    undo::{Directory, UndoReader},
};

pub(super) struct Collector {
    runtime: Runtime,
    store: Arc<VersionStore>,
    board: Arc<PlanBoard>,
    logs: Vec<LogCollector>,
    /// The snapshots whose archives are complete up to each log's `archived_to`.
    archived_for: Vec<Snapshot>,
    dropped: DroppedTables,
    /// The [`Plan::drops`] that `dropped` knows of.
    drops: u64,
    has_hidden_tables: bool,
}

/// How far the collector has come in one undo log.
struct LogCollector {
    store: Arc<VersionStore>,
    board: Arc<PlanBoard>,
    log: LogId,
    reader: UndoReader,
    /// The first record that the archives have not seen, if that is beyond `reader`.
    archived_to: Option<UndoReader>,
    is_behind: bool,
}

impl Collector {
    pub(super) fn new(runtime: Runtime, store: Arc<VersionStore>, board: Arc<PlanBoard>) -> Self {
        Self {
            runtime,
            store,
            board,
            logs: Vec::new(),
            archived_for: Vec::new(),
            dropped: DroppedTables::default(),
            drops: 0,
            has_hidden_tables: false,
        }
    }

    /// Collects until the store closes.
    pub(super) async fn run(mut self) -> Result<()> {
        let ended = self.follow_plans().await;
        self.store.undo().backpressure().stop_counting();
        // Closing refuses the collector's edits, and then does the rest of its work itself.
        ended.or_else(|error| if error.kind() == ErrorKind::Closed { Ok(()) } else { Err(error) })
    }

    async fn follow_plans(&mut self) -> Result<()> {
        let mut done = 0;
        loop {
            let is_due = || self.board.latest_number() > done || self.store.is_closing();
            self.board.changed().until(is_due).await;
            self.store.ensure_open()?;
            let plan = Arc::new(self.board.latest());
            if !self.round(&plan).await? {
                done = plan.number;
                self.board.note_carried_out(&plan);
            }
        }
    }

    /// Says whether the plan has work left.
    async fn round(&mut self, plan: &Arc<Plan>) -> Result<bool> {
        self.store.undo().backpressure().start_counting();
        self.find_new_logs().await?;
        if plan.horizon > self.store.oracle().horizon() {
            self.update_archives(plan).await?;
            self.store.oracle().raise_horizon(plan.horizon);
        }
        self.on_each_log(|log| log.collect(plan.clone())).await?;
        let is_behind = self.logs.iter().any(|log| log.is_behind);
        let is_reclaiming = self.reclaim(plan).await?;
        // Writers are released only now, since no undo log is collected while a table is freed.
        if !is_behind {
            self.store.undo().backpressure().stop_counting();
        }
        Ok(is_behind || is_reclaiming)
    }

    /// An undo log gets its first page at its first write.
    async fn find_new_logs(&mut self) -> Result<()> {
        let pool = self.store.pool();
        if self.logs.len() == pool.wal().logs() {
            return Ok(());
        }
        for (number, head) in pool.run(|| Directory::read(pool)).await?.heads {
            let log = LogId(number as u8);
            if self.logs.iter().all(|known| known.log != log) {
                self.logs.push(LogCollector {
                    store: self.store.clone(),
                    board: self.board.clone(),
                    log,
                    reader: UndoReader::new(head),
                    archived_to: None,
                    is_behind: false,
                });
            }
        }
        Ok(())
    }

    async fn update_archives(&mut self, plan: &Arc<Plan>) -> Result<()> {
        let snapshots: Vec<_> = plan.archives.iter().map(|archive| archive.snapshot).collect();
        // A new archive has to see every record that is left.
        if snapshots.is_empty() || snapshots.iter().any(|it| !self.archived_for.contains(it)) {
            self.logs.iter_mut().for_each(|log| log.archived_to = None);
        }
        if !snapshots.is_empty() {
            self.on_each_log(|log| log.archive(plan.clone())).await?;
            self.has_hidden_tables = true;
        }
        self.archived_for = snapshots;
        Ok(())
    }

    /// Says whether it found a hidden table to work on.
    async fn reclaim(&mut self, plan: &Plan) -> Result<bool> {
        if !self.has_hidden_tables && self.drops == plan.drops {
            return Ok(false);
        }
        self.drops = plan.drops;
        let editor = Editor::new(&self.store, LogId(0), EditClass::New);
        let has_worked = Reclaimer::new(editor, plan).free_some(Some(&mut self.dropped)).await?;
        self.has_hidden_tables =
            has_worked || self.dropped.has_pages_to_free() || !plan.archives.is_empty();
        if !has_worked {
            self.board.note_archives_freed(plan);
        }
        Ok(has_worked)
    }

    /// Runs `step` for all undo logs at once, each on its own worker.
    async fn on_each_log<F>(&mut self, step: impl Fn(LogCollector) -> F) -> Result<()>
    where
        F: Future<Output = Result<LogCollector>> + Send + 'static,
    {
        let start = |log: LogCollector| self.runtime.spawn_on(log.log.index(), step(log));
        let tasks: Vec<_> = self.logs.drain(..).map(start).collect();
        self.logs =
            join_all(tasks).await.into_iter().map(Result::flatten).collect::<Result<_>>()?;
        Ok(())
    }
}

impl LogCollector {
    async fn archive(mut self, plan: Arc<Plan>) -> Result<Self> {
        let editor = Editor::new(&self.store, self.log, EditClass::New);
        let reader = self.archived_to.get_or_insert_with(|| self.reader.clone());
        Archiver::new(editor, &self.board).catch_up(reader, &plan.archives).await?;
        Ok(self)
    }

    async fn collect(mut self, plan: Arc<Plan>) -> Result<Self> {
        let pool = self.store.pool();
        let horizon = self.store.oracle().horizon();
        let editor = Editor::new(&self.store, self.log, EditClass::New);
        let pages = Cleanup::new(editor, &plan).pass(&mut self.reader, horizon).await?;
        if !pages.is_empty() {
            let head = self.reader.page();
            pool.run(|| self.store.undo().free_head(pool, self.log, &pages, head, horizon)).await?;
        }
        self.archived_to.take_if(|reader| pages.contains(&reader.page()));
        self.is_behind = pages.len() == PAGES_PER_ROUND;
        Ok(self)
    }
}
