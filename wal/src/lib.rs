//! Per-worker write-ahead logs for yieldstore. This crate is internal: use `yieldstore`.
//!
//! Records are opaque bytes. Each gets a [`Gsn`], which orders it and names its log. A record *rests
//! on* the earlier records of its own log, on its [`Dependencies`], and on whatever those rest on.
//! A log is written in *batches* of records, into *segments* of the one file that all logs share.
//!
//! `write` appends and flushes, and `replay` reads back. They know nothing of each other, and share
//! the stored forms in the files beside them.
//!
//! # Rules
//!
//! - **GSNs follow dependencies.** A record's GSN is above those of all the records it rests on.
//! - **Durable means replayable.** A record is *durable* when it and all it rests on are on disk.
//!   Replay keeps every durable record, and never keeps a record without all it rests on.
//! - **Only the last batch tears.** A log has one write in flight, and a written block is never
//!   rewritten while replay needs it. So a flaw before a log's last batch is corruption.
//! - **Synced batches have witnesses.** Each batch records how many batches of every log had been
//!   synced before it was written. So a flaw in an idle log's last batch is corruption too, once any
//!   log has written after it.
//! - **A generation for each open.** Every open starts a new generation with empty logs. Records
//!   that a replay discarded carry an old generation and cannot come back.
//! - **Space before records.** A record is accepted only once the file has a place for it. So lack of
//!   space refuses an append, and never fails a flush.
//! - **Failure is final.** After a failed write no record becomes durable again.
//!
//! # Departures
//!
//! LeanStore decides for each transaction whether it must wait for the other logs, and then waits
//! for all of them. Here the low byte of a GSN is its log, so a page's GSN says exactly which record
//! a change depends on. A commit waits for those records alone, and an idle log holds nobody back.

mod batch;
mod cut;
mod gsn;
mod replay;
mod segments;
mod write;

pub use batch::MAX_RECORD_LEN;
pub use cut::Cut;
pub use gsn::{Dependencies, Gsn, LogId, MAX_LOGS};
pub use replay::{Loss, Replay};
pub use write::Wal;
