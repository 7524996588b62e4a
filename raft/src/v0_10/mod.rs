//! The log store and the state machine of openraft 0.10. It needs the feature `openraft-0-10`.
//!
//! Implement [`Application`] to say what a command does, and hand what [`open`] returns to
//! [`Raft::new`](openraft_0_10::Raft::new). Your network sends a snapshot by reading its
//! [`SnapshotData`], and receives one through a [`SnapshotInbox`]. The [crate's rules](crate#rules)
//! hold here too.
//!
//! ```
//! # extern crate openraft_0_10 as openraft;
//! use std::error::Error;
//!
//! use openraft::{
//!     Entry, EntryPayload, LogId, impls::leader_id_adv::LeaderId, storage::RaftStateMachine,
//!     type_config::alias::LogIdOf,
//! };
//! use yieldstore::{Database, Table, Transaction};
//! use yieldstore_raft::v0_10::{self, Application};
//!
//! openraft::declare_raft_types!(Types: D = String, R = bool);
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
//!         _: &LogIdOf<Types>,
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
//!     let names = db.table("names").await?;
//!     let spool = folder.path().join("spool");
//!     let (_log, mut state) = v0_10::open(&db, Names(names.clone()), spool).await?;
//!
//!     // Raft makes this call once the cluster has committed the entry.
//!     let claim = Entry {
//!         log_id: LogId::new(LeaderId { term: 1, node_id: 1 }, 0),
//!         payload: EntryPayload::Normal("ada".to_owned()),
//!     };
//!     state.apply(futures::stream::iter([Ok((claim, None))])).await?;
//!     assert!(db.begin().get(&names, "ada").await?.is_some());
//!     Ok(db.close().await?)
//! }
//! ```

mod application;
mod inbox;
mod log;
mod machine;
mod types;

pub use application::Application;
pub use inbox::SnapshotInbox;
pub use log::LogStore;
pub use machine::{StateMachine, open};

pub use crate::SnapshotData;
