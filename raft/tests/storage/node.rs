//! A node's storage in a temporary folder, with a small application.

use std::{collections::BTreeSet, error::Error, fs, path::PathBuf};

use futures::TryStreamExt;
use openraft::{
    CommittedLeaderId, Entry, EntryPayload, LogId, Membership, RaftLogReader, RaftSnapshotBuilder,
    SnapshotMeta, StorageError,
    storage::{RaftLogStorageExt, RaftStateMachine},
};
use serde::{Deserialize, Serialize};
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use yieldstore::{Database, Options, Table, Transaction};
use yieldstore_raft::{Application, LogStore, SnapshotData, StateMachine};

openraft::declare_raft_types!(pub Types: D = Command, R = (), SnapshotData = SnapshotData);

pub type Meta = SnapshotMeta<u64, openraft::BasicNode>;

#[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
pub enum Command {
    Put {
        table: usize,
        key: Vec<u8>,
        value: Vec<u8>,
    },
    /// Writes a value of that many blocks of 4 KiB, each filled with its number.
    Fill {
        key: u32,
        blocks: usize,
    },
    Note(Note),
    Fail,
    Patch(Option<Option<u8>>, Option<()>),
}

#[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
#[serde(untagged)]
pub enum Note {
    Address { address: std::net::IpAddr },
    Json(serde_json::Value),
}

pub struct Tables(pub Vec<Table>);

impl Application for Tables {
    type Config = Types;

    fn tables(&self) -> Vec<Table> {
        self.0.clone()
    }

    async fn apply(
        &self,
        tx: &mut Transaction,
        _: &LogId<u64>,
        command: &Command,
    ) -> Result<(), Box<dyn Error + Send + Sync>> {
        self.run(tx, command).await
    }
}

impl Tables {
    pub async fn run(
        &self,
        tx: &mut Transaction,
        command: &Command,
    ) -> Result<(), Box<dyn Error + Send + Sync>> {
        match command {
            Command::Put { table, key, value } => tx.put(&self.0[*table], key, value).await?,
            Command::Fill { key, blocks } => {
                let mut value = tx.create_value(&self.0[0], key.to_be_bytes())?;
                for block in 0..*blocks {
                    value.write([block as u8; 4096]).await?;
                }
                value.finish().await?;
            }
            Command::Note(_) | Command::Patch(..) => {}
            Command::Fail => return Err("the application gives up".into()),
        }
        Ok(())
    }
}

pub fn log_id(index: u64) -> LogId<u64> {
    LogId::new(CommittedLeaderId::new(1, 1), index)
}

pub fn entry(index: u64, command: Command) -> Entry<Types> {
    Entry { log_id: log_id(index), payload: EntryPayload::Normal(command) }
}

pub fn put(
    index: u64,
    table: usize,
    key: impl Into<Vec<u8>>,
    value: impl Into<Vec<u8>>,
) -> Entry<Types> {
    entry(index, Command::Put { table, key: key.into(), value: value.into() })
}

pub fn members(index: u64) -> Entry<Types> {
    let membership = Membership::new(vec![BTreeSet::from([1, 2])], None);
    Entry { log_id: log_id(index), payload: EntryPayload::Membership(membership) }
}

pub fn options() -> Options {
    Options::new().cache_size(8 << 20).workers(1)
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
        Self::open(tempfile::tempdir().unwrap(), &["first", "second"]).await.unwrap()
    }

    pub async fn open(folder: TempDir, names: &[&str]) -> Result<Self, StorageError<u64>> {
        let (db, mut tables) =
            (options().open(folder.path().join("db")).await.unwrap(), Vec::new());
        for name in names {
            tables.push(db.table(name).await.unwrap());
        }
        match yieldstore_raft::open(&db, Tables(tables.clone()), folder.path().join("spool")).await
        {
            Ok((log, state)) => Ok(Self { log, state, db, tables, folder }),
            Err(error) => {
                db.close().await.unwrap();
                Err(error)
            }
        }
    }

    pub async fn reopen(self) -> Self {
        self.try_reopen().await.unwrap()
    }

    pub async fn try_reopen(self) -> Result<Self, StorageError<u64>> {
        self.db.close().await.unwrap();
        drop(self.state);
        Self::open(self.folder, &["first", "second"]).await
    }

    /// Stores and applies the entries, as Raft does.
    pub async fn commit(&mut self, entries: Vec<Entry<Types>>) {
        self.log.blocking_append(entries.clone()).await.unwrap();
        self.state.apply(entries).await.unwrap();
    }

    pub async fn indexes(&mut self) -> Vec<u64> {
        let entries = self.log.try_get_log_entries(..).await.unwrap();
        entries.iter().map(|entry| entry.log_id.index).collect()
    }

    pub async fn applied(&mut self) -> Option<u64> {
        self.state.applied_state().await.unwrap().0.map(|log_id| log_id.index)
    }

    pub async fn rows(&self) -> Vec<(usize, Vec<u8>, Vec<u8>)> {
        rows_of(&self.db, &self.tables).await
    }

    pub async fn snapshot(&mut self) -> (Meta, Vec<u8>) {
        let built = self.state.get_snapshot_builder().await.build_snapshot().await.unwrap();
        (built.meta, bytes_of(built.snapshot).await)
    }

    pub async fn install(&mut self, meta: &Meta, bytes: &[u8]) -> Result<(), StorageError<u64>> {
        let mut data = self.state.begin_receiving_snapshot().await?;
        data.write_all(bytes).await.unwrap();
        data.shutdown().await.unwrap();
        self.state.install_snapshot(meta, data).await
    }

    pub fn spooled(&self) -> Vec<PathBuf> {
        let files = fs::read_dir(self.folder.path().join("spool")).unwrap();
        files.map(|file| file.unwrap().path()).collect()
    }
}

pub async fn rows_of(db: &Database, tables: &[Table]) -> Vec<(usize, Vec<u8>, Vec<u8>)> {
    let (tx, mut rows) = (db.begin(), Vec::new());
    for (number, table) in tables.iter().enumerate() {
        let mut scan = tx.scan(table);
        while let Some((key, value)) = scan.try_next().await.unwrap() {
            rows.push((number, key.into(), value.into()));
        }
    }
    rows
}

pub async fn bytes_of(mut data: Box<SnapshotData>) -> Vec<u8> {
    let mut bytes = Vec::new();
    data.read_to_end(&mut bytes).await.unwrap();
    bytes
}

#[track_caller]
pub fn assert_refused<T>(outcome: Result<T, impl Error>, reason: &str) {
    let message = outcome.err().expect("it should have been refused").to_string();
    assert!(message.contains(reason), "{message:?} does not say {reason:?}");
}
