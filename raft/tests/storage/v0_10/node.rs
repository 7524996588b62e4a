//! A node's storage in a temporary folder, with the application of the tests for 0.9.

use std::{collections::BTreeMap, error::Error, fmt, fs, io};

use futures::stream;
use openraft_0_10::{
    BasicNode, Entry, EntryPayload, LogId, Membership, RaftLogReader, RaftSnapshotBuilder,
    impls::leader_id_adv::LeaderId,
    storage::{RaftLogStorageExt, RaftStateMachine},
    type_config::alias::{EntryOf, LogIdOf, SnapshotMetaOf},
};
use tempfile::TempDir;
use tokio::io::AsyncWriteExt;
use yieldstore::{Database, Table, Transaction};
use yieldstore_raft::v0_10::{self, Application, LogStore, StateMachine};

use crate::node::{Command, Tables, bytes_of, options, rows_of};

openraft_0_10::declare_raft_types!(pub Types: D = Command, R = u64);

pub type Meta = SnapshotMetaOf<Types>;

impl fmt::Display for Command {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}

impl Application for Tables {
    type Config = Types;

    fn tables(&self) -> Vec<Table> {
        self.0.clone()
    }

    /// Answers with the command's index, which shows whose response a client was given.
    async fn apply(
        &self,
        tx: &mut Transaction,
        log_id: &LogIdOf<Types>,
        command: &Command,
    ) -> Result<u64, Box<dyn Error + Send + Sync>> {
        self.run(tx, command).await?;
        Ok(log_id.index)
    }
}

pub fn log_id(index: u64) -> LogIdOf<Types> {
    LogId::new(LeaderId { term: 1, node_id: 1 }, index)
}

pub fn entry(index: u64, command: Command) -> EntryOf<Types> {
    Entry { log_id: log_id(index), payload: EntryPayload::Normal(command) }
}

pub fn put(index: u64, table: usize, key: &str, value: &str) -> EntryOf<Types> {
    entry(index, Command::Put { table, key: key.into(), value: value.into() })
}

pub fn members(index: u64) -> EntryOf<Types> {
    let nodes = BTreeMap::from([1, 2].map(|id| (id, BasicNode::new(""))));
    let membership = Membership::new(vec![[1, 2].into()], nodes).unwrap();
    Entry { log_id: log_id(index), payload: EntryPayload::Membership(membership) }
}

pub struct Node {
    pub log: LogStore<Types>,
    pub state: StateMachine<Tables>,
    pub db: Database,
    pub tables: Vec<Table>,
    pub folder: TempDir,
}

impl Node {
    pub async fn new() -> Self {
        Self::open(tempfile::tempdir().unwrap()).await
    }

    pub async fn open(folder: TempDir) -> Self {
        let db = options().open(folder.path().join("db")).await.unwrap();
        let tables = vec![db.table("first").await.unwrap(), db.table("second").await.unwrap()];
        let opened = v0_10::open(&db, Tables(tables.clone()), folder.path().join("spool")).await;
        let (log, state) = opened.unwrap();
        Self { log, state, db, tables, folder }
    }

    pub async fn close(self) -> TempDir {
        self.db.close().await.unwrap();
        self.folder
    }

    pub async fn reopen(self) -> Self {
        Self::open(self.close().await).await
    }

    pub async fn apply(&mut self, entries: Vec<EntryOf<Types>>) -> io::Result<()> {
        self.state.apply(stream::iter(entries.into_iter().map(|entry| Ok((entry, None))))).await
    }

    /// Stores and applies the entries, as Raft does.
    pub async fn commit(&mut self, entries: Vec<EntryOf<Types>>) {
        self.log.blocking_append(entries.clone()).await.unwrap();
        self.apply(entries).await.unwrap();
    }

    pub async fn indexes(&mut self) -> Vec<u64> {
        let entries = self.log.try_get_log_entries(..).await.unwrap();
        entries.iter().map(|entry| entry.log_id.index).collect()
    }

    pub async fn rows(&self) -> Vec<(usize, Vec<u8>, Vec<u8>)> {
        rows_of(&self.db, &self.tables).await
    }

    pub async fn snapshot(&mut self) -> (Meta, Vec<u8>) {
        let built = self.state.build_snapshot().await.unwrap();
        (built.meta, bytes_of(Box::new(built.snapshot)).await)
    }

    /// Installs without the inbox's check.
    pub async fn install(&mut self, meta: &Meta, bytes: &[u8]) -> io::Result<()> {
        let mut data = self.state.inbox().begin().await?;
        data.write_all(bytes).await?;
        self.state.install_snapshot(meta, data).await
    }

    pub fn spooled(&self) -> usize {
        fs::read_dir(self.folder.path().join("spool")).unwrap().count()
    }
}
