//! The reasons for which an attempt can stop.

use yieldstore_runtime::Error;
use yieldstore_wal::LogId;

use crate::page::{PageId, Space};

/// The outcome of a synchronous try at an operation.
pub type Attempt<T> = Result<T, Stall>;

/// Why an attempt gave up. It holds no latch by then.
#[derive(Debug)]
pub enum Stall {
    /// Another thread was in the way for a moment.
    Retry,
    /// The page is not in memory.
    Miss(PageId),
    /// The same for a bitmap that an edit needs. If it turns out to be damaged, it is made again.
    BitmapMiss(PageId),
    /// The attempt wants to replace the page's contents, but a read of the old ones is in flight.
    Arriving(PageId),
    /// There is no free frame for a new page.
    NoFrame,
    /// Writers are ahead of the log, the checkpoint or write-back.
    Throttled(LogId, EditClass),
    /// The page is new, and its file has yet to be given room for it.
    NoSpace(PageId, Claim),
    /// The log file has no free segment for the edit's record.
    LogFull,
    /// The file is being cut where the attempt wants a new page.
    Shrinking(Space),
    /// Trying again will not help.
    Failed(Error),
}

impl From<Error> for Stall {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

/// How much of a full volume a new page may take.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Claim {
    /// The page holds what a user has added, and leaves the reserves alone. Before it is refused,
    /// garbage is collected in case that frees a page.
    Growth,
    /// The same for work that the engine can do without, or that garbage collection does itself. It is
    /// refused at once.
    Spare,
    /// The page is needed to delete, commit, roll back or recover, and may take whatever there is.
    Reserve,
}

impl Claim {
    /// How long the file must be for page `id` to be granted.
    pub(crate) fn file_len_for(self, id: PageId) -> u64 {
        let margin = if self == Self::Reserve { 0 } else { margin_pages(id.space()) };
        id.plus(1 + margin).file_offset()
    }
}

/// The pages at the end of a space's file that only [`Claim::Reserve`] gets. The file keeps them even
/// when it is closed.
pub(crate) fn margin_pages(space: Space) -> usize {
    match space {
        // Enough for the splits of a small rollback, or for dropping a table.
        Space::Data => 4,
        // Enough for the undo records of a few deletes, while the pages before them are recycled.
        Space::Versions => 8,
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
    /// A commit. Others may be waiting for its rows, so it does not wait for the checkpointer.
    Commit,
    /// A rollback or other tidying. It does not wait for the checkpointer either, and goes on
    /// while the pool closes.
    Maintenance,
}
