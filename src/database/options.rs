//! How to open a database.

use std::path::Path;

use yieldstore_runtime::{Access, default_workers, memory_for_cache};
use yieldstore_txn::{Config, Handle, MAX_LOGS};

use super::runtime::check_workers;
use crate::{Database, Error, FarMemory, Result, Runtime};

const MIB: u64 = 1 << 20;
const CACHE_SIZES: std::ops::Range<u64> = 8 * MIB..4 << 40;
const USUAL_CACHE_SIZE: u64 = 256 * MIB;
const LOG_SIZES: std::ops::Range<u64> = MIB..4 << 40;

/// Whether a commit waits for the disk before it returns.
#[derive(Clone, Copy, Debug, Default, Eq, Hash, PartialEq)]
#[non_exhaustive]
pub enum Durability {
    /// A commit returns once it would survive a crash or a power loss.
    #[default]
    Immediate,
    /// A commit returns at once, and reaches the disk within milliseconds. A crash may lose the most recent
    /// commits. Each is kept whole or lost whole, and a commit that survives never depends on one that was
    /// lost.
    Deferred,
}

/// Settings for opening a database. Any of them may differ from one open to the next.
///
/// ```
/// # futures::executor::block_on(async {
/// # let folder = tempfile::tempdir().unwrap();
/// use yieldstore::{Durability, Options};
///
/// let options = Options::new().cache_size(64 << 20).workers(1).durability(Durability::Deferred);
/// let db = options.open(folder.path()).await?;
/// # db.close().await }).unwrap();
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Options {
    cache_size: Option<usize>,
    far_memory: Option<FarMemory>,
    log_size: Option<usize>,
    workers: Option<usize>,
    durability: Durability,
    runtime: Option<Runtime>,
    create: bool,
    read_only: bool,
    salvage: bool,
    #[cfg(feature = "inspect")]
    inspectable: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            cache_size: None,
            far_memory: None,
            log_size: None,
            workers: None,
            durability: Durability::default(),
            runtime: None,
            create: true,
            read_only: false,
            salvage: false,
            #[cfg(feature = "inspect")]
            inspectable: false,
        }
    }
}

impl Options {
    /// Returns the default settings.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets the size in bytes of the cache, which keeps pages of the database in memory. It must be 8 MiB
    /// or more. The default is 256 MiB, or a quarter of the memory limit of the process's cgroup if that is
    /// less.
    ///
    /// The database's memory stays under 1.1 times this size, plus 48 MiB, plus 8 MiB for each worker
    /// thread. A database that is smaller than its cache uses only about its own size.
    pub fn cache_size(self, bytes: usize) -> Self {
        Self { cache_size: Some(bytes), ..self }
    }

    /// Adds a second, slower cache on another NUMA node, between the main cache and the disk. If the node
    /// does not exist or is too small, the open fails with
    /// [`InvalidInput`](crate::ErrorKind::InvalidInput).
    pub fn far_memory(self, far_memory: FarMemory) -> Self {
        Self { far_memory: Some(far_memory), ..self }
    }

    /// Sets roughly how many bytes of the write-ahead log recovery may have to replay after a crash. It
    /// must be 1 MiB or more. By default it is the size of the cache plus any far memory, kept between 256
    /// MiB and 4 GiB. It is lowered to an eighth of the space that the volume has free at open, if that is
    /// less. Rolling back a huge transaction can make the log exceed it.
    ///
    /// With a larger log, a page that keeps changing is written to the disk less often, but recovery after
    /// a crash takes longer.
    pub fn log_size(self, bytes: usize) -> Self {
        Self { log_size: Some(bytes), ..self }
    }

    /// Sets the number of worker threads, which do the database's disk I/O, from 1 to 256. The database
    /// gets threads of its own, unless the process's workers would then hold over a quarter of its limit on
    /// file descriptors. From there on, databases that ask for the same number share their workers.
    ///
    /// By default, the databases of a process share one set of workers. It has one for each core that
    /// the process may use, as far as its limits on descriptors, locked memory and memory allow.
    pub fn workers(self, count: usize) -> Self {
        Self { workers: Some(count), ..self }
    }

    /// Sets whether commits wait for the disk before they return. The default is [`Durability::Immediate`].
    pub fn durability(self, durability: Durability) -> Self {
        Self { durability, ..self }
    }

    /// Runs the database on the worker threads of `runtime`, which can be shared with other databases or
    /// pinned to cores. The setting of [`workers`](Self::workers) is then ignored.
    pub fn runtime(self, runtime: &Runtime) -> Self {
        Self { runtime: Some(runtime.clone()), ..self }
    }

    /// Sets whether the open creates a missing database, which it does by default. With `false`, it fails
    /// with [`NotFound`](crate::ErrorKind::NotFound) instead.
    pub fn create(self, create: bool) -> Self {
        Self { create, ..self }
    }

    /// Sets whether the database is opened only for reading, which is off by default. A read-only open
    /// changes no file, and works on a read-only mount. Many processes can have a database open in this
    /// way, as long as none has it open for writing.
    ///
    /// If the database was not closed, a read-only open fails with
    /// [`NeedsRecovery`](crate::ErrorKind::NeedsRecovery).
    ///
    /// ```
    /// # futures::executor::block_on(async {
    /// # let folder = tempfile::tempdir().unwrap();
    /// # yieldstore::Database::open(folder.path()).await?.close().await?;
    /// let db = yieldstore::Options::new().read_only(true).open(folder.path()).await?;
    /// assert_eq!(db.table("new").await.unwrap_err().kind(), yieldstore::ErrorKind::ReadOnly);
    /// # db.close().await }).unwrap();
    /// ```
    pub fn read_only(self, read_only: bool) -> Self {
        Self { read_only, ..self }
    }

