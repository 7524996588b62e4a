//! The front door of the engine.
//!
//! The calls that are not hot return boxed futures. The body of an `async fn` is compiled again in
//! every crate that awaits it, and a box keeps that work in this one.

use std::{path::Path, sync::Arc};

use futures_util::{FutureExt, TryFutureExt, future::BoxFuture};
use yieldstore_runtime::{Result, Runtime, Warning};

use crate::{
    catalog::{TableRef, TableState},
    engine::{self, Config, Purpose, Sessions, Stats, Watcher},
    maintenance::{self, TableStats},
    schema::Schema,
    transaction::Transaction,
};

/// A table and its description.
type DescribedTable = (Arc<TableState>, String);

/// An open database. It closes when this and its transactions are gone.
#[derive(Clone)]
pub struct Handle {
    sessions: Sessions,
}

impl Handle {
    /// Opens, creates or recovers the database at `path`. It takes over `runtime` and stops it in the end.
    pub fn open(runtime: Runtime, path: &Path, config: Config) -> BoxFuture<'_, Result<Self>> {
        engine::open(runtime, path, config, Purpose::Use)
            .map_ok(|sessions| Self { sessions })
            .boxed()
    }

    /// Rolls back the open transactions, writes everything out and releases the folder and the threads.
    pub fn close(&self) -> BoxFuture<'_, Result<()>> {
        self.sessions.engine().close().boxed()
    }

    /// Has the close call `cleanup`, which may block, once everything is written and while the folder is
    /// still locked. The close must not have begun.
    pub fn at_close(&self, cleanup: impl FnOnce() + Send + 'static) {
        self.sessions.engine().at_close(Box::new(cleanup));
    }

    /// Begins to watch the keys from `low` and below `high`.
    pub fn watch(&self, table: TableRef, low: Vec<u8>, high: Option<Vec<u8>>) -> Result<Watcher> {
        Watcher::start(self.sessions.engine(), table.id(), low, high)
    }

    /// Estimates the rows of `table` as it stands, from a fixed number of leaves.
    pub fn estimate_rows(&self, table: TableRef) -> BoxFuture<'_, Result<u64>> {
        maintenance::estimate_rows(self.sessions.engine().store(), table.tree()).boxed()
    }

    /// Takes a snapshot.
    #[inline]
    pub fn begin(&self) -> Transaction {
        Transaction::begin(self.sessions.local())
    }

    /// Takes a snapshot, for a transaction that is serializable with others of its kind.
    pub fn begin_serializable(&self) -> Transaction {
        Transaction::begin_serializable(self.sessions.local())
    }

    /// The workers.
    pub fn runtime(&self) -> &Runtime {
        self.sessions.engine().runtime()
    }

    /// Fails once the database has begun to close.
    pub fn ensure_open(&self) -> Result<()> {
        self.sessions.engine().ensure_open()
    }

    /// Makes every earlier commit durable.
    pub async fn flush(&self) -> Result<()> {
        self.sessions.engine().flush().await
    }

    /// What the open found wrong, and got past.
    pub fn warnings(&self) -> Vec<Warning> {
        self.sessions.engine().warnings()
    }

    /// The counters.
    pub fn stats(&self) -> Stats {
        self.sessions.engine().stats()
    }

    /// Opens a table, or with `create` makes it durably. It comes with its description.
    pub fn table<'a>(
        &'a self,
        name: &'a str,
        create: bool,
    ) -> BoxFuture<'a, Result<Option<DescribedTable>>> {
        Schema::new(&self.sessions).open_table(name, create).boxed()
    }

    /// Changes a table's description from `old` to `new`, or creates the table if `old` is `None`,
    /// durably. It gives `None`, and changes nothing, if the table is not as `old` says.
    pub fn describe_table<'a>(
        &'a self,
        name: &'a str,
        old: Option<&'a str>,
        new: &'a str,
    ) -> BoxFuture<'a, Result<Option<Arc<TableState>>>> {
        Schema::new(&self.sessions).describe_table(name, old, new).boxed()
    }

    /// The names of the tables in order.
    pub fn table_names(&self) -> BoxFuture<'_, Result<Vec<String>>> {
        async move { self.begin().table_names().await }.boxed()
    }

    /// Gives a table another name, durably.
    pub fn rename_table<'a>(&'a self, from: &'a str, to: &'a str) -> BoxFuture<'a, Result<()>> {
        Schema::new(&self.sessions).rename_table(from, to).boxed()
    }

    /// Drops a table durably, and says whether it was there. The collector frees its pages.
    pub fn drop_table<'a>(&'a self, name: &'a str) -> BoxFuture<'a, Result<bool>> {
        async move {
            let sessions = self.sessions.clone();
            let name = name.to_owned();
            // A task of its own finishes the drop even if the caller's future is dropped.
            let task = async move { Schema::new(&sessions).drop_table(&name).await };
            self.runtime().spawn(task).await.flatten()
        }
        .boxed()
    }

    /// Says durably whether a table compresses the values that are written from now on.
    pub fn set_compression<'a>(&'a self, name: &'a str, is_on: bool) -> BoxFuture<'a, Result<()>> {
        async move {
            let sessions = self.sessions.clone();
            let name = name.to_owned();
            let task = async move { Schema::new(&sessions).set_compression(&name, is_on).await };
            self.runtime().spawn(task).await.flatten()
        }
        .boxed()
    }

    /// Reads every leaf of `table` as it stands, without a snapshot.
    pub fn measure(&self, table: TableRef) -> BoxFuture<'_, Result<TableStats>> {
        TableStats::measure(self.sessions.engine().store(), table.tree()).boxed()
    }

    /// Verifies checksums, tree structure and page accounting. Writers wait meanwhile.
    pub fn check(&self) -> BoxFuture<'_, Result<()>> {
        let engine = self.sessions.engine();
        async move {
            engine.ensure_open()?;
            engine.verify_in_place().await?;
            maintenance::check(engine).await
        }
        .boxed()
    }

    /// Gives as much of the data file back as the open transactions allow.
    pub fn compact(&self) -> BoxFuture<'_, Result<()>> {
        maintenance::compact(&self.sessions).boxed()
    }

    /// Copies what is committed now into the empty folder at `path`, which `runtime` will serve.
    pub fn backup<'a>(&'a self, runtime: Runtime, path: &'a Path) -> BoxFuture<'a, Result<()>> {
        maintenance::backup(&self.sessions, runtime, path).boxed()
    }
}
