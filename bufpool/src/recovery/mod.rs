//! Bringing the pages back to the state that the log describes.

mod log_reclaim;
mod lost_pages;
mod redo;
mod replay;
mod salvage;
mod torn_pages;

pub(crate) use lost_pages::LostPages;
pub(crate) use redo::Redoer;
pub use replay::Recovered;
pub(crate) use replay::replay_log;
pub(crate) use salvage::Salvager;
