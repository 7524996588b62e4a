//! Per-worker write-ahead logs for yieldstore. This crate is internal: use `yieldstore`.
//!
//! Records are opaque bytes. Each gets a [`Gsn`], which orders it and names its log.
//!
//! # Rules
//!
//! 1. A record's GSN is above those of all the records it rests on: the earlier ones in its own log,
//!    its [`Dependencies`], and whatever those rest on.
//! 2. A record is *durable* when it and all it rests on are on disk. Replay keeps every durable
//!    record, and never keeps a record without all it rests on.
//! 3. A log has one write in flight, and a written block is never rewritten while replay needs it.
//!    So only a log's last batch can be torn, and a flaw before that is corruption.
//! 4. Every open starts a new generation with empty logs. Records that a replay discarded carry an old
//!    generation and cannot come back.
//! 5. After a failed write no record becomes durable again.
//!
//! # Departures
//!
//! LeanStore decides for each transaction whether it must wait for the other logs, and then waits
//! for all of them. Here the low byte of a GSN is its log, so a page's GSN says exactly which record
//! a change depends on. A commit waits for those records alone, and an idle log holds nobody back.

mod batch;
mod frontier;
mod gsn;
mod replay;
mod segments;
mod tail;
mod writer;

pub use batch::MAX_RECORD_LEN;
pub use gsn::{Dependencies, Gsn, LogId, MAX_LOGS};
pub use replay::Replay;
pub use writer::{Cut, Wal};
