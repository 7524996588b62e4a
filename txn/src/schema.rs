//! Opening, listing, renaming and dropping tables. Each is a transaction on the catalog.

use std::sync::Arc;

use yieldstore_bufpool::PageId;
use yieldstore_index::Tree;
use yieldstore_runtime::{
    Error, ErrorKind, Result,
    test_hooks::{self, Rare},
};

use crate::{
    catalog::{
        self, Entry, HIDDEN_MARK, HiddenTable, Role, TableRef, TableState, dictionary_name,
        dictionary_number, entry_name, full_name_row,
    },
    compression::{self, Compression},
    engine::Sessions,
    row::{
        Content,
        long_key::{MAX_KEY_LEN, MAX_SHORT_LEN},
    },
    transaction::Transaction,
};

/// The longest description of a table. With the longest name, its catalog row still fits into a leaf.
pub const MAX_DESCRIPTION_LEN: usize = 946;

/// A user's table as the catalog lists it.
pub(crate) struct TableInfo {
    pub(crate) name: String,
    pub(crate) table: TableRef,
    pub(crate) types: String,
    pub(crate) is_compressed: bool,
}

/// The tables that `transaction` sees, in the order of their names.
pub(crate) async fn list_tables(transaction: &Transaction) -> Result<Vec<TableInfo>> {
    let pool = transaction.view().pool();
    let text =
        |bytes: &[u8]| String::from_utf8(bytes.to_vec()).map_err(|_| catalog::malformed(pool));
    let mut tables = Vec::new();
    let mut cursor =
        transaction.cursor(TableRef::CATALOG, Vec::new(), Some(vec![HIDDEN_MARK]), false);
    while let Some((name, value)) = cursor.next().await? {
        let entry = Entry::decode(pool, &value)?;
        let table = transaction.view().store().catalog().table_at(entry.tree);
        let mut full_name = None;
        if let Some(row) = full_name_row(&name) {
            full_name = transaction.get(TableRef::CATALOG, &row).await?;
        }
        tables.push(TableInfo {
            name: text(&full_name.unwrap_or(name))?,
            table,
            types: text(entry.types)?,
            is_compressed: entry.compression.is_on(),
        });
    }
    tables.sort_by(|a, b| a.name.cmp(&b.name));
    Ok(tables)
}

/// Changes the tables of one database.
#[derive(Clone, Copy)]
pub(crate) struct Schema<'a> {
    sessions: &'a Sessions,
}

impl<'a> Schema<'a> {
    pub(crate) fn new(sessions: &'a Sessions) -> Self {
        Self { sessions }
    }

    fn begin(self) -> CatalogTransaction {
        CatalogTransaction(Transaction::begin(self.sessions.local()))
    }

    /// Opens a table, or with `create` makes it durably. It comes with its description.
    pub(crate) async fn open_table(
        self,
        name: &str,
        create: bool,
    ) -> Result<Option<(Arc<TableState>, String)>> {
        check_len("table name", name, MAX_KEY_LEN)?;
        loop {
            let mut transaction = self.begin();
            let opened = match transaction.find(name).await? {
                None if create => transaction.describe(name, None, "").await.map(Some),
                found => Ok(found),
            };
            let engine = self.sessions.engine();
            let opened =
                opened.map(|found| found.map(|found| (self.state_of(&found), found.types)));
            if let Some(found) = transaction.conclude(opened).await? {
                let Some((table, description)) = found else { return Ok(None) };
                let description = String::from_utf8(description)
                    .map_err(|_| catalog::malformed(engine.pool()))?;
                return Ok(Some((table, description)));
            }
        }
    }

    /// Changes a table's description from `old` to `new`, or creates the table if `old` is `None`,
    /// durably. It gives `None`, and changes nothing, if the table is not as `old` says.
    pub(crate) async fn describe_table(
        self,
        name: &str,
        old: Option<&str>,
        new: &str,
    ) -> Result<Option<Arc<TableState>>> {
        check_len("table name", name, MAX_KEY_LEN)?;
        check_len("description of the types", new, MAX_DESCRIPTION_LEN)?;
        let mut transaction = self.begin();
        let found = transaction.find(name).await?;
        if found.as_ref().map(|found| &found.types[..]) != old.map(str::as_bytes) {
            return Ok(None);
        }
        let described = transaction.describe(name, found, new).await;
        transaction.conclude(described.map(|found| self.state_of(&found))).await
    }

    /// The transaction that has found the table must still be open.
    fn state_of(self, found: &Found) -> Arc<TableState> {
        let state = self.sessions.engine().catalog().open(found.tree);
        state.learn_compression(found.compression);
        state
    }

