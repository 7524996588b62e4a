//! Creating the archive's trees, and putting versions into them.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
};

use parking_lot::Mutex;
use yieldstore_bufpool::{Attempt, Claim, Stall};
use yieldstore_index::{MAX_ENTRY_LEN, Tree};
use yieldstore_runtime::{
    Error, ErrorKind, Result,
    test_hooks::{self, Rare},
};

use crate::{
    catalog::{HiddenTable, TableId, TableRef, TableState},
    gc::{
        editor::Editor,
        planning::{OldSnapshots, PlanBoard},
    },
    mvcc::{ArchiveTrees, OlderKey},
    row::{Address, HEADER_LEN, Header, Timestamp, Version, malformed_row},
};

/// A row's number has to fit where a header keeps an address.
const MAX_ROWS: u64 = 1 << 40;

/// The collector's side of the archive. The collectors of all undo logs use it at once.
pub(crate) struct ArchiveWriter {
    board: Arc<PlanBoard>,
    tables: Mutex<BTreeMap<TableId, ArchivedTable>>,
    /// The hidden tables that have been named so far.
    named: AtomicU64,
    opened: Timestamp,
    rows: AtomicU64,
    /// Set while walks through rows' histories may have been cut short.
    is_interrupted: AtomicBool,
}

#[derive(Clone)]
struct ArchivedTable {
    state: Arc<TableState>,
    names: [HiddenTable; 2],
}

impl ArchiveWriter {
    pub(crate) fn new(board: Arc<PlanBoard>, opened: Timestamp) -> Self {
        Self {
            board,
            tables: Mutex::default(),
            named: 0.into(),
            opened,
            rows: 0.into(),
            is_interrupted: false.into(),
        }
    }

    /// Says whether the last attempt at archiving for a cutoff has ended early.
    pub(crate) fn set_interrupted(&self, is_interrupted: bool) {
        self.is_interrupted.store(is_interrupted, Relaxed);
    }

    pub(super) fn is_interrupted(&self) -> bool {
        self.is_interrupted.load(Relaxed)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.tables.lock().is_empty()
    }

    /// Forgets a table, and returns its hidden tables, which the caller has to free.
    pub(crate) fn take(&self, table: TableId) -> Vec<HiddenTable> {
        self.tables.lock().remove(&table).map_or_else(Vec::new, |table| table.names.into())
    }

    /// The same for all tables.
    pub(crate) fn take_all(&self) -> Vec<HiddenTable> {
        self.rows.store(0, Relaxed);
        std::mem::take(&mut *self.tables.lock()).into_values().flat_map(|it| it.names).collect()
    }

    /// The first archived table from `id` on that has not been dropped.
    pub(super) fn table_from(&self, id: TableId) -> Option<TableRef> {
        self.tables.lock().range(id..).find_map(|(_, table)| table.state.get())
    }

    pub(super) fn note_removed(&self, key: &[u8], version: &Version) {
        self.board.add_archive_bytes(-size_of_entry(key, version));
    }

    fn trees(&self, editor: Editor<'_>, table: TableRef) -> Attempt<ArchiveTrees> {
        let store = editor.store();
        if let Some(trees) = store.archive().trees(table.id())? {
            return Ok(trees);
        }
        let new = || ArchivedTable {
            state: store.catalog().open(table.tree()),
            names: [(); 2]
                .map(|()| HiddenTable::Archive(self.opened, self.named.fetch_add(1, Relaxed))),
        };
        let [newest, older] = self.tables.lock().entry(table.id()).or_insert_with(new).names;
        let trees = ArchiveTrees {
            newest: editor.find_or_create(newest)?,
            older: editor.find_or_create(older)?,
        };
        store.archive().insert(table.id(), trees);
        Ok(trees)
    }

