//! One page: its name, its bytes, and the logged steps that change them.

mod bytes;
mod damage;
mod id;
mod places;
pub(crate) mod steps;
mod unaligned;

pub(crate) use bytes::identify;
pub use bytes::{HEADER_LEN, PAGE_SIZE, Page, PageKind, PageMut};
pub(crate) use damage::SpacePaths;
pub use id::{PageId, Space};
pub(crate) use places::Places;
pub use steps::Redo;