    /// Says durably whether a table compresses the values that are written from now on. It must be polled
    /// to its end, or the table's handles may not hear of it.
    pub(crate) async fn set_compression(self, name: &str, is_on: bool) -> Result<()> {
        if is_on {
            compression::ensure_available()?;
        }
        let _turn = self.sessions.engine().catalog().lock_roots().await;
        loop {
            let mut transaction = self.begin();
            let found = transaction.find(name).await?.ok_or_else(|| not_found(name))?;
            if found.compression.is_on() == is_on {
                return Ok(());
            }
            let state = self.state_of(&found);
            let changed = transaction.set_compression(name, found, is_on).await;
            if let Some(compression) = transaction.conclude(changed).await? {
                state.set_compression(compression);
                return Ok(());
            }
        }
    }

    /// Gives a table another name, durably.
    pub(crate) async fn rename_table(self, from: &str, to: &str) -> Result<()> {
        check_len("table name", to, MAX_KEY_LEN)?;
        loop {
            let mut transaction = self.begin();
            let found = transaction.find(from).await?.ok_or_else(|| not_found(from))?;
            if transaction.find(to).await?.is_some() {
                let message =
                    format!("there is a table {to:?} already; drop it, or choose another name");
                return Err(Error::new(ErrorKind::AlreadyExists, message));
            }
            let moved = transaction.rename(from, to, found.entry()).await;
            if transaction.conclude(moved).await?.is_some() {
                return Ok(());
            }
        }
    }

    /// Drops a table durably, by renaming it to a hidden one that the collector frees, and says
    /// whether it was there. It must be polled to its end, or the table may stay marked as dropped.
    pub(crate) async fn drop_table(self, name: &str) -> Result<bool> {
        let engine = self.sessions.engine();
        let _turn = engine.catalog().lock_roots().await;
        loop {
            let mut transaction = self.begin();
            let Some(Found { tree, compression, .. }) = transaction.find(name).await? else {
                return Ok(false);
            };
            engine.pool().poison().check()?;
            // From here only the transactions that are open already can use the table.
            let state = engine.catalog().open(tree);
            state.set_dropped(true);

            let moved = transaction.hide(name, tree, compression).await;
            state.set_dropped(moved.is_ok());
            let outcome = transaction.conclude(moved).await;
            if let Ok(Some(())) = outcome {
                engine.gc().free_later(tree);
                engine.watches().end(Some(state.id()), not_found(name));
                compression
                    .dictionary()
                    .inspect(|&number| engine.store().dictionaries().forget(number));
                return Ok(true);
            }
            state.set_dropped(false);
            outcome?;
        }
    }

    /// Moves the root of a table to the lowest free page, if the root lies at or beyond `end` and that
    /// page is lower. The old page is dropped like a table, so it goes once nobody can know of it.
    /// It does nothing if the table is being renamed.
    pub(crate) async fn lower_root(self, name: &str, end: PageId) -> Result<()> {
        let engine = self.sessions.engine();
        let _turn = engine.catalog().lock_roots().await;
        let mut transaction = self.begin();
        let found = transaction.find(name).await?.filter(|found| found.tree.0 >= end);
        let Some(found) = found else { return Ok(()) };
        let old = found.tree;
        let moved = transaction.move_root(name, found).await;
        if let Ok(None) = moved {
            return transaction.0.rollback().await;
        }
        if let Some(new) = transaction.conclude(moved).await?.flatten() {
            engine.catalog().open(new).set_root(new);
            engine.gc().free_later(old);
            test_hooks::reached(Rare::RootMoved);
        }
        Ok(())
    }
}

/// The entry of a user's table.
struct Found {
    tree: Tree,
    compression: Compression,
    types: Vec<u8>,
}

impl Found {
    fn entry(&self) -> Entry<'_> {
        Entry {
            tree: self.tree,
            role: Role::User,
            compression: self.compression,
            types: &self.types,
        }
    }
}

/// A transaction that reads and writes only the catalog.
struct CatalogTransaction(Transaction);

impl CatalogTransaction {
    async fn find(&self, name: &str) -> Result<Option<Found>> {
        let Some(value) = self.0.get(TableRef::CATALOG, &entry_name(name)).await? else {
            return Ok(None);
        };
        let Entry { tree, compression, types, .. } = Entry::decode(self.0.view().pool(), &value)?;
        Ok(Some(Found { tree, compression, types: types.to_vec() }))
    }

    /// It writes directly, because `put` would first free a root that has just been allocated.
    async fn write(&mut self, name: &str, table: &Found) -> Result<()> {
        let entry = table.entry().encode();
        self.0.write(TableRef::CATALOG, &entry_name(name), Content::Inline, &entry).await.map(drop)
    }

    /// Writes the entry of a user's table, which gets a new tree if it has no `old` entry.
    async fn describe(
        &mut self,
        name: &str,
        old: Option<Found>,
        description: &str,
    ) -> Result<Found> {
        let types = description.as_bytes().to_vec();
        let new = match old {
            Some(old) => Found { types, ..old },
            None => {
                self.keep_full_name(name).await?;
                Found { tree: self.0.create_tree().await?, compression: Compression::NEVER, types }
            }
        };
        self.write(name, &new).await.map(|()| new)
    }

