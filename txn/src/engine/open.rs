//! Opening and creating a database.

use std::{path::Path, sync::Arc};

use tracing::Instrument;
use yieldstore_bufpool::{Files, Pool, Settings};
use yieldstore_runtime::{
    Access, Folder, Result, Runtime,
    test_hooks::{self, Rare},
};
use yieldstore_wal::LogId;

use super::{Engine, Sessions, recovery, salvage, watchdog};
use crate::{
    catalog,
    mvcc::VersionStore,
    row::Timestamp,
    undo::{Directory, FIXED_PAGES},
};

/// How to open a database.
#[derive(Clone, Copy, Debug)]
pub struct Config {
    /// The bytes of the buffer pool.
    pub cache_size: usize,
    /// A second tier of it.
    pub far_memory: Option<yieldstore_bufpool::FarMemory>,
    /// The most log that recovery should have to replay.
    pub log_size: u64,
    /// What the open may do to the folder.
    pub access: Access,
}

/// What the database is opened for.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(crate) enum Purpose {
    Use,
    /// The database is new, and counts as complete only once the caller has finished its creation.
    Backup,
}

/// Opens, creates or recovers the database at `path`. It takes over `runtime`, and stops it in the end.
pub(crate) async fn open(
    runtime: Runtime,
    path: &Path,
    config: Config,
    purpose: Purpose,
) -> Result<Sessions> {
    let opened = lock_and_start(&runtime, path, config, purpose).await;
    if opened.is_err() {
        runtime.stop();
        runtime.stopped().await;
    }
    opened
}

async fn lock_and_start(
    runtime: &Runtime,
    path: &Path,
    config: Config,
    purpose: Purpose,
) -> Result<Sessions> {
    let stop = OnDrop(Some(|| runtime.stop()));
    let folder = Arc::new(Folder::lock(runtime, path, config.access).await?);
    stop.disarm();
    // From here a task owns the work. If the caller's future is dropped, nobody takes the task's
    // result, and dropping that closes the database.
    let announce = OnDrop(Some(|| folder.announce_release()));
    let task = runtime.spawn(start_or_release(runtime.clone(), folder.clone(), config, purpose));
    let opened = task.await.flatten();
    announce.disarm();
    opened
}

async fn start_or_release(
    runtime: Runtime,
    folder: Arc<Folder>,
    config: Config,
    purpose: Purpose,
) -> Result<Sessions> {
    // A task of its own turns a panic into an error, after which the folder is still released.
    let task = runtime.spawn(start(runtime.clone(), folder.clone(), config, purpose));
    let started = task.await.flatten();
    if started.is_err() {
        folder.release().await;
        runtime.stop();
    }
    started
}

async fn start(
    runtime: Runtime,
    folder: Arc<Folder>,
    config: Config,
    purpose: Purpose,
) -> Result<Sessions> {
    let files = Files::open(&runtime, folder.clone(), purpose == Purpose::Backup).await?;
    let settings = Settings {
        cache_size: config.cache_size,
        far_memory: config.far_memory,
        log_size: config.log_size,
        redo: yieldstore_index::redo,
        favours: yieldstore_index::is_inner,
    };
    let pool = Pool::start(&runtime, files, settings).await?;
    let clock = match config.access {
        Access::Read => {
            pool.begin_reading().await?;
            pool.run(|| Directory::read(&pool)).await?.clock
        }
        Access::Salvage => salvage::recover(&folder, &pool).await?,
        Access::Write | Access::Create => {
            let span = tracing::info_span!("recovery", path = %folder.path().display());
            recover(&runtime, folder.path(), &pool, purpose).instrument(span).await?
        }
    };
    let sessions = Sessions::new(Engine::new(runtime, folder, pool.clone(), clock));
    let engine = sessions.engine();
    if !engine.is_read_only() {
        engine.gc.start();
        engine.collect_before_refusing_writes();
        watchdog::start(&engine.runtime, pool.clone());
    }
    pool.warm_up();
    Ok(sessions)
}

/// Repairs and redoes the pages, and then finishes what the transactions left open. A crash in any
/// step leaves work that the next open can repeat. Returns the highest stamp that has been used.
async fn recover(
    runtime: &Runtime,
    path: &Path,
    pool: &Arc<Pool>,
    purpose: Purpose,
) -> Result<Timestamp> {
    let began = runtime.now();
    let redone = pool.recover().await?;
    if pool.files().is_new() {
        create(pool, purpose).await?;
    }
    let Directory { clock, heads } = pool.run(|| Directory::read(pool)).await?;
    if Directory::is_missing(pool) {
        pool.run(|| Directory::reset(pool, clock)).await?;
        pool.checkpoint_at_rest(FIXED_PAGES, false).await?;
    }
    if heads.is_empty() {
        return Ok(clock);
    }
    tracing::info!(path = %path.display(), "undoing unfinished transactions");
    let store = Arc::new(VersionStore::new(path, pool.clone(), clock, 1));
    let emptied = recovery::empty_undo_logs(runtime, &store).await?;
    pool.checkpoint_at_rest(FIXED_PAGES, false).await?;
    if emptied.rolled_back > 0 {
        test_hooks::reached(Rare::UndoInRecovery);
    }
    tracing::info!(
        path = %path.display(),
        records = redone.records,
        torn_pages = redone.torn_pages,
        discarded_log_tails = redone.discarded_tails,
        rolled_back = emptied.rolled_back,
        time = ?runtime.now() - began,
        "recovered"
    );
    Ok(emptied.clock)
}

/// Writes the first pages of a new database.
async fn create(pool: &Pool, purpose: Purpose) -> Result<()> {
    pool.run(|| pool.format_allocator(LogId(0))).await?;
    pool.run(|| catalog::create(pool)).await?;
    pool.run(|| Directory::reset(pool, Timestamp(0))).await?;
    pool.checkpoint_at_rest(FIXED_PAGES, false).await?;
    if purpose == Purpose::Use {
        pool.files().finish_creation().await?;
    }
    Ok(())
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
