//! Opening, listing, renaming and dropping tables. Each is a transaction on the catalog.

use std::sync::Arc;

use yieldstore_bufpool::PageId;
use yieldstore_index::{MAX_KEY_LEN, Tree};
use yieldstore_runtime::{
    Error, ErrorKind, Result,
    test_hooks::{self, Rare},
};

use crate::{
    catalog::{self, Entry, HIDDEN_MARK, HiddenTable, Role, TableRef, TableState},
    engine::Sessions,
    row::Content,
    transaction::Transaction,
};

/// The longest description of a table. With the longest name, its catalog row still fits into a leaf.
pub const MAX_DESCRIPTION_LEN: usize = 946;

/// A user's table as the catalog lists it.
pub(crate) struct TableInfo {
    pub(crate) name: String,
    pub(crate) table: TableRef,
    pub(crate) types: String,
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
        tables.push(TableInfo { name: text(&name)?, table, types: text(entry.types)? });
    }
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
                None if create => {
                    transaction.describe(name, None, "").await.map(|tree| Some((tree, Vec::new())))
                }
                found => Ok(found),
            };
            let engine = self.sessions.engine();
            let opened =
                opened.map(|found| found.map(|(tree, text)| (engine.catalog().open(tree), text)));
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
        let (tree, stored) = transaction.find(name).await?.unzip();
        if stored.as_deref() != old.map(str::as_bytes) {
            return Ok(None);
        }
        let described = transaction.describe(name, tree, new).await;
        transaction
            .conclude(described.map(|tree| self.sessions.engine().catalog().open(tree)))
            .await
    }

    /// Gives a table another name, durably.
    pub(crate) async fn rename_table(self, from: &str, to: &str) -> Result<()> {
        check_len("table name", to, MAX_KEY_LEN)?;
        loop {
            let mut transaction = self.begin();
            let (tree, types) = transaction.find(from).await?.ok_or_else(|| not_found(from))?;
            if transaction.find(to).await?.is_some() {
                let message =
                    format!("there is a table {to:?} already; drop it, or choose another name");
                return Err(Error::new(ErrorKind::AlreadyExists, message));
            }
            let entry = Entry { tree, role: Role::User, types: &types };
            let moved = transaction.move_entry(from, to.as_bytes(), entry).await;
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
            let Some((tree, _)) = transaction.find(name).await? else { return Ok(false) };
            engine.pool().poison().check()?;
            // From here only the transactions that are open already can use the table.
            let state = engine.catalog().open(tree);
            state.set_dropped(true);

            let hidden = HiddenTable::Dropped(tree).name();
            let moved =
                transaction.move_entry(name, &hidden, Entry::untyped(tree, Role::User)).await;
            state.set_dropped(moved.is_ok());
            let outcome = transaction.conclude(moved).await;
            if let Ok(Some(())) = outcome {
                engine.gc().free_later(tree);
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
        let found = transaction.find(name).await?.filter(|(tree, _)| tree.0 >= end);
        let Some((old, types)) = found else { return Ok(()) };
        let moved = transaction.move_root(name, old, &types).await;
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

/// A transaction that reads and writes only the catalog.
struct CatalogTransaction(Transaction);

impl CatalogTransaction {
    /// A table's tree and the description of its types.
    async fn find(&self, name: &str) -> Result<Option<(Tree, Vec<u8>)>> {
        let Some(value) = self.0.get(TableRef::CATALOG, name.as_bytes()).await? else {
            return Ok(None);
        };
        let entry = Entry::decode(self.0.view().pool(), &value)?;
        Ok(Some((entry.tree, entry.types.to_vec())))
    }

    /// Writes the entry of a user's table, which gets a new tree if it has none.
    async fn describe(
        &mut self,
        name: &str,
        tree: Option<Tree>,
        description: &str,
    ) -> Result<Tree> {
        let tree = match tree {
            Some(tree) => tree,
            None => self.0.create_tree().await?,
        };
        let entry = Entry { tree, role: Role::User, types: description.as_bytes() };
        // It writes directly, because `put` would first free a root that has just been allocated.
        self.0.write(TableRef::CATALOG, name.as_bytes(), Content::Inline, &entry.encode()).await?;
        Ok(tree)
    }

    /// Returns the new root, if a lower page was free. The old root gets its hidden entry first, so that it is
    /// never without one.
    async fn move_root(&mut self, name: &str, old: Tree, types: &[u8]) -> Result<Option<Tree>> {
        let hidden = Entry::untyped(old, Role::User).encode();
        self.0.put(TableRef::CATALOG, &HiddenTable::Dropped(old).name(), &hidden).await?;
        let new = self.0.create_tree().await?;
        if new.0 > old.0 {
            return Ok(None);
        }
        let entry = Entry { tree: new, role: Role::User, types };
        self.0.write(TableRef::CATALOG, name.as_bytes(), Content::Inline, &entry.encode()).await?;
        self.0.move_root_at_commit(old, new);
        Ok(Some(new))
    }

    /// The new entry goes in first, so that the tree is never without one.
    async fn move_entry(&mut self, from: &str, to: &[u8], entry: Entry<'_>) -> Result<()> {
        self.0.put(TableRef::CATALOG, to, &entry.encode()).await?;
        self.0.delete(TableRef::CATALOG, from.as_bytes()).await.map(drop)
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
