//! Appending to the logs, flushing them, and waiting for durability.

mod frontier;
mod log;
mod space;
mod tail;
mod wal;

pub use wal::Wal;
