//! Workers that several databases share.

use std::{fmt, sync::Arc};

use yieldstore_runtime::{Config, Host, ProcessBound, is_core_allowed};
use yieldstore_txn::MAX_LOGS;

use crate::{Error, Result};

/// A set of worker threads that several databases can share, through
/// [`Options::runtime`](crate::Options::runtime). Clones refer to the same threads.
///
/// Each database keeps its own cache, logs and tasks. The threads end when the last clone is dropped
/// and the last database on them is closed.
///
/// ```
/// # futures::executor::block_on(async {
/// # let folder = tempfile::tempdir().unwrap();
/// use yieldstore::{Options, Runtime};
///
/// let options = Options::new().cache_size(16 << 20).runtime(&Runtime::new(2)?);
/// let orders = options.clone().open(folder.path().join("orders")).await?;
/// let users = options.open(folder.path().join("users")).await?;
/// # orders.close().await?; users.close().await }).unwrap();
/// ```
#[derive(Clone)]
pub struct Runtime(Arc<ProcessBound<Arc<Host>>>);

impl Runtime {
    /// Starts the given number of worker threads, which must be from 1 to 256.
    pub fn new(workers: usize) -> Result<Self> {
        Self::start(Config { workers, cores: Vec::new() })
    }

    /// Starts one worker for each of `cores`, and pins it there. The numbers are those of `lscpu`.
    pub fn pinned(cores: impl IntoIterator<Item = usize>) -> Result<Self> {
        let cores: Vec<_> = cores.into_iter().take(MAX_LOGS + 1).collect();
        match cores.iter().find(|&&core| !is_core_allowed(core)) {
            Some(core) => Err(Error::invalid_input(format!(
                "core {core} does not exist, or this process may not use it; choose among those that \
                 `taskset --pid --cpu-list $$` shows"
            ))),
            None => Self::start(Config { workers: cores.len(), cores }),
        }
    }

    fn start(config: Config) -> Result<Self> {
        check_workers(config.workers)?;
        let host = Host::start(config).map_err(Error::from_inner)?;
        Ok(Self(Arc::new(ProcessBound::new(host))))
    }

    /// The runtime for one more database on these workers.
    pub(crate) fn guest(&self) -> Result<yieldstore_runtime::Runtime> {
        self.0.get().map(Host::guest).map_err(Error::from_inner)
    }
}

pub(crate) fn check_workers(workers: usize) -> Result<()> {
    if (1..=MAX_LOGS).contains(&workers) {
        return Ok(());
    }
    Err(Error::invalid_input(format!("workers is {workers}; give 1 to {MAX_LOGS}")))
}

impl fmt::Debug for Runtime {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Runtime")
            .field("workers", &self.0.get().map_or(0, |host| host.workers()))
            .finish()
    }
}
