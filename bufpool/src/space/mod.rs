//! Which pages of the data file are in use: handing them out, counting them, and giving the free end
//! of the file back.

mod allocator;
mod bitmap;
mod census;
mod shrink;

pub(crate) use allocator::Allocator;
pub use allocator::{Allocation, MAX_RUN, Release};
pub(crate) use bitmap::{is_allocated, is_bitmap};
pub use census::Census;
pub use shrink::Occupancy;
pub(crate) use shrink::Shrinker;
