//! Giving up on garbage that cannot be read.
//!
//! Nobody needs garbage, so damage in it must never stop a write, a close or an open. It is left
//! where it is, with a warning.

use std::path::Path;

use parking_lot::Mutex;
use yieldstore_bufpool::Pool;
use yieldstore_runtime::{Error, ErrorKind, Result};
use yieldstore_wal::LogId;

use crate::catalog;

pub(crate) struct Leaks {
    path: Box<Path>,
    /// The last warning. One damaged page can be met by thousands of records in a row.
    last_warning: Mutex<String>,
}

impl Leaks {
    pub(super) fn new(path: &Path) -> Self {
        Self { path: path.into(), last_warning: Mutex::default() }
    }

    /// Warns of `error` if it means that a page cannot be read, and otherwise returns it.
    pub(crate) fn forgive(&self, pool: &Pool, error: Error) -> Result<()> {
        // After a failed write, every edit fails with that error, and nothing can be concluded.
        if !matches!(error.kind(), ErrorKind::Corruption | ErrorKind::Io) || pool.poison().is_set()
        {
            return Err(error);
        }
        let warning = error.to_string();
        if std::mem::replace(&mut *self.last_warning.lock(), warning.clone()) != warning {
            let path = self.path.display();
            tracing::warn!(%path, "garbage that cannot be read is leaked, and its space lost: {warning}");
        }
        Ok(())
    }

    /// The same for an error in the catalog, which is no garbage. A failed read of it is returned, since
    /// the next may succeed, and work that is skipped for lack of the catalog would never be done.
    pub(crate) fn forgive_catalog(&self, pool: &Pool, error: Error) -> Result<()> {
        if error.kind() == ErrorKind::Corruption { self.forgive(pool, error) } else { Err(error) }
    }

    /// Forgives an error where giving up leaves allocated pages without an owner, which the catalog records.
    pub(crate) async fn forgive_lost_pages(
        &self,
        pool: &Pool,
        log: LogId,
        error: Error,
    ) -> Result<()> {
        self.forgive(pool, error)?;
        pool.run(|| catalog::mark_leak(pool, log))
            .await
            .or_else(|it| self.forgive_catalog(pool, it))
    }
}
