//! Taking out of the archive what only ended snapshots needed.
//!
//! The archive is freed as a whole when no snapshot is old. If old snapshots keep overlapping, that
//! never happens. So after one has ended, and whenever the archive has doubled, the pruner goes
//! through it once, which costs a constant for each version that was ever put in.

use yieldstore_runtime::{
    Result,
    test_hooks::{self, Rare},
};

use super::ArchiveWriter;
use crate::{
    catalog::{TableId, TableRef},
    gc::{editor::Editor, planning::Plan},
    mvcc::{ArchiveTrees, Archived, OlderKey},
    row::{RawScan, Timestamp, Version, successor},
};

/// A smaller archive is not worth pruning.
const MIN_BYTES: u64 = 256 << 10;
const ROWS_PER_ROUND: usize = 1024;

#[derive(Default)]
pub(crate) struct Pruner {
    /// The next row of a pass that is under way.
    position: Option<(TableId, Vec<u8>)>,
    /// The plan's count of ended snapshots when the last pass began, and the archive's size after it.
    old_ended: u64,
    bytes: u64,
}

impl Pruner {
    /// A pruner for an archive that is empty under `plan`.
    pub(crate) fn new(plan: &Plan) -> Self {
        Self { position: None, old_ended: plan.old_ended, bytes: 0 }
    }

    /// Does a share of a pass, if one is due, and says whether more is left. The archive has `bytes`,
    /// and nothing is being added to it.
    pub(crate) async fn prune_some(
        &mut self,
        editor: Editor<'_>,
        archive: &ArchiveWriter,
        plan: &Plan,
        bytes: u64,
    ) -> Result<bool> {
        let has_doubled = bytes >= test_hooks::scaled(MIN_BYTES.max(2 * self.bytes), 1);
        if self.position.is_none() && plan.old_ended > self.old_ended && has_doubled {
            self.old_ended = plan.old_ended;
            self.position = Some((TableId(0), Vec::new()));
        }
        let Some((id, from)) = self.position.take() else { return Ok(false) };
        let Some(table) = archive.table_from(id) else {
            self.bytes = bytes;
            return Ok(false);
        };
        let from = if table.id() == id { from } else { Vec::new() };
        let pruned = Pass { editor, archive, plan, table }.prune_from(&from).await;
        self.position =
            Some(match pruned.or_else(|error| editor.forgive(error).map(|()| None))? {
                Some(next) => (table.id(), next),
                None => (TableId(table.id().0 + 1), Vec::new()),
            });
        Ok(true)
    }
}

#[derive(Clone, Copy)]
struct Pass<'a> {
    editor: Editor<'a>,
    archive: &'a ArchiveWriter,
    plan: &'a Plan,
    table: TableRef,
}

impl Pass<'_> {
    /// Returns the key to go on from, unless the table is done.
    async fn prune_from(self, from: &[u8]) -> Result<Option<Vec<u8>>> {
        let store = self.editor.store();
        let Some(trees) = store.archive().trees(self.table.id())? else { return Ok(None) };
        let mut rows = RawScan::new(trees.newest, from, None);
        for count in 1.. {
            let Some((key, entry)) = rows.next(store.pool(), |_| true).await? else { break };
            self.prune_row(trees, &key, Archived(entry)).await?;
            if count == ROWS_PER_ROUND {
                return Ok(Some(successor(&key)));
            }
        }
        Ok(None)
    }

    /// An older version stays if a snapshot sees it and not the next that stays. The newest one stays
    /// while it is needed itself, or as the way to an older one.
    async fn prune_row(self, trees: ArchiveTrees, key: &[u8], entry: Archived) -> Result<()> {
        let pool = self.editor.pool();
        let mut until = self.visible_from(&entry.0);
        let mut limit = OlderKey::new(entry.row(), entry.0.header);
        let mut has_older = false;
        while let Some((place, version)) = trees.older_below(pool, limit).await? {
            limit = place;
            let from = self.visible_from(&version);
            if self.plan.old.any_between(from, until) {
                has_older = true;
                until = from;
            } else {
                self.editor.remove(trees.older, &place.encode()).await?;
                self.archive.note_removed(&[], &version);
            }
        }
        if !has_older && !self.is_needed(key, &entry.0).await? {
            self.editor.remove(trees.newest, key).await?;
            self.archive.note_removed(key, &entry.0);
            test_hooks::reached(Rare::ArchivePruned);
        }
        Ok(())
    }

    /// Whether any old snapshot may need the only archived version of a row.
    async fn is_needed(self, key: &[u8], version: &Version) -> Result<bool> {
        let from = self.visible_from(version);
        if !version.is_live() {
            // It is there to make the writes of earlier snapshots conflict.
            return Ok(self.plan.old.any_between(Timestamp(0), from));
        }
        // Whoever sees the row as it stands has no need of the archive.
        let store = self.editor.store();
        let newest =
            store.pool().run(|| Version::newest(store.pool(), self.table.tree(), key)).await?;
        let settled = newest.filter(|newest| store.oracle().is_collected(newest.header.stamp));
        let until = settled.map_or(Timestamp::MAX, |settled| self.visible_from(&settled));
        Ok(self.plan.old.any_between(from, until))
    }

    fn visible_from(self, version: &Version) -> Timestamp {
        self.editor.store().oracle().visible_from(version.header.writer())
    }
}
