//! The handle of an open database.

use std::path::Path;

use super::{Iter, Transaction};
use crate::{
    Error, Isolation, KeyRange, Options, Result, Stats, Table, TableStats, Watcher, block_on,
};

/// An open database whose calls block. Clones are cheap and share it, across threads too. Dropping the last
/// clone and the last transaction closes it, as described for the [async `Database`](crate::Database).
#[derive(Clone, Debug)]
pub struct Database(crate::Database);

impl From<crate::Database> for Database {
    fn from(db: crate::Database) -> Self {
        Self(db)
    }
}

impl Database {
    /// Opens, creates or recovers the database in the folder at `path`, with the default options.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        Self::open_with(Options::new(), path)
    }

    /// Opens, creates or recovers the database in the folder at `path`, with the given options.
    pub fn open_with(options: Options, path: impl AsRef<Path>) -> Result<Self> {
        block_on(options.open(path)).map(Self)
    }

    /// Creates a database whose folder is removed when it closes. See [`Options::temporary`].
    pub fn temporary(options: Options) -> Result<Self> {
        block_on(options.temporary()).map(Self)
    }

    /// Returns the async handle of this database, which has the calls that this type lacks.
    pub fn as_async(&self) -> &crate::Database {
        &self.0
    }

    /// Begins a transaction that sees the database as it is now, including every commit that has returned.
    #[must_use]
    pub fn begin(&self) -> Transaction {
        self.0.begin().into()
    }

    /// Begins a transaction with the given [`Isolation`]. It sees every commit that has returned.
    #[must_use]
    pub fn begin_with(&self, isolation: Isolation) -> Transaction {
        self.0.begin_with(isolation).into()
    }

    /// Runs `body` in a transaction, and again after each conflict. It commits on `Ok` and rolls back on `Err`.
    /// See [`Database::transact`](crate::Database::transact).
    pub fn transact<T, E: From<Error>>(
        &self,
        body: impl FnMut(&mut Transaction) -> Result<T, E>,
    ) -> Result<T, E> {
        self.transact_with(Isolation::Snapshot, body)
    }

    /// Runs `body` in a transaction with the given isolation. As [`transact`](Self::transact) does, it
    /// commits on `Ok`, rolls back on `Err`, and runs `body` again after a conflict.
    pub fn transact_with<T, E: From<Error>>(
        &self,
        isolation: Isolation,
        mut body: impl FnMut(&mut Transaction) -> Result<T, E>,
    ) -> Result<T, E> {
        block_on(self.0.transact_with(isolation, |guard| {
            std::future::ready(guard.lend(|transaction| {
                let mut transaction = Transaction::from(transaction);
                let outcome = body(&mut transaction);
                (transaction.into_async(), outcome)
            }))
        }))
    }

    /// Returns an iterator that waits for each later commit which writes a key in `range`.
    /// See [`Database::watch`](crate::Database::watch).
    pub fn watch(&self, table: &Table, range: impl KeyRange) -> Result<Iter<Watcher>> {
        block_on(self.0.watch(table, range)).map(Iter::new)
    }

    /// Returns the database's counters and latency histograms, which start when it is opened.
    pub fn stats(&self) -> Stats {
        self.0.stats()
    }

    /// Opens the table called `name`, or creates it durably.
    /// See [`Database::table`](crate::Database::table).
    pub fn table(&self, name: impl AsRef<str>) -> Result<Table> {
        block_on(self.0.table(name))
    }

    /// Opens the table called `name`, or returns `None` if there is no such table.
    /// See [`Database::existing_table`](crate::Database::existing_table).
    pub fn existing_table(&self, name: impl AsRef<str>) -> Result<Option<Table>> {
        block_on(self.0.existing_table(name))
    }

    /// Returns the names of the tables, in order.
    /// See [`Database::table_names`](crate::Database::table_names).
    pub fn table_names(&self) -> Result<Vec<String>> {
        block_on(self.0.table_names())
    }

    /// Renames the table `from` to `to`. See [`Database::rename_table`](crate::Database::rename_table).
    pub fn rename_table(&self, from: impl AsRef<str>, to: impl AsRef<str>) -> Result<()> {
        block_on(self.0.rename_table(from, to))
    }

    /// Drops a table, and says whether it was there.
    /// See [`Database::drop_table`](crate::Database::drop_table).
    pub fn drop_table(&self, name: impl AsRef<str>) -> Result<bool> {
        block_on(self.0.drop_table(name))
    }

    /// Estimates the number of rows in a table. See
    /// [`Database::estimate_rows`](crate::Database::estimate_rows).
    pub fn estimate_rows(&self, table: &Table) -> Result<u64> {
        block_on(self.0.estimate_rows(table))
    }

    /// Counts a table's rows and measures the space that it takes. See
    /// [`Database::table_stats`](crate::Database::table_stats).
    pub fn table_stats(&self, table: &Table) -> Result<TableStats> {
        block_on(self.0.table_stats(table))
    }

    /// Waits until every earlier commit is on the disk. See [`Database::flush`](crate::Database::flush).
    pub fn flush(&self) -> Result<()> {
        block_on(self.0.flush())
    }

    /// Reads the whole database, and fails on any damage.
    /// See [`Database::check`](crate::Database::check).
    pub fn check(&self) -> Result<()> {
        block_on(self.0.check())
    }

    /// Copies the database into a new or empty folder.
    /// See [`Database::backup`](crate::Database::backup).
    pub fn backup(&self, path: impl AsRef<Path>) -> Result<()> {
        block_on(self.0.backup(path))
    }

    /// Gives free space back to the file system. See [`Database::compact`](crate::Database::compact).
    pub fn compact(&self) -> Result<()> {
        block_on(self.0.compact())
    }

    /// Closes the database, which writes all changes to the disk and releases the folder's lock.
    /// See [`Database::close`](crate::Database::close).
    pub fn close(&self) -> Result<()> {
        block_on(self.0.close())
    }
}
