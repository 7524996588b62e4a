//! The handle of an open database, the options that open it, and the handles of its tables.

pub(crate) mod description;
mod far_memory;
#[cfg(feature = "glommio")]
mod local;
mod options;
mod runtime;
mod table;
mod task;
mod temporary;
mod warning;
mod watch;

use std::{
    fmt,
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
};

use yieldstore_runtime::ProcessBound;
use yieldstore_txn::Handle;

pub use self::{
    far_memory::FarMemory,
    options::{Durability, Options},
    runtime::Runtime,
    table::Table,
    task::JoinHandle,
    warning::{Warning, WarningKind},
    watch::{Change, Event, Watcher},
};
#[cfg(feature = "inspect")]
use crate::inspect::Server;
use crate::{Error, Isolation, Result, Stats, Transaction};

/// An open database. Clones are cheap and share it.
///
/// It stays open until [`close`](Self::close), or until the last clone and the last [`Transaction`] are
/// dropped. That drop closes it too, and blocks its thread until that is done, for 5 seconds at most. So a
/// program that just returns from `main` loses nothing, but async code should call `close`. On one of the
/// database's worker threads, as in a task of [`spawn`](Self::spawn), the drop does not wait. Instead, the
/// next open of the same folder in this process waits for the close to finish.
///
/// It belongs to the process that opened it. In a child of `fork`, every call on it and on its
/// transactions fails with [`Closed`](crate::ErrorKind::Closed), and dropping them does nothing.
#[derive(Clone)]
pub struct Database(Arc<Inner>);

struct Inner {
    /// It is dropped first, so that it never keeps the database open.
    #[cfg(feature = "inspect")]
    server: std::sync::OnceLock<ProcessBound<Server>>,
    handle: ProcessBound<Handle>,
    /// What a forked child gets for the counters, since reading them takes locks.
    stats_at_open: Stats,
    warnings: Vec<Warning>,
    workers: usize,
    path: PathBuf,
    durability: Durability,
    id: DatabaseId,
}

/// Identifies one open of a database within the process, so that a table handle from another
/// database or from an earlier open is refused.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(crate) struct DatabaseId(u64);

impl Database {
    pub(crate) fn new(handle: Handle, path: &Path, durability: Durability) -> Self {
        static OPENS: AtomicU64 = AtomicU64::new(0);
        let id = DatabaseId(OPENS.fetch_add(1, Ordering::Relaxed));
        let stats_at_open = stats_of(&handle);
        let warnings = handle.warnings().into_iter().map(Warning::new).collect();
        Self(Arc::new(Inner {
            #[cfg(feature = "inspect")]
            server: Default::default(),
            workers: handle.runtime().workers(),
            handle: ProcessBound::new(handle),
            stats_at_open,
            warnings,
            path: path.to_owned(),
            durability,
            id,
        }))
    }

    /// Opens, creates or recovers the database in the folder at `path`, with the default [`Options`].
    pub async fn open(path: impl AsRef<Path>) -> Result<Self> {
        Options::new().open(path).await
    }

    /// The engine, unless the caller is a forked child.
    #[inline]
    pub(crate) fn handle(&self) -> Result<&Handle> {
        self.0.handle.get().map_err(Error::from_inner)
    }

    pub(crate) fn id(&self) -> DatabaseId {
        self.0.id
    }

    /// Begins a transaction with [`Isolation::Snapshot`]. It sees the database as it is now, including
    /// every commit that has returned, and that view is called its snapshot. This call never waits.
    #[inline]
    #[must_use]
    pub fn begin(&self) -> Transaction {
        self.begin_with(Isolation::Snapshot)
    }

    /// Begins a transaction with the given [`Isolation`]. As with [`begin`](Self::begin), the transaction
    /// sees every commit that has returned, and the call never waits.
    #[inline]
    #[must_use]
    pub fn begin_with(&self, isolation: Isolation) -> Transaction {
        let inner = self.0.handle.derive(|handle| match isolation {
            Isolation::Snapshot => handle.begin(),
            Isolation::Serializable => handle.begin_serializable(),
        });
        Transaction::new(inner, self.0.id, self.0.durability)
    }

    /// Starts a task on one of the database's worker threads, which is the fastest place to run
    /// transactions.
    ///
    /// The task shares its thread with the database's I/O, so it must not block, and it cannot use
    /// tokio's timers or sockets. It is dropped if the database closes first.
    ///
    /// ```
    /// # futures::executor::block_on(async {
    /// # let folder = tempfile::tempdir().unwrap();
    /// # let db = yieldstore::Database::open(folder.path()).await?;
    /// let (table, tx) = (db.table("users").await?, db.begin());
    /// let lookup = db.spawn(async move { tx.get(&table, "ada").await });
    /// assert!(lookup.await??.is_none());
    /// # db.close().await }).unwrap();
    /// ```
    pub fn spawn<F>(&self, future: F) -> JoinHandle<F::Output>
    where
        F: Future + Send + 'static,
        F::Output: Send + 'static,
    {
        JoinHandle::new(self.0.handle.derive(|handle| handle.runtime().spawn(future)))
    }

