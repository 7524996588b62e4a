//! The buffer pool of yieldstore, with page allocation, write-back, checkpoints and redo. This
//! crate is internal: use `yieldstore`.
//!
//! Callers work in *attempts*: synchronous functions that either finish or return a [`Stall`]
//! having changed nothing. [`Pool::run`] waits out the stall and tries again. So no latch is held
//! across an await, and a dropped future leaves nothing half done.
//!
//! # Map
//!
//! Each folder uses only those above it.
//!
//! | Folder | Job | Main types |
//! |---|---|---|
//! | `page` | The bytes of one page, and the logged steps that change them | `Page`, `PageId` |
//! | `cache` | Which page lies in which frame, its latch and its state | `PageCache` |
//! | `files` | The database's files | `Files` |
//! | `read` | Misses, and retrying an attempt that has stalled | `Loader` |
//! | `write` | From an edit to the disk | `Throttle`, `Editor`, `WriteBack`, `Checkpointer` |
//! | `eviction` | Which pages stay in memory | `Evictor`, `ScanForecast` |
//! | `space` | Which pages are in use, and room for them on the volume | `Allocator`, `Volume` |
//! | `recovery` | Repairing torn pages, and redo | `Redoer` |
//! | `pool` | Puts the parts together, and is all that other crates see of them | `Pool` |
//!
//! A part holds the other parts that it uses, with one exception. The `PageCache` lies inside the
//! `Pool` itself, so that a hit follows no extra pointer, and is lent to the methods that need it.
//!
//! # Rules
//!
//! - **Atomic Access.** Every access to a frame that others can see is a relaxed atomic on a whole
//!   word, or assembly. Stores need the exclusive latch. Optimistic readers bound every offset, and
//!   validate before they act.
//! - **No Latch Waits.** An attempt never waits for a page latch. It stalls, and so latches cannot
//!   deadlock.
//! - **Edits Only.** A page changes only through an [`Edit`], which logs the change, applies it with
//!   the code that redo uses, and stamps the page.
//! - **Log Before Page.** A page goes to disk only when the record it is stamped with is durable,
//!   from a private copy, and with one write in flight at most.
//! - **Copy Before Overwrite.** A page is overwritten in place only once a copy of its changed lines
//!   is durable in the double-write file, unless the log alone can rebuild it.
//! - **Direct Runs.** Free pages that no replayable record names may be written without the log and the
//!   cache. They are synced before any record that points to them can count.
//! - **Sync Before Eviction.** A page leaves the cache only after a sync has confirmed its last write.
//! - **Space Before Pages.** A new page is accepted only once its file has room for it. So a full
//!   volume refuses an edit, and never fails a write-back or a checkpoint.
//! - **Stable Entries.** Entries of the page table are recycled but never freed, and latch versions
//!   only rise. So a reader may hold a stale entry, and will notice when it validates.
//! - **One Frame.** A page has one frame, near or far, and is used where it lies. It moves under its
//!   exclusive latch, and keeps its entry.
//!
//! # Departures
//!
//! - Predictive translation demotes a page by copying it to a free frame. Here the two pages swap
//!   frames, which needs no free one.
//! - WATT's timestamps are 16 bits wide, so a page's whole history shares the cache line of its
//!   table entry. Sampling a page costs one cache miss.
//! - WATT takes a page's past rate of reads for its value. Here that is only the first guess, which is
//!   corrected by counting how often pages with a similar history have been used again.
//! - Predictive buffer management lists, for each block, the scans that will reach it. Here a page
//!   keeps the position that the last scan gave it, since a key range does not name its pages.
//! - The tiered-memory paper moves a page between nodes with `move_pages`, to keep its address. Here
//!   ids are translated, so a move is a copy into another arena, with no system call or TLB flush.
//! - A checkpoint slice is a set of page-id ranges rather than a part of the pool, so that
//!   neighbouring pages go to disk in one write.

mod attempt;
mod cache;
mod eviction;
mod files;
mod page;
mod pool;
mod read;
mod recovery;
mod space;
mod stats;
mod write;

pub use attempt::{Attempt, Claim, EditClass, Stall};
pub use cache::{Bookmark, Exclusive, FarMemory, Optimistic, Shared, watt};
pub use eviction::TrackedScan;
pub use files::Files;
pub use page::{HEADER_LEN, PAGE_SIZE, Page, PageId, PageKind, PageMut, Redo, Space};
pub use pool::{Pool, Settings};
pub use read::{Load, Purpose};
pub use recovery::Recovered;
pub use space::{Allocation, Census, MAX_RUN, Occupancy, Packing, Release};
pub use stats::Stats;
pub use write::{Change, DirectWrite, Edit, Freeze, Run};
