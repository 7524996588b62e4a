//! The undo logs, which fill the `versions` file.
//!
//! Each write-ahead log has one undo log: a chain of pages that grows at its tail as transactions
//! write, and loses pages as the garbage collector finishes with them. A directory page names
//! each chain's head. The pages are cached and logged like any others, so a transaction can be
//! larger than memory.

mod backpressure;
mod directory;
mod free_pages;
mod log;
mod loop_detector;
pub(crate) mod page;
mod prefetch;
mod reader;
mod record;

pub(crate) use directory::{Directory, FIXED_PAGES};
pub(crate) use log::{AppendingMany, UndoLogs};
pub(crate) use loop_detector::LoopDetector;
pub(crate) use page::Progress;
pub(crate) use prefetch::{Direction, Prefetcher};
pub(crate) use reader::UndoReader;
pub(crate) use record::{Before, Delta, Event, Shortcut, UNDONE, UndoRecord, differences};