    /// Adds a version of a row. The versions of one row may come in any order, and more than once.
    pub(super) fn insert(
        &self,
        editor: Editor<'_>,
        old: &OldSnapshots,
        (table, key): (TableRef, &[u8]),
        version: &Version,
    ) -> Attempt<()> {
        let pool = editor.pool();
        if key.len() + HEADER_LEN + version.body.len() > MAX_ENTRY_LEN {
            return Err(malformed_row(pool, table.tree().0).into());
        }
        let trees = self.trees(editor, table)?;
        let Some(entry) = trees.entry(pool, key)? else {
            return self.replace_newest(editor, trees.newest, key, None, version);
        };
        let place = |version: &Version| OlderKey::new(entry.row(), version.header);
        let is_newer = place(&entry.0).is_below(place(version));
        let (earlier, later) = if is_newer { (&entry.0, version) } else { (version, &entry.0) };
        // The earlier of the two is kept only for a snapshot that sees it and not the later.
        let from =
            |version: &Version| editor.store().oracle().visible_from(version.header.writer());
        if earlier.header.stamp != later.header.stamp && old.any_between(from(earlier), from(later))
        {
            self.insert_older(editor, trees.older, place(earlier), earlier)?;
        }
        if is_newer {
            self.replace_newest(editor, trees.newest, key, Some(&entry.0), version)?;
        }
        Ok(())
    }

    /// Starts over if the row's entry is no longer `expected`.
    fn replace_newest(
        &self,
        editor: Editor<'_>,
        tree: Tree,
        key: &[u8],
        expected: Option<&Version>,
        version: &Version,
    ) -> Attempt<()> {
        let mut edit = editor.edit()?;
        let row = tree.row(editor.pool(), key)?;
        let present = row.payload().and_then(Header::split).map(|(header, _)| header);
        if present != expected.map(|expected| expected.header) {
            return Err(Stall::Retry);
        }
        let number = present.map_or_else(|| self.rows.fetch_add(1, Relaxed), |it| it.record.0);
        if number >= MAX_ROWS {
            let message =
                "too many rows have changed since the oldest open transaction began; end it";
            return Err(Error::new(ErrorKind::LimitReached, message).into());
        }
        let header = Header { record: Address(number), ..version.header };
        editor.put(&mut edit, row, &[&header.encode(), &version.body], Claim::Spare)?;
        edit.commit()?;
        let replaced = expected.map_or(0, |expected| size_of_entry(key, expected));
        self.board.add_archive_bytes(size_of_entry(key, version) - replaced);
        test_hooks::reached(Rare::RowArchived);
        Ok(())
    }

    fn insert_older(
        &self,
        editor: Editor<'_>,
        tree: Tree,
        key: OlderKey,
        version: &Version,
    ) -> Attempt<()> {
        let key = key.encode();
        let mut edit = editor.edit()?;
        let row = tree.row(editor.pool(), &key)?;
        if row.payload().is_none() {
            editor.put(
                &mut edit,
                row,
                &[&version.header.slot.0.to_le_bytes(), &version.body],
                Claim::Spare,
            )?;
            edit.commit()?;
            self.board.add_archive_bytes(size_of_entry(&[], version));
        }
        Ok(())
    }

    /// Whether the version with this header has been archived.
    pub(super) async fn contains(
        &self,
        editor: Editor<'_>,
        (table, key): (TableRef, &[u8]),
        header: Header,
    ) -> Result<bool> {
        let pool = editor.pool();
        let Some(trees) = editor.store().archive().trees(table.id())? else { return Ok(false) };
        let Some(entry) = pool.run(|| trees.entry(pool, key)).await? else { return Ok(false) };
        let wanted = OlderKey::new(entry.row(), header).encode();
        if wanted == OlderKey::new(entry.row(), entry.0.header).encode() {
            return Ok(true);
        }
        let is_among_older = || {
            let leaf = trees.older.leaf(pool, &wanted)?;
            let is_there = leaf.node.search(&wanted).is_ok();
            leaf.guard.validate().map(|()| is_there)
        };
        pool.run(is_among_older).await
    }
}

fn size_of_entry(key: &[u8], version: &Version) -> i64 {
    (key.len() + HEADER_LEN + version.body.len()) as i64
}
