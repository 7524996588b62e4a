//! The oracle, which gives out timestamps and knows when each writer committed.
//!
//! It follows LeanStore's Ordered Snapshot Instant Commit. A transaction borrows a *slot* at its
//! first write, and marks its rows with the slot and the time. Its commit appends one entry to the
//! slot and never revisits the rows. A snapshot sees a version if the slot had committed that
//! writer, or a later one, by the time of the snapshot.
//!
//! A writer that moves its snapshot forward draws a *later stamp* for the rows that it writes from then
//! on. So stamps always rise along the history of a row. Each later stamp is settled, declared long and
//! collected as if it were another writer of the same slot that committed at the same time.

use std::{
    collections::{BTreeSet, VecDeque},
    sync::{
        OnceLock,
        atomic::{AtomicU64, Ordering::*},
    },
};

use crossbeam_utils::CachePadded;
use parking_lot::{Mutex, MutexGuard, RwLock};
use yieldstore_runtime::{Error, ErrorKind, Poison, Result, Signal};
use yieldstore_wal::{Dependencies, Gsn, Wal};

use super::{
    Cutoff,
    commit_list::{Commit, CommitList, Readers},
    snapshot::{Snapshot, SnapshotRegistry},
};
use crate::row::{Header, SlotId, Timestamp, WriterId};

/// The most transactions that can have written and still be open.
const MAX_WRITERS: usize = 1 << 16;
/// Slots are allocated in chunks, as they are first needed.
const SLOTS_PER_CHUNK: usize = 64;
const ABORTING: u64 = 1 << 63;

#[derive(Default)]
struct Slot {
    commits: Mutex<CommitList>,
    /// The stamp of the writer that has the slot, or zero. [`ABORTING`] is set while it rolls back.
    holder: AtomicU64,
    released: Signal,
}

type Chunk = Box<[CachePadded<Slot>]>;

struct State {
    clock: Timestamp,
    free_slots: Vec<SlotId>,
    slots_made: usize,
    /// The stamps of the writers that are open, or whose commit is not known to be durable.
    unsettled: BTreeSet<Timestamp>,
    /// The same for long writers, which the set above leaves out.
    unsettled_long: BTreeSet<Timestamp>,
    /// The long writers that have settled since the planner last asked, and when.
    finished_long: Vec<(Timestamp, Timestamp)>,
    /// The unsettled writers that have committed, in the order of their commits.
    committed: VecDeque<Commit>,
    /// As of the last [`Oracle::lagging_snapshots`].
    readers: Readers,
}

/// The fields of the next snapshot, which can be read without the lock.
struct Published {
    at: AtomicU64,
    watermark: AtomicU64,
    max_horizon: AtomicU64,
}

pub(crate) struct Oracle {
    published: CachePadded<Published>,
    /// A copy of the cutoff's horizon, which answers most questions without its lock.
    horizon: CachePadded<AtomicU64>,
    cutoff: RwLock<Cutoff>,
    /// A copy of [`Readers::lowest_watermark`].
    lowest_watermark: AtomicU64,
    state: CachePadded<Mutex<State>>,
    slots: Box<[OnceLock<Chunk>]>,
    snapshots: SnapshotRegistry,
}

/// The writers at one moment.
pub(crate) struct Writers {
    /// What a transaction that began at that moment would see.
    pub(crate) now: Snapshot,
    /// No writer had a later stamp.
    pub(crate) clock: Timestamp,
    /// The commit records that are not durable yet.
    pub(crate) undurable: Dependencies,
    /// The stamps of the long writers that have finished since the last look, and when they did.
    pub(crate) finished_long: Vec<(Timestamp, Timestamp)>,
}

