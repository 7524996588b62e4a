//! Collecting the undo logs: doing what their records ask for, and freeing their pages.

mod cleanup;
mod log_collector;
mod tombstones;

pub(super) use cleanup::clean_up_all;
pub(super) use log_collector::LogCollector;
