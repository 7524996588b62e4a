//! Archives, by which garbage collection passes an old snapshot.
//!
//! Before a row's undo records go, the one version that the snapshot sees is copied into a hidden
//! table. So a snapshot costs one copy of each row that changes, however often it does, and no
//! tombstone stays in the way of other transactions.
//!
//! A row that was inserted and deleted after the snapshot leaves a tombstone there, so that writing
//! it still conflicts. That stays even if its writer rolls back later, which costs the snapshot a
//! needless conflict at worst.

use std::sync::Arc;

use parking_lot::Mutex;
use yieldstore_bufpool::Attempt;
use yieldstore_index::MAX_ENTRY_LEN;
use yieldstore_runtime::{
    Result,
    test_hooks::{self, Rare},
};

use super::{
    editor::Editor,
    plan::{Archive, PlanBoard},
};
use crate::{
    catalog::HiddenTable,
    mvcc::{VersionStore, View},
    row::{Address, Bytes, Content, HEADER_LEN, Header, SlotId, Version, malformed_row},
    undo::{Event, UndoReader, UndoRecord},
};

#[derive(Clone, Copy)]
pub(super) struct Archiver<'a> {
    editor: Editor<'a>,
    board: &'a PlanBoard,
}

impl<'a> Archiver<'a> {
    pub(super) fn new(editor: Editor<'a>, board: &'a PlanBoard) -> Self {
        Self { editor, board }
    }

    /// Brings `archives` up to date with every record from `reader` to the present tail.
    pub(super) async fn catch_up(
        self,
        reader: &mut UndoReader,
        archives: &[Arc<Archive>],
    ) -> Result<()> {
        let store = self.editor.store();
        let pool = store.pool();
        let last_page = store.undo().last_page(self.editor.log());
        loop {
            store.ensure_open()?;
            // A snapshot that has ended meanwhile needs no more.
            let mut open = self.board.latest().archives;
            open.retain(|archive| archives.iter().any(|it| Arc::ptr_eq(it, archive)));
            let summary = reader.summary(pool).await?;
            let touch = |record: &UndoRecord<'_>| {
                open.iter().try_for_each(|archive| touch_leaves(store, archive, record))
            };
            while !open.is_empty()
                && let Some((_, record)) = reader.peek(pool, touch).await?
            {
                for archive in open.iter().filter(|archive| concerns(archive, &record)) {
                    self.archive_row(archive, &record).await?;
                }
                reader.step();
            }
            match summary {
                Some(summary) if Some(reader.page()) != last_page => reader.turn_page(summary),
                _ => return Ok(()),
            }
            store.undo().backpressure().page_passed();
        }
    }

    /// A record that was rolled back counts too, since a scan may hold a copy of its row.
    async fn archive_row(self, archive: &Archive, record: &UndoRecord<'_>) -> Result<()> {
        let store = self.editor.store();
        let (Event::Wrote { tree, key, .. }, Some(replaced)) = (record.event, record.replaced())
        else {
            return Ok(());
        };
        if record.stamp < archive.snapshot.watermark.max(store.oracle().horizon()) {
            return Ok(());
        }
        let table = store.catalog().table_at(tree);
        let seen = Mutex::default();
        let view = View::new(store, archive.snapshot, &seen);
        let version = if view.sees(replaced) {
            view.find(table, key).await?.filter(Version::is_live)
        } else {
            record.tombstone().map(|_| {
                let content = Content::Tombstone;
                let header =
                    Header { stamp: record.stamp, content, slot: SlotId(0), record: Address::NONE };
                Version { header, body: Bytes::new() }
            })
        };
        let Some(version) = version else { return Ok(()) };
        let bytes = key.len() + HEADER_LEN + version.body.len();
        if bytes > MAX_ENTRY_LEN {
            return Err(malformed_row(store.pool(), tree.0));
        }
        let table = archive.snapshot.archive_of(table);
        if store.pool().run(|| self.insert(table, key, &version)).await? {
            self.board.note_archived(archive, bytes as u64);
            test_hooks::reached(Rare::RowArchived);
        }
        Ok(())
    }

    /// Says whether the version was new. The undo logs are read in any order, so it may find the
    /// tombstone of a later write, which it replaces.
    fn insert(self, table: HiddenTable, key: &[u8], version: &Version) -> Attempt<bool> {
        let tree = self.editor.find_or_create(table)?;
        let mut edit = self.editor.edit()?;
        let row = tree.row(self.editor.pool(), key)?;
        let present = row.payload().and_then(Header::split).map(|(header, _)| header.content);
        if present.is_some_and(|content| content != Content::Tombstone || !version.is_live()) {
            return Ok(false);
        }
        self.editor.put(&mut edit, row, &[&version.header.encode(), &version.body])?;
        Ok(edit.commit().map(|_| true)?)
    }
}

fn concerns(archive: &Archive, record: &UndoRecord<'_>) -> bool {
    archive.may_need(record) || record.tombstone().is_some()
}

/// Visits the leaves that archiving the row of `record` would.
fn touch_leaves(store: &VersionStore, archive: &Archive, record: &UndoRecord<'_>) -> Attempt<()> {
    if let Event::Wrote { tree, key, .. } = record.event
        && concerns(archive, record)
    {
        let pool = store.pool();
        tree.leaf(pool, key)?;
        if let Some(archived) =
            archive.snapshot.archive_of(store.catalog().table_at(tree)).find(pool)?
        {
            archived.leaf(pool, key)?;
        }
    }
    Ok(())
}
