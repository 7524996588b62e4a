//! A database's folder and files, with asynchronous calls on any back end.

mod file;
mod folder;
mod label;
mod overlay;
mod sharing;
mod warning;

pub use file::File;
pub use folder::Folder;
pub use label::{FORMAT_VERSION, Label};
pub use warning::{Warning, WarningKind};
