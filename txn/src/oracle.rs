//! OSIC with borrowed writer slots: who may see what.
//!
//! A version is visible if its slot has committed that writer, or a later one, by the time of the
//! snapshot. A commit therefore appends one entry to its slot and never revisits its rows.

use std::{
    collections::{BTreeSet, VecDeque},
    sync::{
        OnceLock,
        atomic::{AtomicU64, Ordering::*},
    },
};

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;
use yieldstore_runtime::test_hooks::{self, Rare};
use yieldstore_runtime::{Error, ErrorKind, Result, Signal};
use yieldstore_wal::{Dependencies, Gsn, Wal};

use crate::{
    header::{SlotId, Timestamp},
    snapshot::{Register, Snapshot},
};

/// The most transactions that can have written and still be open.
pub(crate) const MAX_WRITERS: usize = 1 << 16;

const SLOTS_PER_CHUNK: usize = 64;
const ABORTING: u64 = 1 << 63;
const MIN_PRUNE_LEN: usize = 16;

/// A transaction that has written.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) struct WriterId {
    pub(crate) slot: SlotId,
    pub(crate) stamp: Timestamp,
}

#[derive(Clone, Copy)]
pub(crate) struct Commit {
    pub(crate) stamp: Timestamp,
    pub(crate) at: Timestamp,
    pub(crate) record: Gsn,
}

#[derive(Default)]
struct Slot {
    commits: Mutex<Commits>,
    /// The stamp of the writer that has the slot, with [`ABORTING`], or zero.
    holder: AtomicU64,
    released: Signal,
}

type Chunk = Box<[CachePadded<Slot>]>;

#[derive(Default)]
struct Commits {
    entries: Vec<Commit>,
    len_after_pruning: usize,
}

struct State {
    clock: Timestamp,
    free_slots: Vec<SlotId>,
    slots_made: usize,
    /// The writers that are open, or whose commit is not known to be durable.
    unsettled: BTreeSet<Timestamp>,
    /// Those of them that have committed, in that order.
    committed: VecDeque<Commit>,
    /// The times of the snapshots at the last survey, sorted. Newer ones are at or after the last.
    readers: Vec<Timestamp>,
    /// The lowest of their watermarks.
    floor: Timestamp,
}

pub(crate) struct Oracle {
    /// The `at` and the `watermark` of a new snapshot.
    published: CachePadded<[AtomicU64; 2]>,
    horizon: CachePadded<AtomicU64>,
    state: CachePadded<Mutex<State>>,
    slots: Box<[OnceLock<Chunk>]>,
    pub(crate) snapshots: Register,
}

/// What a survey of the writers and readers found.
pub(crate) struct Survey {
    /// What a transaction that began during the survey would see.
    pub(crate) now: Snapshot,
    /// No writer had a later stamp.
    pub(crate) clock: Timestamp,
    /// The open snapshots with a lower watermark, in order and without repeats.
    pub(crate) behind: Vec<Snapshot>,
    /// The commit records that are not durable yet.
    pub(crate) undurable: Dependencies,
}

impl Oracle {
    /// An oracle for which every stamp up to `clock` is settled.
    pub(crate) fn new(clock: Timestamp, shards: usize) -> Self {
        let (free_slots, unsettled, committed) = Default::default();
        let (readers, floor) = (vec![clock], clock);
        let state =
            State { clock, free_slots, slots_made: 0, unsettled, committed, readers, floor };
        Self {
            published: CachePadded::new([clock.0, clock.0 + 1].map(AtomicU64::new)),
            horizon: CachePadded::new(AtomicU64::new(clock.0 + 1)),
            state: CachePadded::new(Mutex::new(state)),
            slots: (0..MAX_WRITERS / SLOTS_PER_CHUNK).map(|_| OnceLock::new()).collect(),
            snapshots: Register::new(shards),
        }
    }

    fn slot(&self, SlotId(id): SlotId) -> &Slot {
        let chunk = self.slots[usize::from(id) / SLOTS_PER_CHUNK]
            .get_or_init(|| (0..SLOTS_PER_CHUNK).map(|_| CachePadded::default()).collect());
        &chunk[usize::from(id) % SLOTS_PER_CHUNK]
    }

    /// The watermark is read first, so every commit below it is at or before `at`.
    #[inline]
    pub(crate) fn now(&self) -> Snapshot {
        let watermark = Timestamp(self.published[1].load(Acquire));
        Snapshot { at: Timestamp(self.published[0].load(Acquire)), watermark }
    }

    /// Records below this may be gone, and only archived snapshots have a lower watermark (rule 5).
    #[inline]
    pub(crate) fn horizon(&self) -> Timestamp {
        Timestamp(self.horizon.load(SeqCst))
    }

    /// The latest stamp that has been drawn.
    pub(crate) fn clock(&self) -> Timestamp {
        self.state.lock().clock
    }

    /// Lends a slot and draws a stamp (rule 2).
    pub(crate) fn begin_writing(&self) -> Result<WriterId> {
        let mut state = self.state.lock();
        let slot = match state.free_slots.pop() {
            Some(slot) => slot,
            None if state.slots_made < MAX_WRITERS => {
                state.slots_made += 1;
                SlotId((state.slots_made - 1) as u16)
            }
            None => {
                let message = format!(
                    "{MAX_WRITERS} open transactions have written; commit or roll back some"
                );
                return Err(Error::new(ErrorKind::LimitReached, message));
            }
        };
        let stamp = state.tick();
        state.unsettled.insert(stamp);
        drop(state);
        self.slot(slot).holder.store(stamp.0, Release);
        Ok(WriterId { slot, stamp })
    }

