//! Snapshots, versions, rollback, garbage collection and recovery for yieldstore. This crate is
//! internal: use `yieldstore`.
//!
//! A leaf holds the newest version of each row. Every write also appends a record to the *stream* of
//! its log, a chain of ordinary logged pages. The record gives readers the older version, gives
//! rollback its undo, and tells the collector what to clean up.
//!
//! # Rules
//!
//! 1. A row and its record change in one edit, and so do an undo and the mark that it is done.
//! 2. A writer holds its slot from its first write until it commits or its undo is complete. So the
//!    transactions of one slot never overlap, which is what OSIC needs.
//! 3. Every stamp below a snapshot's watermark was, when the snapshot was taken, either rolled back
//!    or committed durably.
//! 4. Whoever sees a version depends on its writer's commit record.
//! 5. Nothing is collected unless its stamp is below the horizon. The horizon passes a snapshot's
//!    watermark only once its archive holds what it sees of every row written below the horizon.
//! 6. A transaction is committed if and only if its stream holds its commit record.
//!
//! # Departures
//!
//! - OSIC ties its ordering to worker threads. Here it is tied to slots that writers borrow, since
//!   one thread runs thousands of transactions.
//! - LeanStore undoes from the log and keeps versions in a B-tree. Streams serve both ends, so no
//!   transaction pins the log, and a checkpoint needs no list of open writers.
//! - LeanStore meets old snapshots with a graveyard index, inline version chains and precise
//!   collection. An archive does the work of all three, and adds nothing to the row format.

mod archive;
mod backlog;
mod backup;
mod bytes;
mod catalog;
mod check;
mod collect;
mod compact;
mod compound;
mod cycle;
mod engine;
mod header;
mod hidden;
mod large;
mod lifecycle;
mod lookahead;
mod measure;
mod oracle;
mod read;
mod reclaim;
mod record;
mod rollback;
mod salvage;
mod savepoint;
mod scan;
mod serializable;
mod snapshot;
mod stream;
mod survey;
mod tables;
mod transaction;
mod view;
mod write;

pub use bytes::{Bytes, successor};
pub use engine::{Config, Handle, Stats};
pub use large::{ValueReader, ValueWriter};
pub use measure::TableStats;

pub use salvage::{Salvage, Salvaged};
pub use savepoint::Savepoint;
pub use scan::{Cursor, Step};
pub use tables::TableState;
pub use transaction::{Rival, Transaction};
pub use yieldstore_bufpool::FarMemory;
pub use yieldstore_index::{MAX_KEY_LEN, MAX_VALUE_LEN, Tree};
pub use yieldstore_wal::MAX_LOGS;
