//! Which pages of the data file are in use: handing them out, counting them, finding room for
//! them on the volume, and giving the free end of the file back.

mod allocator;
mod bitmap;
mod census;
mod fence;
mod shrink;
mod volume;

pub(crate) use allocator::Allocator;
pub use allocator::{Allocation, MAX_RUN, Packing, Release};
pub(crate) use bitmap::{is_allocated, is_bitmap};
pub use census::Census;
pub(crate) use fence::Reach;
pub use shrink::Occupancy;
pub(crate) use shrink::Shrinker;
pub(crate) use volume::{Volume, fit_log};
