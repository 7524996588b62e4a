//! Keeps new pages below the place where a file is about to be cut.

use parking_lot::Mutex;
use yieldstore_runtime::{Poison, Result, Signal};

use crate::{
    attempt::{Attempt, Stall},
    page::PageId,
};

/// How far into a file pages have been asked for, and whether they may be asked for further.
#[derive(Default)]
pub(crate) struct Reach {
    state: Mutex<State>,
    fence_lifted: Signal,
}

#[derive(Default)]
struct State {
    /// No page from this number on has been asked for since the last reset.
    end: u64,
    /// While set, the file is being cut at `end`, and requests beyond that wait.
    is_fenced: bool,
}

/// While this lives, no page from [`end`](Self::end) on is handed out.
pub(super) struct Fence<'a> {
    reach: &'a Reach,
    end: PageId,
}

impl Reach {
    /// Keeps a shrink from cutting off the pages before `end`, or stalls if they reach beyond a fence.
    pub(crate) fn extend(&self, end: PageId) -> Attempt<()> {
        let mut state = self.state.lock();
        state.check(end)?;
        state.end = state.end.max(end.number());
        Ok(())
    }

    /// Starts noting the highest page that is asked for, on behalf of the next [`fence`](Self::fence).
    pub(super) fn reset(&self) {
        self.state.lock().end = 0;
    }

    /// Puts up a fence at `end`, or higher if pages beyond it have been asked for since the reset.
    pub(super) fn fence(&self, end: PageId) -> Fence<'_> {
        let mut state = self.state.lock();
        state.end = state.end.max(end.number());
        state.is_fenced = true;
        Fence { reach: self, end: PageId::new(end.space(), state.end) }
    }

    pub(crate) async fn wait_for_fence(&self, poison: &Poison) -> Result<()> {
        poison.until(&self.fence_lifted, || !self.state.lock().is_fenced).await
    }
}

impl State {
    fn check(&self, end: PageId) -> Attempt<()> {
        let is_beyond = self.is_fenced && end.number() > self.end;
        if is_beyond { Err(Stall::Shrinking(end.space())) } else { Ok(()) }
    }
}

impl Fence<'_> {
    pub(super) fn end(&self) -> PageId {
        self.end
    }
}

impl Drop for Fence<'_> {
    fn drop(&mut self) {
        self.reach.state.lock().is_fenced = false;
        self.reach.fence_lifted.notify();
    }
}
