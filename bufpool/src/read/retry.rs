//! Repeating an attempt until it finishes.
//!
//! [`run`] is compiled once for each attempt, in the caller's crate. So it holds nothing but the loop,
//! and all waiting lies behind [`Wait`], which is compiled once.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
};

use futures_util::{FutureExt, future::BoxFuture};
use yieldstore_runtime::{
    Error, Result,
    local::{self, Backoff},
};

use super::{Load, Loader, loader::Queueing};
use crate::{
    attempt::{Attempt, Stall},
    cache::PageCache,
    page::PageId,
};

/// After this many collisions, a reader latches its leaf.
const STARVED_AFTER: u8 = 4;

/// Knows what each kind of stall has to wait for.
pub(crate) trait WaitOut: Sync {
    fn wait_out<'a>(&'a self, stall: Stall, retries: &'a mut Retries) -> Wait<'a>;
}

/// Repeats `attempt` until it finishes or fails, waiting out each stall.
#[inline]
pub(crate) async fn run<T>(
    waiter: &(impl WaitOut + ?Sized),
    mut attempt: impl FnMut() -> Attempt<T>,
) -> Result<T> {
    // A task that always hits the cache would otherwise never let its worker do anything else.
    if !local::spend_budget() {
        local::yield_now().await;
    }
    let mut retries = Retries::default();
    loop {
        let stall = match attempt() {
            Ok(value) => return Ok(value),
            Err(stall) => stall,
        };
        waiter.wait_out(stall, &mut retries).await?;
    }
}

/// What one operation remembers from one attempt to the next.
#[derive(Default)]
pub(crate) struct Retries {
    backoff: Backoff,
    collisions: u8,
    has_missed: bool,
    /// The last read, if it failed.
    failed_read: Option<(PageId, Error)>,
    /// Whether that read was already the second try at its page.
    is_rereading: bool,
    space_waits: u8,
}

/// The wait between two attempts. An error ends the operation.
pub(crate) enum Wait<'a> {
    /// The next attempt can start at once.
    Over,
    Failed(Error),
    /// A read of a page that the attempt needs. A failure is left in `failed_read`.
    Miss {
        id: PageId,
        load: Load<'a>,
        failed_read: &'a mut Option<(PageId, Error)>,
    },
    /// A read whose outcome does not matter.
    Arrival(Load<'a>),
    /// Any of the rarer waits, for which an allocation costs nothing.
    Other(BoxFuture<'a, Result<()>>),
}

impl Retries {
    /// Gives another thread a moment to release a latch.
    pub(crate) fn pause(&mut self) -> Wait<'_> {
        self.backoff.pause();
        self.collisions = self.collisions.saturating_add(1);
        if self.collisions >= STARVED_AFTER {
            local::note_starved();
        }
        Wait::Over
    }

    /// Counts a refusal of room in a file, and returns how many there were before it.
    pub(crate) fn count_space_wait(&mut self) -> u8 {
        let before = self.space_waits;
        self.space_waits = before.saturating_add(1);
        before
    }

    pub(crate) fn load<'a>(
        &'a mut self,
        loader: &'a Loader,
        cache: &'a PageCache,
        id: PageId,
    ) -> Wait<'a> {
        // A read can fail because its page was freed and cut off the file after the attempt found the
        // pointer to it. By the next attempt the page may even have begun a new life. So a failure counts
        // only if a second read has failed too, and the attempt after that still asks for the page.
        match self.failed_read.take().filter(|(page, _)| *page == id) {
            Some((_, error)) if self.is_rereading => return Wait::Failed(error),
            failure => self.is_rereading = failure.is_some(),
        }
        // An operation's second miss goes to the front of the queue for frames. If it waited its turn
        // again, the page from its first miss would be evicted meanwhile, and it might never finish.
        let queueing = if self.has_missed { Queueing::Front } else { Queueing::Back };
        self.has_missed = true;
        let load = loader.load_queued(cache, id, queueing);
        Wait::Miss { id, load, failed_read: &mut self.failed_read }
    }
}

impl Future for Wait<'_> {
    type Output = Result<()>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Result<()>> {
        match self.get_mut() {
            Self::Over => {}
            Self::Failed(error) => return Poll::Ready(Err(error.clone())),
            Self::Miss { id, load, failed_read } => {
                **failed_read = ready!(load.poll_unpin(context)).err().map(|error| (*id, error));
            }
            Self::Arrival(load) => drop(ready!(load.poll_unpin(context))),
            Self::Other(wait) => return wait.poll_unpin(context),
        }
        Poll::Ready(Ok(()))
    }
}