    /// Makes the writer's rows visible to new snapshots and free for new writers.
    pub(crate) fn commit(&self, writer: WriterId, record: Gsn, wal: &Wal) {
        let mut state = self.state.lock();
        let commit = Commit { stamp: writer.stamp, at: state.tick(), record };
        let mut commits = self.slot(writer.slot).commits.lock();
        commits.entries.push(commit);
        if commits.entries.len() >= MIN_PRUNE_LEN.max(2 * commits.len_after_pruning) {
            commits.prune(state.floor, &state.readers, wal);
        }
        drop(commits);
        // The entry is in place before any snapshot can include it.
        self.published[0].store(commit.at.0, Release);
        state.committed.push_back(commit);
        self.release(state, writer, wal);
    }

    /// Tells those who meet the writer's rows that waiting will be rewarded.
    pub(crate) fn begin_abort(&self, writer: WriterId) {
        self.slot(writer.slot).holder.store(writer.stamp.0 | ABORTING, Release);
    }

    /// Takes back the slot of a writer whose undo is complete.
    pub(crate) fn finish_abort(&self, writer: WriterId, wal: &Wal) {
        let mut state = self.state.lock();
        state.unsettled.remove(&writer.stamp);
        self.release(state, writer, wal);
    }

    fn release(&self, mut state: parking_lot::MutexGuard<'_, State>, writer: WriterId, wal: &Wal) {
        let slot = self.slot(writer.slot);
        slot.holder.store(0, Release);
        state.free_slots.push(writer.slot);
        self.settle(&mut state, wal);
        drop(state);
        slot.released.notify();
    }

    fn settle(&self, state: &mut State, wal: &Wal) {
        while let Some(commit) =
            state.committed.pop_front_if(|commit| wal.is_durable(commit.record))
        {
            state.unsettled.remove(&commit.stamp);
        }
        let watermark = state.unsettled.first().map_or(state.clock.0 + 1, |stamp| stamp.0);
        self.published[1].store(watermark, Release);
    }

    pub(crate) fn is_aborting(&self, writer: WriterId) -> bool {
        self.slot(writer.slot).holder.load(Acquire) == writer.stamp.0 | ABORTING
    }

    pub(crate) fn is_open(&self, writer: WriterId) -> bool {
        self.slot(writer.slot).holder.load(Acquire) & !ABORTING == writer.stamp.0
    }

    /// Signalled when the writer's slot comes back.
    pub(crate) fn released(&self, writer: WriterId) -> &Signal {
        &self.slot(writer.slot).released
    }

    /// The writer's commit. If that has been pruned, a later one of its slot which every open
    /// snapshot sees or misses alike.
    pub(crate) fn commit_of(&self, writer: WriterId) -> Option<Commit> {
        let entries = &self.slot(writer.slot).commits.lock().entries;
        entries.get(entries.partition_point(|commit| commit.stamp < writer.stamp)).copied()
    }

    /// Raises the watermark as far as it can go, and finds the snapshots that lag behind it.
    pub(crate) fn survey(&self, wal: &Wal) -> Survey {
        let (mut state, mut undurable) = (self.state.lock(), Dependencies::default());
        self.settle(&mut state, wal);
        state.committed.iter().for_each(|commit| undurable.add(commit.record));
        let clock = state.clock;
        drop(state);

        let now = self.now();
        let mut open = self.snapshots.survey();
        open.sort_unstable();
        open.dedup();
        let earlier = open.iter().map(|snapshot| snapshot.at).filter(|&at| at < now.at);
        let readers = earlier.chain([now.at]).collect();
        open.retain(|snapshot| snapshot.watermark < now.watermark);
        let floor = open.iter().map(|snapshot| snapshot.watermark).fold(now.watermark, Ord::min);
        let mut state = self.state.lock();
        (state.readers, state.floor) = (readers, floor);
        Survey { now, clock, behind: open, undurable }
    }

    /// Every snapshot with a lower watermark must be archived up to `horizon`, or must no longer
    /// return results.
    pub(crate) fn raise_horizon(&self, horizon: Timestamp) {
        self.horizon.fetch_max(horizon.0, SeqCst);
    }
}

impl State {
    fn tick(&mut self) -> Timestamp {
        self.clock.0 += 1;
        self.clock
    }
}

impl Commits {
    /// Keeps the entries that are some snapshot's last, and those that readers may have to wait for.
    fn prune(&mut self, floor: Timestamp, readers: &[Timestamp], wal: &Wal) {
        let mut kept = 0;
        for index in 0..self.entries.len() {
            let commit = self.entries[index];
            let is_somebodys_last = self.entries.get(index + 1).is_none_or(|next| {
                let reader = readers.get(readers.partition_point(|&at| at < commit.at));
                reader.is_none_or(|&at| at < next.at)
            });
            if commit.stamp >= floor && (is_somebodys_last || !wal.is_durable(commit.record)) {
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
