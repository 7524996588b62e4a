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
//!
//! Writers belong to *shards*, one for each log. Beginning and committing lock only the writer's own shard
//! and slot, and share nothing with other cores but the clock. Now and then a writer visits all shards to
//! raise the watermark. Locks are taken in this order: `survey`, shards by their number, a slot.

use std::{
    collections::BTreeSet,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU64, AtomicUsize, Ordering::*},
    },
};

use crossbeam_utils::CachePadded;
use parking_lot::{Mutex, MutexGuard, RwLock};
use yieldstore_runtime::{Error, ErrorKind, Poison, Result, Signal, test_hooks};
use yieldstore_wal::{Dependencies, Gsn, LogId, Wal};

use super::{
    Cutoff,
    commit_list::{Commit, CommitList, Readers},
    recent_commits::RecentCommits,
    snapshot::{Snapshot, SnapshotRegistry},
    unsettled::Unsettled,
};
use crate::row::{Header, SlotId, Timestamp, WriterId};

/// The most transactions that can have written and still be open.
const MAX_WRITERS: usize = 1 << 16;
/// Slots are allocated in chunks, as they are first needed.
const SLOTS_PER_CHUNK: usize = 64;
/// A shard raises the watermark once in this many of its writers, times the number of shards.
const WRITERS_PER_SURVEY: usize = 16;
const ABORTING: u64 = 1 << 63;
const COMMITTING: u64 = 1 << 62;

#[derive(Default)]
struct Slot {
    commits: Mutex<CommitList>,
    /// The stamp of the writer that has the slot, or zero. [`ABORTING`] is set while it rolls back, and
    /// [`COMMITTING`] from before it draws the time of its commit.
    holder: AtomicU64,
    /// The shard of that writer, or of the last one.
    shard: AtomicUsize,
    released: Signal,
}

impl Slot {
    fn holder(&self) -> Timestamp {
        Timestamp(self.holder.load(Acquire) & !(ABORTING | COMMITTING))
    }
}

type Chunk = Box<[CachePadded<Slot>]>;

struct Shard {
    state: CachePadded<Mutex<ShardState>>,
    /// It is written under the lock of `state`.
    recent: RecentCommits,
}

struct ShardState {
    free_slots: Vec<SlotId>,
    unsettled: Unsettled,
    writers_since_survey: usize,
    /// As of the last [`Oracle::lagging_snapshots`].
    readers: Arc<Readers>,
}

/// The fields of the next snapshot besides its time. They change under the lock of `survey`.
struct Published {
    watermark: AtomicU64,
    max_horizon: AtomicU64,
}

pub(crate) struct Oracle {
    /// The latest time that has been drawn. Stamps and commits draw theirs under their shard's lock.
    clock: CachePadded<AtomicU64>,
    published: CachePadded<Published>,
    /// A copy of the cutoff's horizon, which answers most questions without its lock.
    horizon: CachePadded<AtomicU64>,
    cutoff: RwLock<Cutoff>,
    /// A copy of [`Readers::lowest_watermark`].
    lowest_watermark: AtomicU64,
    survey: CachePadded<Mutex<()>>,
    shards: Box<[Shard]>,
    slots_made: CachePadded<AtomicUsize>,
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
    pub(super) fn new(clock: Timestamp, logs: usize, snapshot_shards: usize) -> Self {
        let readers = Arc::new(Readers { times: vec![clock], lowest_watermark: clock });
        let shard = |_| {
            let state = ShardState {
                free_slots: Vec::new(),
                unsettled: Unsettled::default(),
                writers_since_survey: 0,
                readers: readers.clone(),
            };
            Shard { state: CachePadded::new(Mutex::new(state)), recent: RecentCommits::new() }
        };
        let next = clock.0 + 1;
        Self {
            clock: CachePadded::new(clock.0.into()),
            published: Published { watermark: next.into(), max_horizon: next.into() }.into(),
            horizon: CachePadded::new(AtomicU64::new(next)),
            cutoff: RwLock::new(Cutoff::at(Timestamp(next))),
            lowest_watermark: clock.0.into(),
            survey: CachePadded::default(),
            shards: (0..logs).map(shard).collect(),
            slots_made: CachePadded::default(),
            slots: (0..MAX_WRITERS / SLOTS_PER_CHUNK).map(|_| OnceLock::new()).collect(),
            snapshots: SnapshotRegistry::new(snapshot_shards),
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
        Snapshot { at: Timestamp(self.clock.load(SeqCst)), watermark, max_horizon }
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
        let fence = self.tick();
        self.raise_watermark(&self.survey.lock(), wal);
        fence
    }

    /// The latest time that has been drawn.
    pub(crate) fn clock(&self) -> Timestamp {
        Timestamp(self.clock.load(SeqCst))
    }

    fn tick(&self) -> Timestamp {
        Timestamp(self.clock.fetch_add(1, SeqCst) + 1)
    }

    fn shard_of(&self, slot: &Slot) -> &Shard {
        &self.shards[slot.shard.load(Relaxed)]
    }

    /// Stops all writers from beginning and ending.
    fn lock_all(&self) -> Vec<MutexGuard<'_, ShardState>> {
        self.shards.iter().map(|shard| shard.state.lock()).collect()
    }

