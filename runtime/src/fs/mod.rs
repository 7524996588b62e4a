//! A database's folder and files, with asynchronous calls on any back end.

mod file;
mod folder;
mod label;
mod overlay;
mod warning;

pub use file::File;
pub use folder::Folder;
pub use label::Label;
pub use warning::{Warning, WarningKind};
