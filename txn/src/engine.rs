//! The state that all transactions of a database share, and the handle that keeps it open.

use std::{
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, AtomicU64, Ordering::*},
    },
    time::Duration,
};

use futures_util::lock::Mutex as AsyncMutex;
use parking_lot::Mutex;
use yieldstore_bufpool::Pool;
use yieldstore_index::Contention;
use yieldstore_runtime::{
    Access, Counters, Error, Folder, JoinHandle, Latencies, LatencyCounts, Result, Runtime, Signal,
    local,
};
use yieldstore_wal::{Dependencies, Gsn};

use crate::{
    Transaction,
    header::Timestamp,
    oracle::Oracle,
    stream::Streams,
    survey::{Alarm, Plan},
    tables::OpenTables,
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

/// The counters of a database. The public `yieldstore::Stats` documents each.
#[derive(Clone, Copy, Debug)]
#[expect(missing_docs)]
pub struct Stats {
    pub pool: yieldstore_bufpool::Stats,
    pub commits: u64,
    pub conflicts: u64,
    pub log_bytes: u64,
    pub version_bytes: u64,
    pub snapshot_lag: Duration,
    pub old_snapshots: u64,
    pub archive_bytes: u64,
    pub data_bytes: u64,
    pub commit_latencies: LatencyCounts,
    pub log_write_latencies: LatencyCounts,
}

pub(crate) const COMMITS: usize = 0;
pub(crate) const CONFLICTS: usize = 1;

pub(crate) struct Engine {
    pub(crate) pool: Arc<Pool>,
    pub(crate) oracle: Oracle,
    pub(crate) streams: Streams,
    pub(crate) counters: Counters<2>,
    /// For each log, the latest commit that returned without waiting for the disk.
    deferred: OnceLock<Box<[AtomicU64]>>,
    pub(crate) alarm: Alarm,
    pub(crate) plan: Mutex<Plan>,
    /// Signalled when there is a new plan, or the collector has finished one.
    pub(crate) replanned: Signal,
    pub(crate) surveys: AtomicU64,
    /// The number of the last plan that the collector has finished.
    pub(crate) collected: AtomicU64,
    pub(crate) collector: Mutex<Option<JoinHandle<()>>>,
    /// The bytes in the archives that have not been freed.
    pub(crate) archive_bytes: AtomicU64,
    pub(crate) contention: Contention,
    pub(crate) tables: OpenTables,
    /// These make drops, compactions and serializable commits each go one at a time.
    pub(crate) dropping: AsyncMutex<()>,
    pub(crate) compacting: AsyncMutex<()>,
    pub(crate) validating: AsyncMutex<()>,
    pub(crate) commit_latencies: Latencies,
    pub(crate) closing: AtomicBool,
    pub(crate) outcome: OnceLock<Result<()>>,
    pub(crate) closed: Signal,
    pub(crate) folder: Arc<Folder>,
    pub(crate) runtime: Runtime,
}

/// A lane's own reference to the engine, so that beginning a transaction shares no reference count.
#[repr(align(128))]
pub(crate) struct Session {
    pub(crate) engine: Arc<Engine>,
    pub(crate) shard: usize,
    _open: Arc<KeepOpen>,
}

struct KeepOpen(Arc<Engine>);

impl Drop for KeepOpen {
    fn drop(&mut self) {
        self.0.begin_close();
    }
}

/// An open database. It closes when this and its transactions are gone.
#[derive(Clone)]
pub struct Handle {
    sessions: Box<[Arc<Session>]>,
}

/// A power of two, with room for as many threads again outside the workers.
fn shards(runtime: &Runtime) -> usize {
    (2 * runtime.workers()).next_power_of_two().max(16)
}

impl Engine {
    pub(crate) fn new(
        runtime: Runtime,
        folder: Arc<Folder>,
        pool: Arc<Pool>,
        clock: Timestamp,
    ) -> Self {
        Self {
            oracle: Oracle::new(clock, shards(&runtime)),
            streams: Streams::new(pool.wal().logs(), pool.log_size()),
            pool,
            counters: Counters::default(),
            deferred: OnceLock::new(),
            alarm: Alarm::default(),
            plan: Mutex::default(),
            replanned: Signal::default(),
            surveys: AtomicU64::new(0),
            collected: AtomicU64::new(0),
            collector: Mutex::default(),
            archive_bytes: AtomicU64::new(0),
            contention: Contention::default(),
            tables: OpenTables::default(),
            dropping: AsyncMutex::default(),
            compacting: AsyncMutex::default(),
            validating: AsyncMutex::default(),
            commit_latencies: Latencies::default(),
            closing: AtomicBool::new(false),
            outcome: OnceLock::new(),
            closed: Signal::default(),
            folder,
            runtime,
        }
    }

    /// Closing collects what open snapshots need, so a read asks this after it has its result.
    #[inline]
    pub(crate) fn ensure_open(&self) -> Result<()> {
        if self.closing.load(Acquire) { Err(Error::closed()) } else { Ok(()) }
    }

    pub(crate) fn is_read_only(&self) -> bool {
        self.folder.access() == Access::Read
    }

    pub(crate) fn note_deferred(&self, commit: Gsn) {
        let logs = self
            .deferred
            .get_or_init(|| (0..self.pool.wal().logs()).map(|_| AtomicU64::new(0)).collect());
        logs[commit.log().index()].fetch_max(commit.0, AcqRel);
    }

    /// Adds the deferred commits that have returned, so that a crash leaves no hole before a later one.
    pub(crate) fn add_deferred(&self, dependencies: &mut Dependencies) {
        let latest =
            self.deferred.get().into_iter().flatten().map(|commit| Gsn(commit.load(Acquire)));
        latest
            .filter(|&commit| !self.pool.wal().is_durable(commit))
            .for_each(|commit| dependencies.add(commit));
    }

    /// Whether a commit may have returned without being durable.
    pub(crate) fn has_deferred(&self) -> bool {
        self.deferred.get().is_some()
    }
}

impl Handle {
    pub(crate) fn new(engine: Arc<Engine>) -> Self {
        let open = Arc::new(KeepOpen(engine.clone()));
        let session =
            |shard| Arc::new(Session { engine: engine.clone(), shard, _open: open.clone() });
        Self { sessions: (0..shards(&engine.runtime)).map(session).collect() }
    }

    pub(crate) fn engine(&self) -> &Arc<Engine> {
        &self.sessions[0].engine
    }

    /// Takes a snapshot.
    #[inline]
    pub fn begin(&self) -> Transaction {
        Transaction::new(self.sessions[local::thread_index() & (self.sessions.len() - 1)].clone())
    }

    /// The workers.
    pub fn runtime(&self) -> &Runtime {
        &self.engine().runtime
    }

    /// Fails once the database has begun to close.
    pub fn ensure_open(&self) -> Result<()> {
        self.engine().ensure_open()
    }

    /// Makes every earlier commit durable.
    pub async fn flush(&self) -> Result<()> {
        self.ensure_open()?;
        let wal = self.engine().pool.wal();
        wal.make_durable(&wal.latest()).await
    }

    /// The counters.
    pub fn stats(&self) -> Stats {
        let engine = self.engine();
        let Plan { archives, lagging_since, .. } = engine.plan.lock().clone();
        Stats {
            pool: engine.pool.stats(),
            commits: engine.counters.get(COMMITS),
            conflicts: engine.counters.get(CONFLICTS),
            log_bytes: engine.pool.wal().volume(),
            version_bytes: engine.streams.size(),
            data_bytes: engine.pool.files().data_len(),
            commit_latencies: engine.commit_latencies.counts(),
            log_write_latencies: engine.pool.wal().write_latencies(),
            snapshot_lag: lagging_since
                .map_or(Duration::ZERO, |since| engine.runtime.now().saturating_sub(since)),
            old_snapshots: archives.len() as u64,
            archive_bytes: engine.archive_bytes.load(Relaxed),
        }
    }
}
