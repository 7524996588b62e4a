//! Bringing the pages back to the state that the log describes.

mod redo;
mod replay;
mod torn_pages;

pub(crate) use redo::Redoer;
pub use replay::Recovered;
pub(crate) use replay::replay_log;
