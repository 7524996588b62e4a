//! The collector, which carries out the planner's plans in rounds.
//!
//! A round has four steps, each of which does a bounded share of its work except the first:
//!
//! 1. If the undo logs are collected up to the cutoff in force, archive what the plan's cutoff takes
//!    from the old snapshots, and put that one in force (*collect behind the horizon*).
//! 2. Collect the undo logs, on all workers at once.
//! 3. Prune the archive, or give it up if no snapshot is old.
//! 4. Free the hidden tables that nobody needs.

use std::{collections::VecDeque, sync::Arc};

use futures_util::future::join_all;
use yieldstore_bufpool::EditClass;
use yieldstore_index::Contention;
use yieldstore_runtime::{ErrorKind, Result, Runtime};
use yieldstore_wal::LogId;

use super::{
    archiving::{ArchiveWriter, Archiver, Pruner},
    editor::Editor,
    planning::{Plan, PlanBoard},
    tables::{DroppedTrees, Reclaimer},
    undo_logs::LogCollector,
};
use crate::{
    catalog::HiddenTable,
    mvcc::{Cutoff, VersionStore},
    undo::Directory,
};

/// The most hidden tables that one round frees. Most are small.
const TABLES_PER_ROUND: usize = 64;

pub(super) struct Collector {
    runtime: Runtime,
    store: Arc<VersionStore>,
    board: Arc<PlanBoard>,
    contention: Arc<Contention>,
    cutoff: Cutoff,
    logs: Vec<LogCollector>,
    /// Whether any undo log has more that the cutoff passes.
    is_behind: bool,
    archive: Arc<ArchiveWriter>,
    pruner: Pruner,
    dropped: DroppedTrees,
    /// The hidden tables that are being freed, in order.
    unused: VecDeque<HiddenTable>,
    /// How much of the archive's reported size goes with those.
    unused_archive_bytes: u64,
    may_have_retired_values: bool,
}

impl Collector {
    pub(super) fn new(
        runtime: Runtime,
        store: Arc<VersionStore>,
        board: Arc<PlanBoard>,
        contention: Arc<Contention>,
    ) -> Self {
        Self {
            cutoff: Cutoff::at(store.oracle().horizon()),
            archive: Arc::new(ArchiveWriter::new(board.clone(), store.oracle().clock())),
            runtime,
            store,
            board,
            contention,
            logs: Vec::new(),
            is_behind: false,
            pruner: Pruner::default(),
            dropped: DroppedTrees::default(),
            unused: VecDeque::new(),
            unused_archive_bytes: 0,
            may_have_retired_values: false,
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
            self.board
                .changed()
                .until(|| self.board.latest().0 > done || self.store.is_closing())
                .await;
            self.store.ensure_open()?;
            let (number, plan) = self.board.latest();
            if !self.round(&plan).await? {
                done = number;
                self.board.note_carried_out(number);
            }
        }
    }

    /// Says whether the plan has work left.
    async fn round(&mut self, plan: &Arc<Plan>) -> Result<bool> {
        self.store.undo().backpressure().start_counting();
        self.find_new_logs().await?;
        let mut is_archive_full = false;
        if !self.is_behind && plan.cutoff.horizon() > self.cutoff.horizon() {
            is_archive_full = !self.raise_cutoff(plan).await?;
        }
        self.is_behind = self.collect_logs(plan).await?;
        let can_rise = !is_archive_full && plan.cutoff.horizon() > self.cutoff.horizon();
        let has_garbage = self.is_behind || can_rise;
        let is_pruning = self.tend_archive(plan).await?;
        let is_freeing = self.free_tables(plan).await?;
        // Writers are released only now, since no undo log is collected while a table is freed.
        if !has_garbage {
            self.store.undo().backpressure().stop_counting();
        }
        Ok(has_garbage || is_pruning || is_freeing)
    }

    /// An undo log gets its first page at its first write.
    async fn find_new_logs(&mut self) -> Result<()> {
        let pool = self.store.pool();
        let is_new = |log: LogId| self.logs.iter().all(|known| known.log() != log);
        if self.store.undo().started() > self.logs.len() {
            let heads = pool.run(|| Directory::read(pool)).await?.heads.into_iter();
            let new = heads.map(|(number, head)| LogCollector::new(LogId(number as u8), head));
            let new: Vec<_> = new.filter(|it| is_new(it.log())).collect();
            self.logs.extend(new);
        }
        Ok(())
    }