    /// Lends a slot and draws a stamp (*one writer per slot*).
    pub(crate) fn begin_writing(&self, log: LogId) -> Result<WriterId> {
        let mut state = self.shards[log.index()].state.lock();
        let slot = match state.free_slots.pop() {
            Some(slot) => slot,
            None => {
                drop(state);
                let slot = self.find_slot()?;
                self.slot(slot).shard.store(log.index(), Relaxed);
                state = self.shards[log.index()].state.lock();
                slot
            }
        };
        let stamp = self.tick();
        state.unsettled.begin(stamp);
        self.slot(slot).holder.store(stamp.0, Release);
        Ok(WriterId { slot, stamp })
    }

    /// A new slot, or once there are no more, a free one of any shard.
    #[cold]
    fn find_slot(&self) -> Result<SlotId> {
        let one_more = |made| (made < MAX_WRITERS).then_some(made + 1);
        if let Ok(made) = self.slots_made.fetch_update(SeqCst, SeqCst, one_more) {
            return Ok(SlotId(made as u16));
        }
        self.lock_all().iter_mut().find_map(|state| state.free_slots.pop()).ok_or_else(|| {
            let message =
                format!("{MAX_WRITERS} open transactions have written; commit or roll back some");
            Error::new(ErrorKind::LimitReached, message)
        })
    }

    /// Draws a later stamp for an open writer.
    pub(crate) fn draw_later_stamp(&self, writer: WriterId) -> Timestamp {
        let mut state = self.shard_of(self.slot(writer.slot)).state.lock();
        let stamp = self.tick();
        state.unsettled.begin(stamp);
        stamp
    }

    /// Makes the writer's rows visible to new snapshots and free for new writers.
    pub(crate) fn commit(&self, writer: WriterId, later: &[Timestamp], record: Gsn, wal: &Wal) {
        let slot = self.slot(writer.slot);
        let shard = self.shard_of(slot);
        let mut state = shard.state.lock();
        // A snapshot includes the commit as soon as its time is drawn. Whoever asks from then on
        // finds the flag, and waits at the slot's lock until the entries are in place.
        let mut commits = slot.commits.lock();
        slot.holder.store(writer.stamp.0 | COMMITTING, SeqCst);
        let at = self.tick();
        for &stamp in [writer.stamp].iter().chain(later) {
            let commit = Commit { stamp, at, record };
            commits.push(commit, &state.readers, wal);
            shard.recent.insert(commit);
            state.unsettled.commit(commit);
        }
        drop(commits);
        self.release(state, writer, wal);
    }

    /// Tells other writers that this one's rows are about to be restored, so that they wait for it
    /// and report no conflict.
    pub(crate) fn begin_abort(&self, writer: WriterId) {
        self.slot(writer.slot).holder.store(writer.stamp.0 | ABORTING, Release);
    }

    /// Takes back the slot of a writer whose undo is complete.
    pub(crate) fn finish_abort(&self, writer: WriterId, later: &[Timestamp], wal: &Wal) {
        let mut state = self.shard_of(self.slot(writer.slot)).state.lock();
        for &stamp in [writer.stamp].iter().chain(later) {
            state.unsettled.remove(stamp, || self.tick());
        }
        self.release(state, writer, wal);
    }

    fn release(&self, mut state: MutexGuard<'_, ShardState>, writer: WriterId, wal: &Wal) {
        let slot = self.slot(writer.slot);
        slot.holder.store(0, Release);
        state.free_slots.push(writer.slot);
        state.unsettled.settle(|record| wal.is_durable(record));
        let period = test_hooks::scaled(WRITERS_PER_SURVEY, 1) * self.shards.len();
        state.writers_since_survey = (state.writers_since_survey + 1) % period;
        let is_due = state.writers_since_survey == 0;
        drop(state);
        slot.released.notify();
        if is_due && let Some(survey) = self.survey.try_lock() {
            self.raise_watermark(&survey, wal);
        }
    }

