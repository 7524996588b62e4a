//! The keys that recent commits have written, for serializable transactions to compare with what
//! they have read.
//!
//! It may name more keys than were written, so it clears a read but never convicts one. It is empty,
//! and nobody writes to it, while no serializable transaction is open.

use std::{
    collections::VecDeque,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::*, fence},
    },
};

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;
use yieldstore_bufpool::Attempt;
use yieldstore_runtime::test_hooks::{self, Rare};

use super::KeySet;

/// Beyond this, the oldest commits are merged into one coarser set.
const MAX_RECENT_BYTES: usize = 2 << 20;

/// A point between two commits.
#[derive(Clone, Copy, Default, Eq, Ord, PartialEq, PartialOrd)]
pub(crate) struct Position {
    commits: u64,
    keys: u64,
}

impl Position {
    /// How many keys and ranges have been recorded between `earlier` and this.
    pub(crate) fn keys_since(self, earlier: Self) -> u64 {
        self.keys - earlier.keys
    }
}

#[derive(Default)]
pub(crate) struct Journal {
    is_wanted: CachePadded<AtomicBool>,
    state: CachePadded<Mutex<State>>,
}

#[derive(Default)]
struct State {
    /// Where the open serializable transactions began, in order and with their counts.
    subscribers: VecDeque<(Position, usize)>,
    end: Position,
    /// One set for each of the commits before `end`.
    recent: VecDeque<Arc<KeySet>>,
    recent_bytes: usize,
    /// The commits before those, for as long as a subscriber is as old.
    older: Option<Arc<KeySet>>,
    /// The position after the last commit whose keys are not known.
    after_unknown: Position,
}

impl Journal {
    /// Keeps the commits from now on, until [`unsubscribe`](Self::unsubscribe). A snapshot that is
    /// taken afterwards sees every commit that does not find the journal [wanted](Self::is_wanted).
    pub(crate) fn subscribe(&self) -> Position {
        let mut state = self.state.lock();
        let end = state.end;
        match state.subscribers.back_mut() {
            Some((last, count)) if *last == end => *count += 1,
            _ => state.subscribers.push_back((end, 1)),
        }
        if !self.is_wanted.load(Relaxed) {
            self.is_wanted.store(true, Relaxed);
        }
        fence(SeqCst);
        end
    }

    pub(crate) fn unsubscribe(&self, start: Position) {
        let mut state = self.state.lock();
        let index = state.subscribers.partition_point(|&(other, _)| other < start);
        state.subscribers[index].1 -= 1;
        if state.subscribers[index].1 == 0 {
            state.subscribers.remove(index);
            state.forget_unwanted();
        }
        if state.subscribers.is_empty() {
            self.is_wanted.store(false, Relaxed);
        }
    }

    /// Whether a commit has to be recorded. The answer is final only if a sequentially consistent
    /// fence has followed the commit.
    #[inline]
    pub(crate) fn is_wanted(&self) -> bool {
        self.is_wanted.load(Relaxed)
    }

    pub(crate) fn end(&self) -> Position {
        self.state.lock().end
    }

    /// Records a commit that needs no validation. Without `writes`, it may have written anything.
    pub(crate) fn record(&self, writes: Option<Arc<KeySet>>) {
        self.state.lock().push(writes);
    }

    /// Calls `commit` and records `writes` as one, so that no validation misses a visible commit.
    pub(crate) fn commit_and_record<T>(
        &self,
        writes: Option<&Arc<KeySet>>,
        commit: impl FnOnce() -> Attempt<T>,
    ) -> Attempt<T> {
        let mut state = self.state.lock();
        let outcome = commit()?;
        state.push(writes.cloned());
        Ok(outcome)
    }

    /// The part of `reads` that may have been written from `start` on, and the position up to which
    /// that holds. `reads` must be sorted.
    pub(crate) fn suspects(&self, start: Position, reads: &KeySet) -> (KeySet, Position) {
        let state = self.state.lock();
        let end = state.end;
        let commits = state.since(start).map(|commits| commits.cloned().collect::<Vec<_>>());
        drop(state);
        let Some(commits) = commits else { return (reads.clone(), end) };
        let mut suspects = KeySet::default();
        commits.iter().for_each(|writes| reads.intersect(writes, &mut suspects));
        suspects.sort();
        (suspects, end)
    }

    /// Calls `commit` and records `writes`, unless a commit from `start` on may have written some of
    /// `reads`. No other such call comes in between, which makes the order of commits a serial one.
    pub(crate) fn commit_unless_suspect<T>(
        &self,
        start: Position,
        reads: &KeySet,
        writes: Option<&Arc<KeySet>>,
        commit: impl FnOnce() -> Attempt<T>,
    ) -> Attempt<Option<T>> {
        let mut state = self.state.lock();
        let Some(commits) = state.since(start) else { return Ok(None) };
        let mut suspects = KeySet::default();
        commits.for_each(|writes| reads.intersect(writes, &mut suspects));
        if !suspects.is_empty() {
            return Ok(None);
        }
        let outcome = commit()?;
        state.push(writes.cloned());
        Ok(Some(outcome))
    }
}

impl State {
    /// The number of commits before those in `recent`.
    fn first_recent(&self) -> u64 {
        self.end.commits - self.recent.len() as u64
    }

    /// Sets that hold all keys written from `start` on, unless some of those are not known.
    fn since(&self, start: Position) -> Option<impl Iterator<Item = &Arc<KeySet>>> {
        let skipped = start.commits.checked_sub(self.first_recent());
        let older = self.older.as_ref().filter(|_| skipped.is_none());
        let recent = self.recent.range(skipped.unwrap_or(0) as usize..);
        (start >= self.after_unknown).then(|| older.into_iter().chain(recent))
    }

    fn push(&mut self, writes: Option<Arc<KeySet>>) {
        self.end.commits += 1;
        let writes = writes.unwrap_or_else(|| {
            self.after_unknown = self.end;
            Arc::default()
        });
        self.end.keys += writes.len() as u64;
        self.recent_bytes += writes.size();
        self.recent.push_back(writes);
        self.forget_unwanted();
        while self.recent_bytes > test_hooks::scaled(MAX_RECENT_BYTES, 8192)
            && let Some(oldest) = self.pop()
        {
            test_hooks::reached(Rare::JournalMerged);
            let older = Arc::make_mut(self.older.get_or_insert_default());
            oldest.iter().for_each(|interval| older.add(interval));
        }
    }

    fn pop(&mut self) -> Option<Arc<KeySet>> {
        self.recent.pop_front().inspect(|oldest| self.recent_bytes -= oldest.size())
    }

    /// Drops the commits that are older than every subscriber.
    fn forget_unwanted(&mut self) {
        let oldest = self.subscribers.front().map_or(self.end, |&(start, _)| start);
        if let Some(unwanted) = oldest.commits.checked_sub(self.first_recent()) {
            self.older = None;
            (0..unwanted).for_each(|_| drop(self.pop()));
        }
    }
}