    /// Says whether it could. If the volume has no room for what the old snapshots need, the cutoff stays
    /// where it is until a later plan.
    async fn raise_cutoff(&mut self, plan: &Arc<Plan>) -> Result<bool> {
        if !plan.old.is_empty() {
            let archive = |log: LogCollector| {
                let store = self.store.clone();
                let archive = self.archive.clone();
                let plan = plan.clone();
                let since = self.cutoff.clone();
                async move {
                    let editor = Editor::new(&store, log.log(), EditClass::New);
                    let mut archiver = Archiver::new(editor, &archive, &plan, &since);
                    if let Err(error) = log.archive(&mut archiver, &plan.cutoff).await {
                        if error.kind() == ErrorKind::DiskFull {
                            return store.pool().poison().check().map(|()| (log, true));
                        }
                        editor.forgive(error.clone())?;
                        store.archive().note_gap(None, error);
                    }
                    Ok((log, false))
                }
            };
            let is_full = on_each_log(&self.runtime, &mut self.logs, archive).await?;
            self.archive.set_interrupted(is_full);
            if is_full {
                return Ok(false);
            }
        }
        self.cutoff = plan.cutoff.clone();
        self.store.oracle().raise_cutoff(self.cutoff.clone());
        Ok(true)
    }

    /// Says whether any undo log has more to collect.
    async fn collect_logs(&mut self, plan: &Arc<Plan>) -> Result<bool> {
        self.may_have_retired_values |= !plan.old.is_empty();
        let collect = |mut log: LogCollector| {
            let store = self.store.clone();
            let plan = plan.clone();
            let cutoff = self.cutoff.clone();
            async move {
                let editor = Editor::new(&store, log.log(), EditClass::New);
                let has_more = log.collect(editor, &plan, &cutoff).await?;
                Ok((log, has_more))
            }
        };
        on_each_log(&self.runtime, &mut self.logs, collect).await
    }

    /// Says whether a pruning pass is under way.
    async fn tend_archive(&mut self, plan: &Plan) -> Result<bool> {
        if plan.old.is_empty() {
            self.store.archive().clear();
            self.pruner = Pruner::new(plan);
            if !self.archive.is_empty() {
                self.unused.extend(self.archive.take_all());
            }
            self.unused_archive_bytes = self.board.archive_bytes();
            return Ok(false);
        }
        let editor = Editor::new(&self.store, LogId(0), EditClass::New);
        let bytes = self.board.archive_bytes().saturating_sub(self.unused_archive_bytes);
        self.pruner.prune_some(editor, &self.archive, plan, bytes).await
    }

    /// Says whether more can be freed now.
    async fn free_tables(&mut self, plan: &Plan) -> Result<bool> {
        self.queue_dropped_trees(plan).await?;
        let reclaimer = Reclaimer::new(Editor::new(&self.store, LogId(0), EditClass::New));
        for _ in 0..TABLES_PER_ROUND {
            let Some(&table) = self.unused.front() else { break };
            let is_dropped = matches!(table, HiddenTable::Dropped(_));
            self.may_have_retired_values |= is_dropped;
            if !reclaimer.free_some(table).await? {
                break;
            }
            self.unused.pop_front();
            if is_dropped {
                self.board.note_dropped_freed();
            }
        }
        if self.unused.is_empty() {
            self.board.add_archive_bytes(-(std::mem::take(&mut self.unused_archive_bytes) as i64));
        }
        let has_retired_values =
            self.may_have_retired_values && reclaimer.free_retired(plan).await?;
        self.may_have_retired_values = has_retired_values || !plan.old.is_empty();
        Ok(has_retired_values || !self.unused.is_empty())
    }

    /// Moves the dropped trees that nothing can reach any more to `unused`.
    async fn queue_dropped_trees(&mut self, plan: &Plan) -> Result<()> {
        self.dropped.extend(self.board.take_dropped());
        if self.is_behind || self.logs.iter().any(LogCollector::is_stuck) {
            return Ok(());
        }
        let trees = self.dropped.advance(self.store.oracle(), plan, self.cutoff.horizon());
        if !trees.is_empty() {
            // Recovery could not repeat a rollback or a cleanup in a tree whose root is gone.
            let wal = self.store.pool().wal();
            wal.make_durable(&wal.latest()).await?;
        }
        for tree in trees {
            self.contention.forget(tree);
            if let Some(table) = self.store.catalog().remove_root(tree) {
                self.store.archive().remove(table);
                self.unused.extend(self.archive.take(table));
            }
            self.unused.push_back(HiddenTable::Dropped(tree));
        }
        Ok(())
    }
}

/// Runs `step` for all undo logs at once, each on its own worker, and says whether any has more to do.
async fn on_each_log<F>(
    runtime: &Runtime,
    logs: &mut Vec<LogCollector>,
    step: impl Fn(LogCollector) -> F,
) -> Result<bool>
where
    F: Future<Output = Result<(LogCollector, bool)>> + Send + 'static,
{
    let tasks: Vec<_> =
        logs.drain(..).map(|log| runtime.spawn_on(log.log().index(), step(log))).collect();
    let mut any_has_more = false;
    for outcome in join_all(tasks).await {
        let (log, has_more) = outcome.flatten()?;
        logs.push(log);
        any_has_more |= has_more;
    }
    Ok(any_has_more)
}
