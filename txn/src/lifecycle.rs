//! Opening, recovering and closing a database.

use std::{
    collections::BTreeMap,
    path::Path,
    sync::{Arc, atomic::Ordering::SeqCst},
};

use futures_util::future::join_all;
use yieldstore_bufpool::{EditClass, Files, Pool, Settings};
use yieldstore_runtime::test_hooks::{self, Rare};
use yieldstore_runtime::{Access, Folder, Result, Runtime};
use yieldstore_wal::LogId;

use crate::{
    Config, Handle, catalog,
    collect::Janitor,
    engine::Engine,
    header::{Address, Timestamp},
    record::{Event, UNDONE},
    rollback,
    stream::{Directory, FIXED_PAGES, Reader},
    survey::Plan,
};

impl Handle {
    /// Opens, creates or recovers the database at `path`. It takes over `runtime` and stops it in the end.
    pub async fn open(runtime: Runtime, path: &Path, config: Config) -> Result<Self> {
        Self::open_as(runtime, path, config, false).await
    }

    /// With `for_backup`, the database is new, and counts as complete only once the caller says so.
    pub(crate) async fn open_as(
        runtime: Runtime,
        path: &Path,
        config: Config,
        for_backup: bool,
    ) -> Result<Self> {
        let opened = Self::lock_and_recover(&runtime, path, config, for_backup).await;
        if opened.is_err() {
            runtime.stop();
            runtime.stopped().await;
        }
        opened
    }

    async fn lock_and_recover(
        runtime: &Runtime,
        path: &Path,
        config: Config,
        for_backup: bool,
    ) -> Result<Self> {
        let stop = OnDrop(Some(|| runtime.stop()));
        let folder = Arc::new(Folder::lock(runtime, path, config.access).await?);
        stop.disarm();
        // From here a task owns the work. If nobody is left to take its handle, that closes it.
        let announce = OnDrop(Some(|| folder.announce_release()));
        let (runtime_for_task, folder_for_task) = (runtime.clone(), folder.clone());
        let task = runtime.spawn(async move {
            let (runtime, folder) = (runtime_for_task, folder_for_task);
            let recovered = runtime
                .spawn(recover(runtime.clone(), folder.clone(), config, for_backup))
                .await
                .flatten();
            if recovered.is_err() {
                folder.release().await;
                runtime.stop();
            }
            recovered
        });
        let opened = task.await.flatten();
        announce.disarm();
        opened
    }

    /// Rolls back the open transactions, writes everything out and releases the folder and the threads.
    pub async fn close(&self) -> Result<()> {
        let engine = self.engine();
        engine.runtime.outlive_current_task();
        engine.begin_close();
        let outcome = engine.closed.until_some(|| engine.outcome.get().cloned()).await;
        engine.runtime.stopped().await;
        outcome
    }
}

/// Runs a cleanup if a future is dropped before it gets further.
struct OnDrop<F: FnOnce()>(Option<F>);

impl<F: FnOnce()> OnDrop<F> {
    fn disarm(mut self) {
        self.0 = None;
    }
}

impl<F: FnOnce()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        if let Some(cleanup) = self.0.take() {
            cleanup();
        }
    }
}

/// Recovery's order of steps: repair and redo the pages, undo the unfinished transactions, and do the
/// chores of the finished ones. A crash in any of them leaves work that the next open can repeat.
async fn recover(
    runtime: Runtime,
    folder: Arc<Folder>,
    config: Config,
    for_backup: bool,
) -> Result<Handle> {
    let store = Files::open(&runtime, folder.clone(), for_backup).await?;
    let settings = Settings {
        cache_size: config.cache_size,
        far_memory: config.far_memory,
        log_size: config.log_size,
        redo: yieldstore_index::redo,
        favours: yieldstore_index::is_inner,
    };
    let pool = Pool::start(&runtime, store, settings).await?;
    if config.access == Access::Read {
        pool.begin_reading().await?;
        let clock = pool.run(|| Directory::read(&pool)).await?.clock;
        pool.warm_up();
        return Ok(Handle::new(Arc::new(Engine::new(runtime, folder, pool, clock))));
    }
    let (began, redone) = (runtime.now(), pool.recover().await?);
    if pool.files().is_new() {
        pool.run(|| pool.format_allocator(LogId(0))).await?;
        pool.run(|| catalog::create(&pool)).await?;
        pool.run(|| Directory::reset(&pool, Timestamp(0))).await?;
        pool.checkpoint_at_rest(FIXED_PAGES, false).await?;
        if !for_backup {
            pool.files().finish_creation().await?;
        }
    }
    let Directory { mut clock, heads } = pool.run(|| Directory::read(&pool)).await?;
    if !heads.is_empty() {
        tracing::info!(path = %folder.path().display(), "undoing unfinished transactions");
        let undone;
        (clock, undone) =
            Arc::new(Engine::new(runtime.clone(), folder.clone(), pool.clone(), clock))
                .empty_streams()
                .await?;
        pool.checkpoint_at_rest(FIXED_PAGES, false).await?;
        if undone > 0 {
            test_hooks::reached(Rare::UndoInRecovery);
        }
        tracing::info!(
            path = %folder.path().display(),
            records = redone.records,
            torn_pages = redone.torn_pages,
            discarded_log_tails = redone.discarded_tails,
            rolled_back = undone, time = ?runtime.now() - began,
            "recovered"
        );
    }
    let engine = Arc::new(Engine::new(runtime, folder, pool, clock));
    engine.start_collecting();
    engine.pool.warm_up();
    Ok(Handle::new(engine))
}

