//! The log store and the state machine of [`openraft`] 0.9 and 0.10, on [`yieldstore`].
//!
//! The items on this page are for openraft 0.9. The feature `openraft-0-10` adds the module `v0_10`,
//! which has the same for 0.10. Both keep the same tables and follow the rules below.
//!
//! Implement [`Application`] to say what a command does, name [`SnapshotData`] in your type
//! configuration, and hand what [`open`] returns to [`openraft::Raft::new`]. It needs tokio.
//!
//! ```
//! use std::error::Error;
//!
//! use openraft::{Entry, EntryPayload, LogId, storage::RaftStateMachine};
//! use yieldstore::{Database, Table, Transaction};
//! use yieldstore_raft::{Application, SnapshotData};
//!
//! openraft::declare_raft_types!(Types: D = String, R = bool, SnapshotData = SnapshotData);
//!
//! /// Gives each name to the first who asks for it.
//! struct Names(Table);
//!
//! impl Application for Names {
//!     type Config = Types;
//!
//!     fn tables(&self) -> Vec<Table> {
//!         vec![self.0.clone()]
//!     }
//!
//!     async fn apply(
//!         &self,
//!         tx: &mut Transaction,
//!         _: &LogId<u64>,
//!         name: &String,
//!     ) -> Result<bool, Box<dyn Error + Send + Sync>> {
//!         let is_free = tx.get(&self.0, name).await?.is_none();
//!         tx.put(&self.0, name, "").await?;
//!         Ok(is_free)
//!     }
//! }
//!
//! #[tokio::main]
//! async fn main() -> Result<(), Box<dyn Error>> {
//!     let folder = tempfile::tempdir()?;
//!     let db = Database::open(folder.path().join("db")).await?;
//!     let names = Names(db.table("names").await?);
//!     let (_log, mut state) = yieldstore_raft::open(&db, names, folder.path().join("spool")).await?;
//!
//!     // Raft makes this call once the cluster has committed the entries.
//!     let claim = |index| Entry {
//!         log_id: LogId { index, ..LogId::default() },
//!         payload: EntryPayload::Normal("ada".to_owned()),
//!     };
//!     assert_eq!(state.apply([claim(1), claim(2)]).await?, [true, false]);
//!     Ok(db.close().await?)
//! }
//! ```
//!
//! # Rules
//!
//! 1. The log and the state are in one database, and each call that changes them is one transaction.
//!    So a crash leaves no hole in the log, and the tables always match the applied log id and
//!    membership that are stored with them.
//! 2. Every change but an apply is durable before its call returns. That includes the committed log
//!    id, so a restart applies again whatever a crash took back, before anything can be read.
//! 3. An apply does not wait for the disk. A crash that keeps a later commit keeps the apply too, so
//!    a purge never outlives the applies that came before it.
//! 4. The stored log is never purged past the stored state. openraft 0.9 purges without waiting for
//!    the install that justifies it, so such a purge only hides the entries in memory. The install
//!    removes them, and openraft appends nothing until it has.
//! 5. An install checks the whole snapshot, and then replaces the tables, the applied log id and the
//!    membership, and purges the log, in one transaction. Readers and crashes see all of it or none.
//! 6. A snapshot's rows and its meta are read by one transaction, so they are of one moment.
//! 7. No file in the spool folder is needed after a restart, because the state itself is durable.
//! 8. A store passes from one release of openraft to the other only if the new one reads all of it.
//!    Nothing is converted, and a refusal changes nothing.
//!
//! # Departures
//!
//! A snapshot is usually a copy of the state, made every few thousand entries. That would rewrite a
//! large database all the time. Here building one only notes how far the state has come, and the
//! rows are written out when a follower needs them, as they are by then. openraft accepts a snapshot
//! that is newer than the one it asked for.

mod encoding;
mod fault;
mod handover;
mod log;
mod machine;
mod outline;
mod release;
mod snapshot_data;
mod snapshots;
mod spool;
mod store;
mod stream;
#[cfg(feature = "openraft-0-10")]
pub mod v0_10;
mod v0_9;

pub use snapshot_data::SnapshotData;
pub use v0_9::{Application, LogStore, StateMachine, open};
