//! The recent commits of one slot.

use yieldstore_runtime::test_hooks::{self, Rare};
use yieldstore_wal::{Gsn, Wal};

use crate::row::Timestamp;

const MIN_PRUNE_LEN: usize = 16;

#[derive(Clone, Copy)]
pub(crate) struct Commit {
    /// When the transaction first wrote.
    pub(crate) stamp: Timestamp,
    /// When it committed.
    pub(crate) at: Timestamp,
    /// Its commit record in the write-ahead log.
    pub(crate) record: Gsn,
}

/// The snapshots that a commit list has to keep answering for.
pub(super) struct Readers {
    /// The times of the open snapshots, sorted. Any that has been opened since is at or after the last.
    pub(super) times: Vec<Timestamp>,
    /// No snapshot asks about a stamp below this.
    pub(super) lowest_watermark: Timestamp,
}

/// The transactions of a slot never overlap, so the list is sorted by both of a commit's times.
#[derive(Default)]
pub(super) struct CommitList {
    entries: Vec<Commit>,
    len_after_pruning: usize,
}

impl CommitList {
    /// Adds a commit. It prunes whenever the list has doubled, which keeps the cost constant.
    pub(super) fn push(&mut self, commit: Commit, readers: &Readers, wal: &Wal) {
        self.entries.push(commit);
        if self.entries.len() >= MIN_PRUNE_LEN.max(2 * self.len_after_pruning) {
            self.prune(readers, wal);
        }
    }

    /// The first commit with this stamp or a later one.
    pub(super) fn at_or_after(&self, stamp: Timestamp) -> Option<Commit> {
        self.entries.get(self.entries.partition_point(|commit| commit.stamp < stamp)).copied()
    }

    /// Drops each entry that the next one can stand in for, because no snapshot lies between the
    /// two. An entry that is not durable stays, since its readers have to wait for its record.
    fn prune(&mut self, readers: &Readers, wal: &Wal) {
        let mut kept = 0;
        for index in 0..self.entries.len() {
            let commit = self.entries[index];
            let is_somebodys_last = self.entries.get(index + 1).is_none_or(|next| {
                let reader = readers.times.get(readers.times.partition_point(|&at| at < commit.at));
                reader.is_none_or(|&at| at < next.at)
            });
            if commit.stamp >= readers.lowest_watermark
                && (is_somebodys_last || !wal.is_durable(commit.record))
            {
                self.entries[kept] = commit;
                kept += 1;
            }
        }
        test_hooks::reached(Rare::CommitsPruned);
        self.entries.truncate(kept);
        self.entries.shrink_to(2 * kept.max(MIN_PRUNE_LEN));
        self.len_after_pruning = kept;
    }
}