impl Engine {
    /// Undoes the transactions without a commit record (rule 6), does all chores, and forgets the
    /// streams. Returns the highest stamp there has been, and how many transactions it undid.
    async fn empty_streams(self: &Arc<Self>) -> Result<(Timestamp, usize)> {
        let (pool, wal) = (&*self.pool, self.pool.wal());
        wal.make_durable(&wal.latest()).await?;
        self.oracle.raise_horizon(Timestamp::MAX);
        let Directory { mut clock, heads } = pool.run(|| Directory::read(pool)).await?;
        let log_of = |stream: usize| LogId((stream % wal.logs()) as u8);

        let mut undone = 0;
        let undo = heads.iter().map(|&(stream, head)| {
            let (engine, log) = (self.clone(), log_of(stream));
            self.runtime.spawn_on(stream, async move { engine.undo_unfinished(log, head).await })
        });
        for outcome in join_all(undo).await {
            let (highest, count) = outcome??;
            (clock, undone) = (clock.max(highest), undone + count);
        }
        let collect = heads.iter().map(|&(stream, head)| {
            let (engine, log) = (self.clone(), log_of(stream));
            self.runtime.spawn_on(stream, async move {
                Janitor { engine: &engine, log, class: EditClass::Maintenance }
                    .collect_all(head)
                    .await
            })
        });
        join_all(collect).await.into_iter().try_for_each(Result::flatten)?;
        let janitor = Janitor { engine: self, log: LogId(0), class: EditClass::Maintenance };
        while janitor.drop_unused_tables(&Plan::default(), None).await? {}

        wal.make_durable(&wal.latest()).await?;
        pool.run(|| Directory::reset(pool, clock)).await?;
        Ok((clock, undone))
    }

    async fn undo_unfinished(
        &self,
        log: LogId,
        head: yieldstore_bufpool::PageId,
    ) -> Result<(Timestamp, usize)> {
        let (mut highest, mut unfinished) = (Timestamp(0), BTreeMap::new());
        let reader = Reader::new(head);
        reader
            .visit_all(&self.pool, |address, record| {
                highest = highest.max(record.stamp);
                match record.event {
                    Event::Commit => drop(unfinished.remove(&record.stamp)),
                    _ if record.progress == UNDONE => {}
                    _ => drop(unfinished.insert(record.stamp, address)),
                }
            })
            .await?;
        for (&stamp, last) in &mut unfinished {
            rollback::undo(self, log, stamp, last, Address::NONE).await?;
        }
        Ok((highest, unfinished.len()))
    }

    /// Starts closing, unless that has begun. It never blocks.
    pub(crate) fn begin_close(self: &Arc<Self>) {
        if self.closing.swap(true, SeqCst) {
            return;
        }
        self.folder.announce_release();
        let engine = self.clone();
        self.runtime.spawn(async move {
            let outcome = engine.runtime.spawn(engine.clone().write_out()).await.flatten();
            engine.pool.shut_down().await;
            let _ = engine.outcome.set(outcome);
            engine.closed.notify();
            engine.runtime.stop();
        });
    }

    async fn write_out(self: Arc<Self>) -> Result<()> {
        if self.is_read_only() {
            return Ok(());
        }
        self.pool.refuse(EditClass::Commit);
        self.stop_collecting().await;
        // Its merges are still accepted, and must not meet the clearing of a dropped table.
        let _no_compaction = self.compacting.lock().await;
        self.pool.poison().check()?;
        self.empty_streams().await?;
        self.pool.checkpoint_at_rest(FIXED_PAGES, true).await?;
        if self.pool.files().is_backup() {
            return Ok(());
        }
        if let Err(error) = self.pool.remember_hot_pages().await {
            tracing::warn!("the next open will start with a cold cache: {error}");
        }
        Ok(())
    }
}