impl Oracle {
    /// An oracle for which every stamp up to `clock` is settled.
    pub(super) fn new(clock: Timestamp, shards: usize) -> Self {
        let state = State {
            clock,
            free_slots: Vec::new(),
            slots_made: 0,
            unsettled: BTreeSet::new(),
            unsettled_long: BTreeSet::new(),
            finished_long: Vec::new(),
            committed: VecDeque::new(),
            readers: Readers { times: vec![clock], lowest_watermark: clock },
        };
        let next = clock.0 + 1;
        let published =
            Published { at: clock.0.into(), watermark: next.into(), max_horizon: next.into() };
        Self {
            published: CachePadded::new(published),
            horizon: CachePadded::new(AtomicU64::new(next)),
            cutoff: RwLock::new(Cutoff::at(Timestamp(next))),
            lowest_watermark: clock.0.into(),
            state: CachePadded::new(Mutex::new(state)),
            slots: (0..MAX_WRITERS / SLOTS_PER_CHUNK).map(|_| OnceLock::new()).collect(),
            snapshots: SnapshotRegistry::new(shards),
        }
    }

    fn slot(&self, SlotId(id): SlotId) -> &Slot {
        let chunk = self.slots[usize::from(id) / SLOTS_PER_CHUNK]
            .get_or_init(|| (0..SLOTS_PER_CHUNK).map(|_| CachePadded::default()).collect());
        &chunk[usize::from(id) % SLOTS_PER_CHUNK]
    }

    /// `at` is read last, so it covers every commit that the other two fields promise.
    #[inline]
    fn now(&self) -> Snapshot {
        let max_horizon = Timestamp(self.published.max_horizon.load(Acquire));
        let watermark = Timestamp(self.published.watermark.load(Acquire));
        Snapshot { at: Timestamp(self.published.at.load(Acquire)), watermark, max_horizon }
    }

    /// Takes a snapshot, whose versions are kept until it is closed in the same shard.
    #[inline]
    pub(crate) fn open_snapshot(&self, shard: usize) -> Snapshot {
        self.snapshots.open(shard, || self.now())
    }

    #[inline]
    pub(crate) fn close_snapshot(&self, shard: usize, snapshot: Snapshot) {
        self.snapshots.close(shard, snapshot);
    }

    /// No undo record with a stamp from this one on has been collected (*collect behind the horizon*).
    #[inline]
    pub(crate) fn horizon(&self) -> Timestamp {
        Timestamp(self.horizon.load(SeqCst))
    }

    /// Whether the undo records with this stamp may be gone. Once true, it stays true.
    pub(crate) fn is_collected(&self, stamp: Timestamp) -> bool {
        stamp < self.horizon() && self.cutoff.read().passes(stamp)
    }

    /// Every snapshot that the new horizon passes must find in the archive what `cutoff` takes from
    /// it, or must no longer return results.
    pub(crate) fn raise_cutoff(&self, cutoff: Cutoff) {
        let mut current = self.cutoff.write();
        if cutoff.horizon() > current.horizon() {
            self.horizon.store(cutoff.horizon().0, SeqCst);
            *current = cutoff;
        }
    }

    /// Returns a time that the watermark of every snapshot opened so far is at or below. Once all
    /// watermarks are above it, those snapshots have ended.
    pub(crate) fn fence(&self, wal: &Wal) -> Timestamp {
        let mut state = self.state.lock();
        let fence = state.tick();
        self.settle(&mut state, wal);
        fence
    }

    /// The latest stamp that has been drawn.
    pub(crate) fn clock(&self) -> Timestamp {
        self.state.lock().clock
    }

