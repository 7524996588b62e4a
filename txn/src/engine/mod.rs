//! The parts that all transactions of a database share, and how they are opened, recovered and closed.

mod close;
mod deferred;
mod metrics;
mod open;
mod recovery;
mod salvage;
mod session;
mod space;
mod watchdog;
mod watches;

use std::sync::Arc;

use futures_util::lock::{Mutex as AsyncMutex, MutexGuard as AsyncMutexGuard};
use yieldstore_bufpool::Pool;
use yieldstore_index::Contention;
use yieldstore_runtime::{Folder, Process, Result, Runtime, Warning};

use self::{close::Shutdown, deferred::DeferredCommits, metrics::Metrics, watches::Watches};
pub use self::{
    metrics::Stats,
    open::Config,
    watches::{Change, NewValue, Notice, Watcher},
};
pub(crate) use self::{
    open::{Purpose, open},
    session::{Session, Sessions},
    watches::{Deliveries, MAX_QUEUED_BYTES, Watch},
};
use crate::{
    catalog::Catalog,
    concurrency::{Arbiter, Journal},
    gc::GarbageCollector,
    mvcc::VersionStore,
    row::Timestamp,
};

/// Owns the parts of an open database, and lends each to whoever needs it.
pub(crate) struct Engine {
    runtime: Runtime,
    process: Process,
    folder: Arc<Folder>,
    store: Arc<VersionStore>,
    gc: GarbageCollector,
    contention: Arc<Contention>,
    deferred: DeferredCommits,
    metrics: Metrics,
    arbiter: Arc<Arbiter>,
    journal: Journal,
    watches: Watches,
    compacting: AsyncMutex<()>,
    shutdown: Shutdown,
}

impl Engine {
    fn new(runtime: Runtime, folder: Arc<Folder>, pool: Arc<Pool>, clock: Timestamp) -> Self {
        let store =
            Arc::new(VersionStore::new(folder.path(), pool, clock, session::shards(&runtime)));
        let contention = Arc::<Contention>::default();
        Self {
            gc: GarbageCollector::new(runtime.clone(), store.clone(), contention.clone()),
            arbiter: Arbiter::new(runtime.clone(), store.clone()),
            watches: Watches::new(store.pool().wal().logs()),
            runtime,
            process: Process::current(),
            folder,
            store,
            contention,
            deferred: DeferredCommits::default(),
            metrics: Metrics::default(),
            journal: Journal::default(),
            compacting: AsyncMutex::default(),
            shutdown: Shutdown::default(),
        }
    }

    #[inline(always)]
    pub(crate) fn runtime(&self) -> &Runtime {
        &self.runtime
    }

    #[inline(always)]
    pub(crate) fn store(&self) -> &VersionStore {
        &self.store
    }

    #[inline(always)]
    pub(crate) fn pool(&self) -> &Pool {
        self.store.pool()
    }

    pub(crate) fn catalog(&self) -> &Catalog {
        self.store.catalog()
    }

    #[inline(always)]
    pub(crate) fn gc(&self) -> &GarbageCollector {
        &self.gc
    }

    #[inline(always)]
    pub(crate) fn contention(&self) -> &Contention {
        &self.contention
    }

    #[inline(always)]
    pub(crate) fn arbiter(&self) -> &Arc<Arbiter> {
        &self.arbiter
    }

    #[inline(always)]
    pub(crate) fn journal(&self) -> &Journal {
        &self.journal
    }

    #[inline(always)]
    pub(crate) fn watches(&self) -> &Watches {
        &self.watches
    }

    pub(crate) fn shared_store(&self) -> Arc<VersionStore> {
        self.store.clone()
    }

    #[inline(always)]
    pub(crate) fn deferred(&self) -> &DeferredCommits {
        &self.deferred
    }

    #[inline(always)]
    pub(crate) fn metrics(&self) -> &Metrics {
        &self.metrics
    }

    /// Fails once the database has begun to close.
    #[inline]
    pub(crate) fn ensure_open(&self) -> Result<()> {
        self.store.ensure_open()
    }

    pub(crate) fn is_read_only(&self) -> bool {
        self.folder.access().is_read_only()
    }

    /// What the open found wrong, and got past.
    pub(crate) fn warnings(&self) -> Vec<Warning> {
        self.folder.warnings()
    }

    /// Fails, and stops all writes, if the folder or one of its files has been deleted or replaced.
    pub(crate) async fn verify_in_place(&self) -> Result<()> {
        self.pool()
            .files()
            .verify_in_place()
            .await
            .inspect_err(|error| self.pool().poison().set(error.clone()))
    }

    /// Waits until no compaction is running.
    pub(crate) async fn lock_for_compaction(&self) -> AsyncMutexGuard<'_, ()> {
        self.compacting.lock().await
    }

    /// Makes every earlier commit durable.
    pub(crate) async fn flush(&self) -> Result<()> {
        self.ensure_open()?;
        let wal = self.pool().wal();
        wal.make_durable(&wal.latest()).await
    }

    pub(crate) fn stats(&self) -> Stats {
        self.metrics.stats(&self.store, self.gc.stats())
    }
}
