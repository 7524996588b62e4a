//! One page: its name, its bytes, and the logged steps that change them.

mod bytes;
mod damage;
mod id;
mod lines;
mod places;
pub(crate) mod steps;
mod unaligned;

pub use bytes::{HEADER_LEN, PAGE_SIZE, Page, PageKind, PageMut};
pub(crate) use bytes::{identify, kind_of, seal_as};
pub(crate) use damage::SpacePaths;
pub use id::{PageId, Space};
pub(crate) use lines::{CopyBlocks, Lines, PageCopy};
pub(crate) use places::Places;
pub use steps::Redo;
