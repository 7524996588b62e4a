//! Snapshots, versions, rollback, garbage collection and recovery for yieldstore. This crate is
//! internal: use `yieldstore`.
//!
//! A leaf holds the newest version of each row. Every write also appends a record to an *undo log*,
//! which is a chain of ordinary pages in the `versions` file. That one record gives readers the
//! older version, tells a rollback what to restore, and tells the garbage collector what to clean up.
//!
//! # Layout
//!
//! Each module uses only those above it.
//!
//! | Module | Job |
//! |---|---|
//! | `row` | How a version of a row is stored in a leaf, and a long key in several rows. |
//! | `undo` | The undo logs and their records. |
//! | `compression` | Compressing values, and the dictionaries for that. |
//! | `catalog` | Which tables exist, and where their roots are. |
//! | `mvcc` | Which version a snapshot sees, and how a write is undone. |
//! | `gc` | Removing the versions that nobody can see any more. |
//! | `concurrency` | Whose turn it is at a row, and what has been written since a snapshot. |
//! | `engine` | Opening, recovering and closing the parts above. |
//! | `transaction` | Reads, writes, scans and commits. |
//! | `schema` | Creating, renaming and dropping tables. |
//! | `maintenance` | Backup, check, compaction and salvage. |
//! | `handle` | The front door, which the public crate calls. |
//!
//! # Rules
//!
//! - **Row and record together.** A row and its undo record change in one edit. So do the undoing
//!   of a record and the mark that says it has been undone.
//! - **One writer per slot.** A writer holds its slot from its first write until it has committed or
//!   its rollback is complete. The transactions of one slot therefore never overlap, which the
//!   visibility check relies on.
//! - **Settled below the watermark.** When a snapshot is taken, every stamp below its watermark
//!   belongs to a transaction that has rolled back or whose commit is durable.
//! - **Readers depend on writers.** A transaction that has seen a version is durable only once the
//!   commit of that version's writer is.
//! - **Collect behind the horizon.** An undo record is collected only if its writer has finished and
//!   its stamp is below the horizon. Any version in it that an open snapshot still needs is copied
//!   to the archive first.
//! - **The commit record decides.** Recovery treats a transaction as committed if and only if its
//!   undo log holds its commit record.
//!
//! # Departures from LeanStore
//!
//! - Ordered Snapshot Instant Commit (OSIC) ties its ordering to worker threads. Here it is tied to
//!   slots that writers borrow, since one thread runs thousands of transactions.
//! - LeanStore undoes from the write-ahead log and keeps versions in a B-tree. The undo logs serve
//!   both purposes, so no transaction pins the write-ahead log, and a checkpoint needs no list of
//!   open writers.
//! - LeanStore meets old snapshots with a graveyard index, inline version chains and precise
//!   collection. One archive does the work of all three, and adds nothing to the row format.

mod catalog;
mod compression;
mod concurrency;
mod engine;
mod gc;
mod handle;
mod maintenance;
mod mvcc;
mod row;
mod schema;
mod transaction;
mod undo;

pub use catalog::{TableRef, TableState};
pub use engine::{Change, Config, NewValue, Notice, Stats, Watcher};
pub use gc::GcStats;
pub use handle::Handle;
pub use maintenance::{Salvage, Salvaged, TableStats};
pub use row::{
    Bytes,
    long_key::{MAX_KEY_LEN, is_plain_key, prefix_end, row_key},
    successor,
};
pub use schema::MAX_DESCRIPTION_LEN;
pub use transaction::{
    Attempts, BulkLoader, Cursor, Limits, Savepoint, Step, Transaction, ValueReader, ValueWriter,
};
pub use yieldstore_bufpool::FarMemory;
pub use yieldstore_index::MAX_VALUE_LEN;
pub use yieldstore_wal::MAX_LOGS;