    /// Returns the path of the database's folder, as it was given when the database was opened.
    pub fn path(&self) -> &Path {
        &self.0.path
    }

    /// Opens the socket for the tool.
    #[cfg(feature = "inspect")]
    pub(crate) fn start_inspection(&self) -> Result<()> {
        // Its own handle does not keep this one's server alive.
        let own = Self::new(self.handle()?.clone(), self.path(), self.0.durability);
        let _ = self.0.server.set(ProcessBound::new(Server::start(own)?));
        Ok(())
    }

    /// Returns the number of worker threads that serve this database.
    pub fn workers(&self) -> usize {
        self.0.workers
    }

    /// Waits until every earlier commit is on the disk, including those made with [`Durability::Deferred`].
    pub async fn flush(&self) -> Result<()> {
        self.handle()?.flush().await.map_err(Error::from_inner)
    }

    /// Verifies the checksums, the structure of the tables, and that every page of the data file is
    /// accounted for. It fails on any damage.
    ///
    /// It reads the whole database. Reads go on meanwhile, and writes wait.
    pub async fn check(&self) -> Result<()> {
        self.handle()?.check().await.map_err(Error::from_inner)
    }

    /// Copies the database as it is at one moment into a new or empty folder, while writers go on.
    ///
    /// When it returns, the copy is on the disk and can be opened as a database. An unfinished copy cannot
    /// be opened, and the next backup to its folder replaces it. A backup takes another 16 MiB of memory
    /// while it runs.
    ///
    /// ```
    /// # futures::executor::block_on(async {
    /// # let folder = tempfile::tempdir().unwrap();
    /// # let db = yieldstore::Database::open(folder.path().join("db")).await?;
    /// db.table("users").await?;
    /// db.backup(folder.path().join("monday")).await?;
    ///
    /// let copy = yieldstore::Database::open(folder.path().join("monday")).await?;
    /// assert_eq!(copy.table_names().await?, ["users"]);
    /// # copy.close().await?; db.close().await }).unwrap();
    /// ```
    pub async fn backup(&self, path: impl AsRef<Path>) -> Result<()> {
        let path = path.as_ref();
        let options = Options::new().workers(1);
        options.validate(path)?;
        self.handle()?.backup(options.start_runtime()?, path).await.map_err(Error::from_inner)
    }

    /// Shrinks the database's files, by packing the rows and giving the free space back to the file system.
    /// It works in place, while other transactions go on.
    ///
    /// Data that an open transaction can still see is kept. A large value is moved by writing it again,
    /// which can give another writer of the same row a conflict.
    ///
    /// ```
    /// # futures::executor::block_on(async {
    /// # let folder = tempfile::tempdir().unwrap();
    /// # let db = yieldstore::Database::open(folder.path()).await?;
    /// let (table, mut tx) = (db.table("logs").await?, db.begin());
    /// tx.put(&table, "today", vec![0; 10 << 20]).await?;
    /// tx.commit().await?;
    /// db.drop_table("logs").await?;
    /// db.compact().await?;
    /// assert!(db.stats().data_bytes < 1 << 20);
    /// # db.close().await }).unwrap();
    /// ```
    pub async fn compact(&self) -> Result<()> {
        self.handle()?.compact().await.map_err(Error::from_inner)
    }

    /// Closes the database. This rolls back the open transactions, writes all changes to the disk, and
    /// releases the folder's lock, the threads and the file descriptors. Calls on handles that are still
    /// alive then fail with [`Closed`](crate::ErrorKind::Closed).
    ///
    /// Called from a task of [`spawn`](Self::spawn), it leaves the threads running until that task
    /// ends. After a failed write it releases everything too, and returns that failure.
    pub async fn close(&self) -> Result<()> {
        #[cfg(feature = "inspect")]
        if let Some(Ok(server)) = self.0.server.get().map(ProcessBound::get) {
            server.stop().await;
        }
        self.handle()?.close().await.map_err(Error::from_inner)
    }

    /// Returns the problems that were found while opening the database and did not stop it, such as the
    /// discarded end of a log. Each is also reported through `tracing`. After a clean close there are
    /// normally none.
    pub fn warnings(&self) -> &[Warning] {
        &self.0.warnings
    }

    /// Returns the database's counters and latency histograms, which start when it is opened.
    pub fn stats(&self) -> Stats {
        self.handle().map_or(self.0.stats_at_open, stats_of)
    }
}

fn stats_of(handle: &Handle) -> Stats {
    Stats::new(handle.stats(), handle.runtime().uses_io_uring())
}

impl fmt::Debug for Database {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Database").field("path", &self.0.path).finish_non_exhaustive()
    }
}