    /// Lends a slot and draws a stamp (*one writer per slot*).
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
        self.slot(slot).holder.store(stamp.0, Release);
        Ok(WriterId { slot, stamp })
    }

    /// Draws a later stamp for an open writer.
    pub(crate) fn draw_later_stamp(&self) -> Timestamp {
        let mut state = self.state.lock();
        let stamp = state.tick();
        state.unsettled.insert(stamp);
        stamp
    }

    /// Makes the writer's rows visible to new snapshots and free for new writers.
    pub(crate) fn commit(&self, writer: WriterId, later: &[Timestamp], record: Gsn, wal: &Wal) {
        let mut state = self.state.lock();
        let at = state.tick();
        for &stamp in [writer.stamp].iter().chain(later) {
            let commit = Commit { stamp, at, record };
            self.slot(writer.slot).commits.lock().push(commit, &state.readers, wal);
            state.committed.push_back(commit);
        }
        // The entries are in place before any snapshot can include them.
        self.published.at.store(at.0, Release);
        self.release(state, writer, wal);
    }

    /// Tells other writers that this one's rows are about to be restored, so that they wait for it
    /// and report no conflict.
    pub(crate) fn begin_abort(&self, writer: WriterId) {
        self.slot(writer.slot).holder.store(writer.stamp.0 | ABORTING, Release);
    }

    /// Takes back the slot of a writer whose undo is complete.
    pub(crate) fn finish_abort(&self, writer: WriterId, later: &[Timestamp], wal: &Wal) {
        let mut state = self.state.lock();
        [writer.stamp].iter().chain(later).for_each(|&stamp| state.remove_unsettled(stamp, None));
        self.release(state, writer, wal);
    }

    fn release(&self, mut state: MutexGuard<'_, State>, writer: WriterId, wal: &Wal) {
        let slot = self.slot(writer.slot);
        slot.holder.store(0, Release);
        state.free_slots.push(writer.slot);
        self.settle(&mut state, wal);
        drop(state);
        slot.released.notify();
    }

    /// Raises the watermark past the commits that have become durable.
    fn settle(&self, state: &mut State, wal: &Wal) {
        while let Some(commit) =
            state.committed.pop_front_if(|commit| wal.is_durable(commit.record))
        {
            state.remove_unsettled(commit.stamp, Some(commit.at));
        }
        let max_horizon = state.max_horizon().0;
        let watermark =
            state.unsettled_long.first().map_or(max_horizon, |it| it.0.min(max_horizon));
        self.published.watermark.store(watermark, Release);
        self.published.max_horizon.store(max_horizon, Release);
    }

    /// The writer of a version. While it is open, it is known by its first stamp.
    pub(crate) fn writer_of(&self, version: Header) -> WriterId {
        let holder = Timestamp(self.slot(version.slot).holder.load(Acquire) & !ABORTING);
        let stamp = if holder.0 == 0 { version.stamp } else { holder.min(version.stamp) };
        WriterId { slot: version.slot, stamp }
    }

    pub(crate) fn is_aborting(&self, writer: WriterId) -> bool {
        self.slot(writer.slot).holder.load(Acquire) == writer.stamp.0 | ABORTING
    }

    pub(crate) fn is_open(&self, writer: WriterId) -> bool {
        self.slot(writer.slot).holder.load(Acquire) & !ABORTING == writer.stamp.0
    }

    /// The writers that have a slot.
    pub(crate) fn open_writers(&self) -> Vec<WriterId> {
        let state = self.state.lock();
        let holder = |slot| {
            let stamp = self.slot(slot).holder.load(Acquire) & !ABORTING;
            (stamp != 0).then_some(WriterId { slot, stamp: Timestamp(stamp) })
        };
        (0..state.slots_made).filter_map(|id| holder(SlotId(id as u16))).collect()
    }

    /// Waits until the writer has committed or rolled back.
    pub(crate) async fn wait_for(&self, writer: WriterId, poison: &Poison) -> Result<()> {
        poison.until(&self.slot(writer.slot).released, || !self.is_open(writer)).await
    }

    /// The writer's commit. If that has been pruned, it is a later commit of the same slot, which
    /// every open snapshot sees if and only if it sees the writer's.
    pub(crate) fn commit_of(&self, writer: WriterId) -> Option<Commit> {
        self.slot(writer.slot).commits.lock().at_or_after(writer.stamp)
    }

    /// A time such that an open snapshot sees the writer if and only if its `at` is no earlier.
    pub(crate) fn visible_from(&self, writer: WriterId) -> Timestamp {
        let commit = self.commit_of(writer);
        // This is read second. If the writer's commit had been pruned for its age, it says so.
        if writer.stamp.0 < self.lowest_watermark.load(SeqCst) {
            return Timestamp(0);
        }
        commit.map_or(Timestamp::MAX, |commit| commit.at)
    }

    /// Whether any transaction has written and neither committed nor finished its rollback.
    pub(crate) fn has_open_writers(&self) -> bool {
        let state = self.state.lock();
        state.free_slots.len() < state.slots_made
    }

    /// Lets the horizon pass the unsettled writers with stamps up to `highest`, and returns those.
    pub(crate) fn declare_long(&self, highest: Timestamp) -> BTreeSet<Timestamp> {
        let mut state = self.state.lock();
        let later = state.unsettled.split_off(&Timestamp(highest.0 + 1));
        let long = std::mem::replace(&mut state.unsettled, later);
        state.unsettled_long.extend(&long);
        long
    }

    /// Raises the watermark as far as it can go, and describes the writers.
    pub(crate) fn writers(&self, wal: &Wal) -> Writers {
        let mut undurable = Dependencies::default();
        let mut state = self.state.lock();
        self.settle(&mut state, wal);
        state.committed.iter().for_each(|commit| undurable.add(commit.record));
        let finished_long = std::mem::take(&mut state.finished_long);
        Writers { now: self.now(), clock: state.clock, undurable, finished_long }
    }

    /// The open snapshots that are behind `now` in any way, in order and without repeats. The slots
    /// may from now on forget what neither those nor later snapshots will ask.
    pub(crate) fn lagging_snapshots(&self, now: Snapshot) -> Vec<Snapshot> {
        let mut open = self.snapshots.list();
        open.retain(|it| {
            it.at < now.at || it.watermark < now.watermark || it.max_horizon < now.max_horizon
        });
        let earlier = open.iter().map(|snapshot| snapshot.at).filter(|&at| at < now.at);
        let times = earlier.chain([now.at]).collect();
        let lowest_watermark = open.iter().map(|it| it.watermark).fold(now.watermark, Ord::min);
        self.lowest_watermark.store(lowest_watermark.0, SeqCst);
        let _outdated =
            std::mem::replace(&mut self.state.lock().readers, Readers { times, lowest_watermark });
        open
    }
}