    /// Raises the watermark past the commits that have become durable, locking one shard at a time.
    fn raise_watermark(&self, survey: &MutexGuard<'_, ()>, wal: &Wal) {
        // A writer that the visit of its shard misses has a later stamp than this.
        let clock = self.clock();
        self.publish(survey, clock, self.shards.iter().map(|shard| shard.state.lock()), wal);
    }

    fn publish(
        &self,
        _survey: &MutexGuard<'_, ()>,
        clock: Timestamp,
        shards: impl Iterator<Item = impl std::ops::DerefMut<Target = ShardState>>,
        wal: &Wal,
    ) {
        let mut max_horizon = Timestamp(clock.0 + 1);
        let mut first_long = Timestamp::MAX;
        for mut state in shards {
            state.unsettled.settle(|record| wal.is_durable(record));
            max_horizon = max_horizon.min(state.unsettled.max_horizon());
            first_long = first_long.min(state.unsettled.first_long());
        }
        self.published.watermark.store(max_horizon.min(first_long).0, Release);
        self.published.max_horizon.store(max_horizon.0, Release);
    }

    /// The writer of a version. While it is open, it is known by its first stamp.
    pub(crate) fn writer_of(&self, version: Header) -> WriterId {
        let holder = self.slot(version.slot).holder();
        let stamp = if holder.0 == 0 { version.stamp } else { holder.min(version.stamp) };
        WriterId { slot: version.slot, stamp }
    }

    pub(crate) fn is_aborting(&self, writer: WriterId) -> bool {
        self.slot(writer.slot).holder.load(Acquire) == writer.stamp.0 | ABORTING
    }

    pub(crate) fn is_open(&self, writer: WriterId) -> bool {
        self.slot(writer.slot).holder() == writer.stamp
    }

    /// The writers that have a slot.
    pub(crate) fn open_writers(&self) -> Vec<WriterId> {
        let _shards = self.lock_all();
        let slots = (0..self.slots_made.load(SeqCst)).map(|id| SlotId(id as u16));
        let holders = slots.map(|slot| WriterId { slot, stamp: self.slot(slot).holder() });
        holders.filter(|writer| writer.stamp.0 != 0).collect()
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

    /// The writer's commit, or its stand-in, if a snapshot at this time sees it. For a writer that is open
    /// or has committed lately, this takes no lock.
    #[inline]
    pub(crate) fn commit_seen_at(&self, writer: WriterId, time: Timestamp) -> Option<Commit> {
        let slot = self.slot(writer.slot);
        // The slot's holder has all stamps from its first on, and has not drawn the time of a commit.
        if (1..=writer.stamp.0).contains(&(slot.holder.load(SeqCst) & !ABORTING)) {
            return None;
        }
        let commit = self.shard_of(slot).recent.get(writer.stamp);
        commit.or_else(|| self.commit_of(writer)).filter(|commit| commit.at <= time)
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
        let shards = self.lock_all();
        let free: usize = shards.iter().map(|state| state.free_slots.len()).sum();
        free < self.slots_made.load(SeqCst)
    }

    /// Lets the horizon pass the unsettled writers with stamps up to `highest`, and returns those.
    pub(crate) fn declare_long(&self, highest: Timestamp) -> BTreeSet<Timestamp> {
        let _survey = self.survey.lock();
        self.lock_all().iter_mut().flat_map(|it| it.unsettled.declare_long(highest)).collect()
    }

    /// Raises the watermark as far as it can go, and describes the writers.
    pub(crate) fn writers(&self, wal: &Wal) -> Writers {
        let survey = self.survey.lock();
        let mut shards = self.lock_all();
        self.publish(&survey, self.clock(), shards.iter_mut().map(|state| &mut **state), wal);
        let mut undurable = Dependencies::default();
        let mut finished_long = Vec::new();
        for state in &mut shards {
            state.unsettled.commit_records().for_each(|record| undurable.add(record));
            finished_long.append(&mut state.unsettled.take_finished_long());
        }
        finished_long.sort_by_key(|&(_, finished)| finished);
        let now = self.now();
        Writers { now, clock: now.at, undurable, finished_long }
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
        let readers = Arc::new(Readers { times, lowest_watermark });
        self.shards.iter().for_each(|shard| shard.state.lock().readers = readers.clone());
        open
    }
}
