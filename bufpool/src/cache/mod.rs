//! The pages in memory: which lies in which frame, its latch and its state. Nothing here does I/O.

mod calibration;
mod evictor_calls;
mod far;
mod frames;
mod guard;
mod latch;
mod page_cache;
mod rough_count;
mod state;
mod sync;
mod table;
mod unclean;
pub mod watt;

pub use far::FarMemory;
pub(crate) use frames::{CREATION_RESERVE, Tier};
pub use guard::{Bookmark, Exclusive, Optimistic, Shared};
pub(crate) use page_cache::PageCache;
pub(crate) use state::Flags;
pub(crate) use table::{Entry, EntryIndex, Lookup};
