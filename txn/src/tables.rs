//! Opening, listing, renaming and dropping tables.

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::*},
    },
};

use parking_lot::Mutex;
use yieldstore_bufpool::PageId;
use yieldstore_index::{MAX_KEY_LEN, Tree};
use yieldstore_runtime::{Error, ErrorKind, Result};

use crate::{
    Bytes, Handle, Transaction,
    catalog::{self, CATALOG, ENTRY_LEN, Role},
    header::Content,
    hidden::{self, Hidden},
};

const MAX_TYPES_LEN: usize = 900;

/// What all handles of one table share. The root of a dropped table is not used again until the
/// database closes, so a root names one table.
pub struct TableState {
    /// The table's tree.
    pub tree: Tree,
    dropped: AtomicBool,
}

impl TableState {
    /// Whether the table has been dropped. A transaction that has seen `false` keeps its pages.
    #[inline]
    pub fn is_dropped(&self) -> bool {
        self.dropped.load(SeqCst)
    }
}

#[derive(Default)]
pub(crate) struct OpenTables(Mutex<HashMap<PageId, Arc<TableState>>>);

impl OpenTables {
    fn state(&self, tree: Tree) -> Arc<TableState> {
        let new = || Arc::new(TableState { tree, dropped: AtomicBool::new(false) });
        self.0.lock().entry(tree.0).or_insert_with(new).clone()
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

impl Transaction {
    /// The names of the tables in order, each with its tree and the names of its types.
    pub(crate) async fn tables(&self) -> Result<Vec<(String, Tree, String)>> {
        let (pool, mut tables) = (&*self.engine().pool, Vec::new());
        let mut cursor = self.cursor(CATALOG, Vec::new(), Some(vec![hidden::MARK]), false);
        while let Some((name, entry)) = cursor.next().await? {
            let text = |bytes: &[u8]| {
                String::from_utf8(bytes.to_vec()).map_err(|_| catalog::malformed(pool))
            };
            let (tree, _) = catalog::decode(pool, &entry)?;
            tables.push((text(&name)?, tree, text(&entry[ENTRY_LEN..])?));
        }
        Ok(tables)
    }

    async fn entry(&self, name: &str) -> Result<Option<(Tree, Bytes)>> {
        let Some(entry) = self.get(CATALOG, name.as_bytes()).await? else { return Ok(None) };
        Ok(Some((catalog::decode(&self.engine().pool, &entry)?.0, entry)))
    }

    async fn open_table(&mut self, name: &str, types: &str, create: bool) -> Result<Option<Tree>> {
        let tree = match self.entry(name).await? {
            Some((tree, entry)) => {
                let stored = String::from_utf8_lossy(&entry[ENTRY_LEN..]);
                if types.is_empty()
                    || stored == types
                    || stored.is_empty() && self.engine().is_read_only()
                {
                    return Ok(Some(tree));
                } else if !stored.is_empty() {
                    let message = format!(
                        "table {name:?} holds {stored} and not {types}; open it with its own types, or \
                         with typed_table_as if only their names have changed"
                    );
                    return Err(Error::new(ErrorKind::TypeMismatch, message));
                }
                tree
            }
            None if create => self.create_tree().await?,
            None => return Ok(None),
        };
        let entry = [&catalog::encode(tree, Role::User), types.as_bytes()].concat();
        self.write(CATALOG, name.as_bytes(), Content::Inline, &entry).await.map(|_| Some(tree))
    }

    async fn create_tree(&mut self) -> Result<Tree> {
        self.prepare_write().await?;
        let (engine, writer) = self.begin_steps()?;
        let (pool, log) = (&*engine.pool, writer.log);
        let allocate = || {
            writer.allocate(
                engine,
                || Ok((pool.find_root_page(log)?, 1)),
                |edit, root, fresh| Ok(_ = Tree::create(edit, pool.create(root, fresh)?)),
            )
        };
        Ok(Tree(pool.run(allocate).await?.0))
    }

    /// The new entry goes in first, so that the tree is never without one.
    async fn move_entry(&mut self, from: &str, to: &[u8], entry: &[u8]) -> Result<()> {
        self.put(CATALOG, to, entry).await?;
        self.delete(CATALOG, from.as_bytes()).await.map(drop)
    }

    /// Commits durably if `outcome` is a success. Gives `None` after a conflict, once the winner
    /// has finished.
    async fn conclude<T>(self, outcome: Result<T>) -> Result<Option<T>> {
        let Some(rival) = self.rival() else {
            let value = outcome?;
            return self.commit(true).await.map(|()| Some(value));
        };
        self.rollback().await?;
        rival.finished().await.map(|()| None)
    }
}

impl Handle {
    /// Opens a table, or with `create` makes it durably. Unless `types` is empty, it must be what the
    /// table has been given before, if anything.
    pub async fn table(
        &self,
        name: &str,
        types: &str,
        create: bool,
    ) -> Result<Option<Arc<TableState>>> {
        check_len("table name", name, MAX_KEY_LEN)?;
        check_len("description of the types", types, MAX_TYPES_LEN)?;
        loop {
            let mut transaction = self.begin();
            let opened = transaction.open_table(name, types, create).await;
            if let Some(tree) = transaction.conclude(opened).await? {
                return Ok(tree.map(|tree| self.engine().tables.state(tree)));
            }
        }
    }

    /// The names of the tables in order.
    pub async fn table_names(&self) -> Result<Vec<String>> {
        Ok(self.begin().tables().await?.into_iter().map(|(name, ..)| name).collect())
    }

    /// Gives a table another name, durably.
    pub async fn rename_table(&self, from: &str, to: &str) -> Result<()> {
        check_len("table name", to, MAX_KEY_LEN)?;
        loop {
            let mut transaction = self.begin();
            let (_, entry) = transaction.entry(from).await?.ok_or_else(|| not_found(from))?;
            if transaction.entry(to).await?.is_some() {
                let message =
                    format!("there is a table {to:?} already; drop it, or choose another name");
                return Err(Error::new(ErrorKind::AlreadyExists, message));
            }
            let moved = transaction.move_entry(from, to.as_bytes(), &entry).await;
            if transaction.conclude(moved).await?.is_some() {
                return Ok(());
            }
        }
    }

    /// Drops a table durably, and says whether it was there. The collector frees its pages.
    pub async fn drop_table(&self, name: &str) -> Result<bool> {
        // A task of its own, so that the table is never left marked and yet listed.
        let (handle, name) = (self.clone(), name.to_owned());
        self.runtime().spawn(async move { handle.mark_and_drop(&name).await }).await.flatten()
    }

    async fn mark_and_drop(&self, name: &str) -> Result<bool> {
        let engine = self.engine();
        // Two drops of one table would take back each other's mark.
        let _turn = engine.dropping.lock().await;
        loop {
            let mut transaction = self.begin();
            let Some((tree, _)) = transaction.entry(name).await? else { return Ok(false) };
            engine.pool.poison().check()?;
            // Whoever has found the mark unset began before the drop draws its stamp.
            let state = engine.tables.state(tree);
            state.dropped.store(true, SeqCst);

            let (hidden, entry) = (Hidden::Dropped(tree).name(), catalog::encode(tree, Role::User));
            let moved = transaction.move_entry(name, &hidden, &entry).await;
            state.dropped.store(moved.is_ok(), SeqCst);
            let outcome = transaction.conclude(moved).await;
            if let Ok(Some(())) = outcome {
                engine.announce_drop();
                return Ok(true);
            }
            state.dropped.store(false, SeqCst);
            outcome?;
        }
    }
}
