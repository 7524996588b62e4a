//! Why an attempt stopped, and how to wait until the next one can do better.

use yieldstore_runtime::{
    Error, Result,
    local::{self, Backoff},
};
use yieldstore_wal::LogId;

use crate::{EditClass, PageId, Pool};

/// The outcome of a synchronous try at an operation.
pub type Attempt<T> = std::result::Result<T, Stall>;

/// Why an attempt gave up. It holds no latch by then.
#[derive(Debug)]
pub enum Stall {
    /// Another thread was in the way for a moment.
    Retry,
    /// The page is not in memory.
    Miss(PageId),
    /// The page is to be replaced, and is being read.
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

impl Pool {
    /// Repeats `attempt` until it finishes or fails, waiting out each stall.
    #[inline]
    pub async fn run<T>(&self, mut attempt: impl FnMut() -> Attempt<T>) -> Result<T> {
        if !local::spend_budget() {
            local::yield_now().await;
        }
        let (mut backoff, mut has_missed, mut failed) = (Backoff::default(), false, None);
        loop {
            let stall = match attempt() {
                Ok(value) => return Ok(value),
                Err(stall) => stall,
            };
            match stall {
                Stall::Retry => backoff.pause(),
                // A page that took a turn through the queue to get would be gone after another.
                Stall::Miss(id) => {
                    // A page that cannot be read may have been freed and cut off meanwhile, so the
                    // failure counts only if the next attempt wants it too.
                    if let Some((_, error)) = failed.take().filter(|(page, _)| *page == id) {
                        return Err(error);
                    }
                    let loaded =
                        self.load_in_turn(id, std::mem::replace(&mut has_missed, true)).await;
                    failed = loaded.err().map(|error| (id, error));
                }
                Stall::Arriving(id) => drop(self.load(id).await),
                Stall::NoFrame => Box::pin(self.wait_for_frame()).await?,
                Stall::Throttled(log, class) => Box::pin(self.wait_for_room(log, class)).await?,
                Stall::Shrinking => Box::pin(self.wait_for_shrink()).await?,
                Stall::Failed(error) => return Err(error),
            }
        }
    }
}
