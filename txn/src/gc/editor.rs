//! How the collector changes pages.

use yieldstore_bufpool::{Attempt, Claim, Edit, EditClass, Pool};
use yieldstore_index::{Row, Tree};
use yieldstore_runtime::{Error, Result};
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
    pub(super) fn put(
        self,
        edit: &mut Edit<'a>,
        row: Row<'a, '_>,
        parts: &[&[u8]],
        claim: Claim,
    ) -> Attempt<()> {
        let len = parts.iter().map(|part| part.len()).sum();
        if !row.fits(len) {
            return Err(row.split(self.pool(), self.log, len, claim));
        }
        row.put(edit, parts);
        Ok(())
    }

    /// Removes a row that has no undo record, if it is there.
    pub(super) async fn remove(self, tree: Tree, key: &[u8]) -> Result<()> {
        let remove = || {
            let mut edit = self.edit()?;
            let row = tree.row(self.pool(), key)?;
            if row.payload().is_none() {
                return Ok(false);
            }
            let is_underfull = row.remove(&mut edit);
            edit.commit()?;
            Ok(is_underfull)
        };
        if self.pool().run(remove).await? { self.merge(tree, key).await } else { Ok(()) }
    }

    /// Merges the nodes on the way to `key`. A neighbour that cannot be read is left alone.
    pub(super) async fn merge(self, tree: Tree, key: &[u8]) -> Result<()> {
        tree.merge(self.pool(), self.log, key).await.or_else(|error| self.forgive(error))
    }

    /// Warns of `error` if it means that a page cannot be read, and otherwise returns it.
    pub(super) fn forgive(self, error: Error) -> Result<()> {
        self.store.leaks().forgive(self.pool(), error)
    }

    /// The same where giving up leaves allocated pages without an owner.
    pub(super) async fn forgive_lost_pages(self, error: Error) -> Result<()> {
        self.store.leaks().forgive_lost_pages(self.pool(), self.log, error).await
    }

    /// Lets writers have the share of one undo page, in return for work of about that size.
    pub(super) fn credit_page(self) {
        self.store.undo().backpressure().page_passed();
    }
}
