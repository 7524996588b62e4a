//! Table handles.

use std::{fmt, sync::Arc};

use yieldstore_runtime::ErrorKind;
use yieldstore_txn::{TableRef, TableState};

use super::DatabaseId;
use crate::{Database, Error, Result, TableStats};

/// A named, ordered map from keys to values, from [`Database::table`](crate::Database::table).
///
/// The handle works with the open database that made it, and does not keep that database open.
#[derive(Clone)]
pub struct Table {
    database: DatabaseId,
    state: Arc<TableState>,
    name: Arc<str>,
}

impl Table {
    pub(crate) fn new(database: DatabaseId, state: Arc<TableState>, name: &str) -> Self {
        Self { database, state, name: name.into() }
    }

    /// Returns the name that the table had when this handle was made.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Says whether the table [compresses](Database::set_compression) the values that are written now.
    pub fn is_compressed(&self) -> bool {
        self.state.is_compressed()
    }

    /// The table's tree, if the table belongs to `database` and has not been dropped.
    #[inline]
    pub(crate) fn tree_in(&self, database: DatabaseId) -> Result<TableRef> {
        let tree = self.state.get().filter(|_| self.database == database);
        tree.ok_or_else(|| self.refusal(database))
    }

    #[cold]
    fn refusal(&self, database: DatabaseId) -> Error {
        if self.database == database {
            let message =
                format!("table {:?} has been dropped; Database::table makes a new one", self.name);
            return Error::new(ErrorKind::NotFound, message);
        }
        Error::invalid_input(format!(
            "the handle of table {:?} comes from another database, or from an earlier open of this \
             one; get a new handle from Database::table",
            self.name
        ))
    }
}

impl fmt::Debug for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Table").field(&self.name).finish()
    }
}

impl Database {
    /// Opens the table called `name`, or creates it durably. A name has at most
    /// [`MAX_KEY_LEN`](crate::MAX_KEY_LEN) bytes.
    pub async fn table(&self, name: impl AsRef<str>) -> Result<Table> {
        Ok(self.open_table(name.as_ref(), true).await?.expect("it is created"))
    }

    /// Opens the table called `name`, or returns `None` if there is no such table.
    pub async fn existing_table(&self, name: impl AsRef<str>) -> Result<Option<Table>> {
        self.open_table(name.as_ref(), false).await
    }

    async fn open_table(&self, name: &str, create: bool) -> Result<Option<Table>> {
        let state = self.handle()?.table(name, create).await.map_err(Error::from_inner)?;
        Ok(state.map(|(state, _)| Table::new(self.id(), state, name)))
    }

    /// Returns the names of the tables, in order.
    ///
    /// ```
    /// # futures::executor::block_on(async {
    /// # let folder = tempfile::tempdir().unwrap();
    /// # let db = yieldstore::Database::open(folder.path()).await?;
    /// db.table("drafts").await?;
    /// db.table("scratch").await?;
    /// db.rename_table("drafts", "posts").await?;
    /// assert!(db.drop_table("scratch").await?);
    /// assert_eq!(db.table_names().await?, ["posts"]);
    /// # db.close().await }).unwrap();
    /// ```
    pub async fn table_names(&self) -> Result<Vec<String>> {
        self.handle()?.table_names().await.map_err(Error::from_inner)
    }

    /// Renames the table `from` to `to`, durably. The new name must not be taken. The table's handles go on
    /// working.
    pub async fn rename_table(&self, from: impl AsRef<str>, to: impl AsRef<str>) -> Result<()> {
        let (from, to) = (from.as_ref(), to.as_ref());
        self.handle()?.rename_table(from, to).await.map_err(Error::from_inner)
    }

    /// Drops a table and its rows, durably, and says whether it was there.
    ///
    /// Calls with its handles then fail with [`NotFound`](crate::ErrorKind::NotFound), even in transactions
    /// that are already open. Its pages are freed in the background once those transactions have ended.
    pub async fn drop_table(&self, name: impl AsRef<str>) -> Result<bool> {
        self.handle()?.drop_table(name.as_ref()).await.map_err(Error::from_inner)
    }

    /// Turns the compression of values on or off for the table called `name`, and stores that setting
    /// durably. It is off for a new table.
    ///
    /// The setting applies to the values that are written from now on, and earlier ones stay readable.
    /// Turning it on needs the crate's `compression` feature, and so does reading a compressed value.
    /// Without the feature, both fail with [`InvalidInput`](crate::ErrorKind::InvalidInput).
    ///
    /// Each value of 32 bytes to 1 MiB is compressed on its own with Zstandard, if that saves an eighth. A
    /// dictionary is trained on the first 256 KiB of values, so small rows that are alike compress too.
    ///
    /// ```
    /// # futures::executor::block_on(async {
    /// # let folder = tempfile::tempdir().unwrap();
    /// # let db = yieldstore::Database::open(folder.path()).await?;
    /// let events = db.table("events").await?;
    /// db.set_compression("events", true).await?;
    /// assert!(events.is_compressed());
    /// # db.close().await }).unwrap();
    /// ```
    pub async fn set_compression(&self, name: impl AsRef<str>, is_on: bool) -> Result<()> {
        self.handle()?.set_compression(name.as_ref(), is_on).await.map_err(Error::from_inner)
    }

    /// Estimates the number of rows in a table, in a time that does not grow with the table. It samples 128
    /// of the pages that hold the rows, and is usually within a few percent. Rows that are not committed
    /// yet count too.
    ///
    /// [`Transaction::count`](crate::Transaction::count) gives the exact number.
    pub async fn estimate_rows(&self, table: &Table) -> Result<u64> {
        let _snapshot = self.begin();
        self.handle()?.estimate_rows(table.tree_in(self.id())?).await.map_err(Error::from_inner)
    }

    /// Counts a table's rows and measures the space that it takes. It reads every page that holds its rows,
    /// while writers go on.
    pub async fn table_stats(&self, table: &Table) -> Result<TableStats> {
        // An open transaction keeps the pages of the table from being freed if it is dropped meanwhile.
        let _snapshot = self.begin();
        let measured = self.handle()?.measure(table.tree_in(self.id())?).await;
        measured.map(TableStats::new).map_err(Error::from_inner)
    }
}
