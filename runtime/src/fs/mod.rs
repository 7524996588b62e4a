//! A database's folder and files, with asynchronous calls on any back end.

mod file;
mod folder;
mod label;

pub use file::File;
pub use folder::Folder;
pub use label::Label;
