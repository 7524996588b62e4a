//! The parts that together hold a row's history.

use std::{
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::*},
    },
};

use crossbeam_utils::CachePadded;
use yieldstore_bufpool::Pool;
use yieldstore_index::RoomyPages;
use yieldstore_runtime::{Error, Result};

use super::{Oracle, archive::Archive, leaks::Leaks};
use crate::{catalog::Catalog, compression::Dictionaries, row::Timestamp, undo::UndoLogs};

/// The pool has each row's newest version, the undo logs and the archive have the older ones, and the oracle knows
/// when each was committed. The catalog knows which table a root belongs to.
pub(crate) struct VersionStore {
    path: Box<Path>,
    pool: Arc<Pool>,
    oracle: Oracle,
    undo: UndoLogs,
    archive: Archive,
    catalog: Catalog,
    leaks: Leaks,
    roomy_pages: RoomyPages,
    dictionaries: Dictionaries,
    /// The tombstones of other transactions that scans have had to pass.
    passed_tombstones: CachePadded<AtomicU64>,
    is_closing: AtomicBool,
}

impl VersionStore {
    /// A store in which every stamp up to `clock` is committed. Snapshots are registered in one of
    /// `shards` lists.
    pub(crate) fn new(path: &Path, pool: Arc<Pool>, clock: Timestamp, shards: usize) -> Self {
        Self {
            path: path.into(),
            oracle: Oracle::new(clock, pool.wal().logs(), shards),
            undo: UndoLogs::new(pool.wal().logs(), pool.log_size()),
            archive: Archive::default(),
            catalog: Catalog::default(),
            leaks: Leaks::new(path),
            roomy_pages: RoomyPages::default(),
            dictionaries: Dictionaries::default(),
            passed_tombstones: CachePadded::default(),
            pool,
            is_closing: AtomicBool::new(false),
        }
    }

    /// The database's folder, for messages.
    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    #[inline(always)]
    pub(crate) fn pool(&self) -> &Pool {
        &self.pool
    }

    #[inline(always)]
    pub(crate) fn oracle(&self) -> &Oracle {
        &self.oracle
    }

    #[inline(always)]
    pub(crate) fn undo(&self) -> &UndoLogs {
        &self.undo
    }

    pub(crate) fn archive(&self) -> &Archive {
        &self.archive
    }

    pub(crate) fn leaks(&self) -> &Leaks {
        &self.leaks
    }

    pub(crate) fn roomy_pages(&self) -> &RoomyPages {
        &self.roomy_pages
    }

    pub(crate) fn dictionaries(&self) -> &Dictionaries {
        &self.dictionaries
    }

    /// Counts work that a scan would not have had, had the collector been further on.
    pub(crate) fn note_passed_tombstones(&self, count: usize) {
        self.passed_tombstones.fetch_add(count as u64, Relaxed);
    }

    pub(crate) fn passed_tombstones(&self) -> u64 {
        self.passed_tombstones.load(Relaxed)
    }

    pub(crate) fn catalog(&self) -> &Catalog {
        &self.catalog
    }

    /// Fails once the database has begun to close. Closing removes the versions that open snapshots
    /// need, so a read has to ask this after it has its result.
    #[inline]
    pub(crate) fn ensure_open(&self) -> Result<()> {
        if self.is_closing() { Err(Error::closed()) } else { Ok(()) }
    }

    #[inline]
    pub(crate) fn is_closing(&self) -> bool {
        self.is_closing.load(Acquire)
    }

    /// Makes [`ensure_open`](Self::ensure_open) fail, and says whether this was the first call.
    pub(crate) fn begin_closing(&self) -> bool {
        !self.is_closing.swap(true, SeqCst)
    }
}