    async fn set_compression(
        &mut self,
        name: &str,
        old: Found,
        is_on: bool,
    ) -> Result<Compression> {
        let dictionary = match old.compression.dictionary() {
            Some(number) => number,
            None => self.reserve_dictionary().await?,
        };
        let compression = Compression::new(is_on, dictionary);
        self.write(name, &Found { compression, ..old }).await.map(|()| compression)
    }

    /// Makes the empty row of a dictionary, and returns its number.
    async fn reserve_dictionary(&mut self) -> Result<u32> {
        let [low, high] = [0, u32::MAX].map(|number| dictionary_name(number).to_vec());
        let mut rows = self.0.cursor(TableRef::CATALOG, low, Some(high), true);
        let mut highest = None;
        while highest.is_none()
            && let Some((name, _)) = rows.next_version().await?
        {
            highest = dictionary_number(&name);
        }
        drop(rows);
        let number = self.0.view().store().dictionaries().next_number(highest.unwrap_or(0));
        if number > Compression::MAX_DICTIONARY {
            let message =
                "the numbers for dictionaries are used up; go on with a backup of the database";
            return Err(Error::new(ErrorKind::LimitReached, message));
        }
        self.0.put(TableRef::CATALOG, &dictionary_name(number), &[]).await.map(|()| number)
    }

    /// Renames a table to a hidden one, and deletes its dictionary.
    async fn hide(&mut self, name: &str, tree: Tree, compression: Compression) -> Result<()> {
        if let Some(number) = compression.dictionary() {
            self.0.view().store().dictionaries().retire_number(number);
            self.0.delete(TableRef::CATALOG, &dictionary_name(number)).await?;
        }
        let hidden = HiddenTable::Dropped(tree).name();
        self.move_entry(name, &hidden, Entry::untyped(tree, Role::User)).await
    }

    /// Returns the new root, if a lower page was free. The old root gets its hidden entry first, so that it is
    /// never without one.
    async fn move_root(&mut self, name: &str, table: Found) -> Result<Option<Tree>> {
        let old = table.tree;
        let hidden = Entry::untyped(old, Role::User).encode();
        self.0.put(TableRef::CATALOG, &HiddenTable::Dropped(old).name(), &hidden).await?;
        let new = self.0.create_tree().await?;
        if new.0 > old.0 {
            return Ok(None);
        }
        self.write(name, &Found { tree: new, ..table }).await?;
        self.0.move_root_at_commit(old, new);
        Ok(Some(new))
    }

    /// The new entry goes in first, so that the tree is never without one.
    async fn move_entry(&mut self, from: &str, to: &[u8], entry: Entry<'_>) -> Result<()> {
        self.0.put(TableRef::CATALOG, to, &entry.encode()).await?;
        if let Some(row) = long_name_row(from) {
            self.0.delete(TableRef::CATALOG, &row).await?;
        }
        self.0.delete(TableRef::CATALOG, &entry_name(from)).await.map(drop)
    }

    async fn rename(&mut self, from: &str, to: &str, entry: Entry<'_>) -> Result<()> {
        self.keep_full_name(to).await?;
        self.move_entry(from, &entry_name(to), entry).await
    }

    async fn keep_full_name(&mut self, name: &str) -> Result<()> {
        let Some(row) = long_name_row(name) else { return Ok(()) };
        self.0.put(TableRef::CATALOG, &row, name.as_bytes()).await
    }

    /// Commits durably if `outcome` is a success. After a conflict it gives `None`, once the winner
    /// has finished.
    async fn conclude<T>(self, outcome: Result<T>) -> Result<Option<T>> {
        let Some(rival) = self.0.rival() else {
            let value = outcome?;
            return self.0.commit(true).await.map(|()| Some(value));
        };
        self.0.rollback().await?;
        rival.finished().await.map(|()| None)
    }
}

fn long_name_row(name: &str) -> Option<Vec<u8>> {
    full_name_row(&entry_name(name)).filter(|_| name.len() > MAX_SHORT_LEN)
}

fn check_len(what: &str, text: &str, limit: usize) -> Result<()> {
    if text.len() <= limit {
        return Ok(());
    }
    let message =
        format!("the {what} has {} bytes and the limit is {limit}; shorten it", text.len());
    Err(Error::new(ErrorKind::InvalidInput, message))
}

fn not_found(name: &str) -> Error {
    Error::new(
        ErrorKind::NotFound,
        format!("there is no table {name:?}; list the tables to see their names"),
    )
}

impl Transaction {
    /// The names that the tables had at this transaction's snapshot, in order.
    pub async fn table_names(&self) -> Result<Vec<String>> {
        Ok(list_tables(self).await?.into_iter().map(|table| table.name).collect())
    }

    /// Whether `table` was called `name` at this transaction's snapshot.
    pub async fn sees_table(&self, name: &str, table: TableRef) -> Result<bool> {
        let Some(value) = self.get(TableRef::CATALOG, &entry_name(name)).await? else {
            return Ok(false);
        };
        let tree = Entry::decode(self.view().pool(), &value)?.tree;
        Ok(self.view().store().catalog().table_at(tree).id() == table.id())
    }
}