    /// Sets whether to open the database for a salvage, which is off by default. A salvage is a read-only
    /// open that reads as much as it can of a database that is damaged or was not closed. It changes no
    /// file. Use it to copy data out when an ordinary open fails.
    ///
    /// It replays whatever is readable in the log on temporary copies of the pages, which it keeps in
    /// [`std::env::temp_dir`]. The data that it shows is correct unless [`Database::warnings`] has a
    /// warning of the kind [`Damage`](crate::WarningKind::Damage), which says what may be wrong. Read the
    /// tables with [`Transaction::salvage`](crate::Transaction::salvage).
    ///
    /// ```
    /// # futures::executor::block_on(async {
    /// # let folder = tempfile::tempdir().unwrap();
    /// # let db = yieldstore::Database::open(folder.path()).await?;
    /// # db.table("users").await?;
    /// # db.close().await?;
    /// std::fs::remove_file(folder.path().join("control")).unwrap();
    /// let db = yieldstore::Options::new().salvage(true).open(folder.path()).await?;
    /// assert!(!db.warnings().is_empty());
    /// assert_eq!(db.table_names().await?, ["users"]);
    /// # db.close().await }).unwrap();
    /// ```
    pub fn salvage(self, salvage: bool) -> Self {
        Self { salvage, ..self }
    }

    /// Sets whether the `yieldstore` tool can read, check and back up the database while this process has
    /// it open. It needs the crate's `inspect` feature, and is off by default.
    ///
    /// The open creates a Unix socket named `socket` in the database's folder, which only this process's
    /// user and root can use. No request changes the database. A backup is written by this process, with
    /// its permissions. A read-only open creates no socket, since the tool can then open the database
    /// itself.
    #[cfg(feature = "inspect")]
    pub fn inspectable(self, inspectable: bool) -> Self {
        Self { inspectable, ..self }
    }

    /// Opens the database in the folder at `path`. It is created if the folder is missing or empty,
    /// and recovered if it was not closed.
    pub async fn open(self, path: impl AsRef<Path>) -> Result<Database> {
        let path = path.as_ref();
        let config = self.validate(path)?;
        let handle = Handle::open(self.start_runtime()?, path, config).await;
        let db = Database::new(handle.map_err(Error::from_inner)?, path, self.durability);
        #[cfg(feature = "inspect")]
        if self.inspectable
            && !config.access.is_read_only()
            && let Err(error) = db.start_inspection()
        {
            return db.close().await.and(Err(error));
        }
        Ok(db)
    }

    pub(crate) fn start_runtime(&self) -> Result<yieldstore_runtime::Runtime> {
        if let Some(shared) = &self.runtime {
            return shared.guest();
        }
        let runtime = match self.workers {
            Some(workers) => {
                check_workers(workers)?;
                yieldstore_runtime::Runtime::own_if_affordable(workers)
            }
            None => yieldstore_runtime::Runtime::shared(default_workers().min(MAX_LOGS)),
        };
        runtime.map_err(Error::from_inner)
    }

    pub(crate) fn validate(&self, path: &Path) -> Result<Config> {
        let cache_size = self.cache_size.map_or_else(default_cache_size, |size| size as u64);
        let far_size = self.far_memory.as_ref().map(|far| far.size() as u64);
        let all_frames = cache_size.saturating_add(far_size.unwrap_or(0));
        let log_size =
            self.log_size.map_or(all_frames.clamp(256 * MIB, 4096 * MIB), |size| size as u64);
        // The simulator may go below the usual minimum sizes, because a tiny cache and log make
        // evictions and checkpoints frequent in a short run.
        let scale = yieldstore_runtime::test_hooks::scaled(1, 16);
        let problem = if path.as_os_str().is_empty() {
            "the path is empty; give the database's folder".to_owned()
        } else if !CACHE_SIZES.contains(&cache_size.saturating_mul(scale)) {
            format!(
                "cache_size is {cache_size} bytes; give at least 8 MiB (8 << 20) and under 4 TiB"
            )
        } else if let Some(far) = far_size
            && ![far, all_frames].iter().all(|it| CACHE_SIZES.contains(&it.saturating_mul(scale)))
        {
            format!(
                "far memory is {far} bytes; give at least 8 MiB, and with the cache under 4 TiB"
            )
        } else if !LOG_SIZES.contains(&log_size.saturating_mul(scale)) {
            format!("log_size is {log_size} bytes; give at least 1 MiB (1 << 20) and under 4 TiB")
        } else {
            let access = match (self.read_only, self.create) {
                _ if self.salvage => Access::Salvage,
                (true, _) => Access::Read,
                (false, true) => Access::Create,
                (false, false) => Access::Write,
            };
            let far_memory = self.far_memory.as_ref().map(FarMemory::validate).transpose()?;
            return Ok(Config { cache_size: cache_size as usize, far_memory, log_size, access });
        };
        Err(Error::invalid_input(problem))
    }
}

fn default_cache_size() -> u64 {
    memory_for_cache().unwrap_or(u64::MAX).clamp(CACHE_SIZES.start, USUAL_CACHE_SIZE)
}
