//! The public API does what its documentation says.

#[path = "../common/mod.rs"]
pub mod common;
#[path = "../support/mod.rs"]
pub mod support;

mod backup;
mod batches;
mod blocking;
mod borrowed;
mod bulk_load;
mod compaction;
mod compression;
mod cursors;
mod database;
mod executors;
mod large;
mod limits;
mod local_tasks;
mod long_keys;
mod opening;
mod packing;
mod savepoints;
mod scans;
mod space;
mod stats;
mod streams;
mod tables;
mod transact;
mod transactions;
mod typed;
mod watching;
