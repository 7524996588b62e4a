//! How the collector changes pages.

use yieldstore_bufpool::{Attempt, Edit, EditClass, Pool};
use yieldstore_index::{Row, Tree};
use yieldstore_runtime::Result;
use yieldstore_wal::LogId;

use crate::{catalog::HiddenTable, mvcc::VersionStore};

/// A store, the log that takes the changes, and whether they slow down along with the writers'.
#[derive(Clone, Copy)]
pub(super) struct Editor<'a> {
    store: &'a VersionStore,
    log: LogId,
    class: EditClass,
}

impl<'a> Editor<'a> {
    pub(super) fn new(store: &'a VersionStore, log: LogId, class: EditClass) -> Self {
        Self { store, log, class }
    }

    pub(super) fn store(self) -> &'a VersionStore {
        self.store
    }

    pub(super) fn pool(self) -> &'a Pool {
        self.store.pool()
    }

    pub(super) fn log(self) -> LogId {
        self.log
    }

    pub(super) fn class(self) -> EditClass {
        self.class
    }

    pub(super) fn edit(self) -> Attempt<Edit<'a>> {
        self.pool().edit(self.log, self.class)
    }

    pub(super) fn find_or_create(self, table: HiddenTable) -> Attempt<Tree> {
        table.find_or_create(self.pool(), self.log, self.class)
    }

    /// Adds a write of `row` to `edit`, or splits its leaf and stalls if there is no room.
    pub(super) fn put(self, edit: &mut Edit<'a>, row: Row<'a, '_>, parts: &[&[u8]]) -> Attempt<()> {
        let len = parts.iter().map(|part| part.len()).sum();
        if !row.fits(len) {
            return Err(row.split(self.pool(), self.log, len));
        }
        row.put(edit, parts);
        Ok(())
    }

    pub(super) async fn merge(self, tree: Tree, key: &[u8]) -> Result<()> {
        tree.merge(self.pool(), self.log, key).await
    }
}
