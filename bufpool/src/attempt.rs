//! The reasons for which an attempt can stop.

use yieldstore_runtime::Error;
use yieldstore_wal::LogId;

use crate::page::PageId;

/// The outcome of a synchronous try at an operation.
pub type Attempt<T> = Result<T, Stall>;

/// Why an attempt gave up. It holds no latch by then.
#[derive(Debug)]
pub enum Stall {
    /// Another thread was in the way for a moment.
    Retry,
    /// The page is not in memory.
    Miss(PageId),
    /// The attempt wants to replace the page's contents, but a read of the old ones is in flight.
    Arriving(PageId),
    /// There is no free frame for a new page.
    NoFrame,
    /// Writers are ahead of the log, the checkpoint or write-back.
    Throttled(LogId, EditClass),
    /// The data file is being cut where the attempt wants to allocate.
    Shrinking,
    /// Trying again will not help.
    Failed(Error),
}

impl From<Error> for Stall {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

/// What an edit is for. It decides what the edit waits for, and how far into a close it is accepted.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum EditClass {
    /// New work, which slows down before the log is full.
    New,
    /// The rest of a short transaction. It slows down a little later than new work, since everybody
    /// who wants its rows would wait with it.
    Continuing,
    /// A commit. Others may be waiting for its rows, so it waits only for memory.
    Commit,
    /// A rollback or other tidying. It waits only for memory, and goes on while the pool closes.
    Maintenance,
}
