//! The buffer pool of yieldstore, with page allocation, write-back, checkpoints and redo. This
//! crate is internal: use `yieldstore`.
//!
//! Callers work in *attempts*: synchronous functions that either finish or return a [`Stall`]
//! having changed nothing. [`Pool::run`] waits out the stall and tries again. So no latch is held
//! across an await, and a dropped future leaves nothing half done.
//!
//! # Rules
//!
//! 1. Every access to a frame that others can see is a relaxed atomic on a whole word, or assembly.
//!    Stores need the exclusive latch. Optimistic readers bound every offset, and validate before
//!    they act.
//! 2. An attempt never waits for a page latch. It stalls, and so latches cannot deadlock.
//! 3. A page changes only through an [`Edit`], which logs the change, applies it with the code that
//!    redo uses, and stamps the page.
//! 4. A page goes to disk only when the record it is stamped with is durable, from a private copy,
//!    and with one write in flight at most.
//! 5. A page is overwritten in place only once a copy is durable in the double-write file, unless
//!    the log alone can rebuild it.
//! 6. A page leaves the pool only after a sync has confirmed its last write.
//! 7. Table entries are recycled but never freed, and latch versions only rise.
//! 8. A page has one frame, near or far, and is used where it lies. It moves under its exclusive
//!    latch, and keeps its table entry.
//!
//! # Departures
//!
//! - Predictive translation demotes a page by copying it to a free frame. Here the two pages swap
//!   frames, which needs no free one.
//! - WATT's timestamps are 16 bits wide, so a page's whole history shares the cache line of its
//!   table entry. Sampling a page costs one cache miss.
//! - Predictive buffer management lists, for each block, the scans that will reach it. Here a page
//!   keeps the position that the last scan gave it, since a key range does not name its pages.
//! - The tiered-memory paper moves a page between nodes with `move_pages`, to keep its address. Here
//!   ids are translated, so a move is a copy into another arena, with no system call or TLB flush.
//! - A checkpoint slice is a set of page-id ranges rather than a part of the pool, so that
//!   neighbouring pages go to disk in one write.

mod allocator;
mod change;
mod checkpoint;
mod control;
mod doublewrite;
mod edit;
mod evict;
mod far;
mod files;
mod frames;
mod guard;
mod id;
mod latch;
mod load;
mod page;
mod pool;
mod redo;
mod scan_forecast;
mod scrub;
mod shrink;
mod stall;
mod stats;
mod sync;
mod table;
mod throttle;
mod unaligned;
mod warm;
pub mod watt;
mod write_back;

pub use allocator::{Allocation, MAX_RUN, Release};
pub use change::Redo;
pub use edit::{Change, Edit};
pub use far::FarMemory;
pub use files::Files;
pub use guard::{Exclusive, Optimistic, Shared};
pub use id::{PageId, Space};
pub use load::{Load, Purpose};
pub use page::{HEADER_LEN, PAGE_SIZE, Page, PageKind, PageMut};
pub use pool::{Pool, Settings};
pub use redo::Recovered;
pub use scan_forecast::TrackedScan;
pub use scrub::{Census, Freeze};
pub use shrink::Occupancy;
pub use stall::{Attempt, Stall};
pub use stats::Stats;
pub use throttle::EditClass;