impl State {
    /// A long writer counts as having finished when it gave up its rows, at `committed_at`, and not
    /// when that became durable. So it comes before the next writer of any of those rows.
    fn remove_unsettled(&mut self, stamp: Timestamp, committed_at: Option<Timestamp>) {
        if !self.unsettled.remove(&stamp) && self.unsettled_long.remove(&stamp) {
            let finished = committed_at.unwrap_or_else(|| self.tick());
            self.finished_long.push((stamp, finished));
        }
    }

    /// The horizon must wait for an ordinary writer's stamp, and for the time of a long writer's
    /// commit until that is durable.
    fn max_horizon(&self) -> Timestamp {
        let first = self.unsettled.first().copied().unwrap_or(Timestamp(self.clock.0 + 1));
        self.committed.front().map_or(first, |commit| commit.at.min(first))
    }

    fn tick(&mut self) -> Timestamp {
        self.clock.0 += 1;
        self.clock
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_writer_is_collected_before_whoever_overwrites_its_rows() {
        let oracle = Oracle::new(Timestamp(0), 1);
        let long = oracle.begin_writing().unwrap();
        oracle.declare_long(long.stamp);
        let at = oracle.state.lock().tick();
        oracle.state.lock().committed.push_back(Commit { stamp: long.stamp, at, record: Gsn(0) });
        let next = oracle.begin_writing().unwrap();

        let mut state = oracle.state.lock();
        assert_eq!(state.max_horizon(), at, "the commit is not durable yet");
        state.committed.clear();
        state.remove_unsettled(long.stamp, Some(at));
        assert_eq!(state.finished_long, [(long.stamp, at)]);
        assert!(at < next.stamp && state.max_horizon() == next.stamp);
    }
}
