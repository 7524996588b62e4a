//! The planner, which watches the open transactions and decides how far garbage may be collected.
//!
//! The horizon normally waits for every snapshot and every writer, which costs nothing while they
//! are short. When one has held it up for too long, the planner moves on without it: a snapshot
//! becomes *old* and is served by the archive, and a writer becomes *long* and keeps its own records.

use std::{pin::pin, sync::Arc, time::Duration};

use futures_util::future::select;
use yieldstore_runtime::{
    Result, Runtime,
    ablation::{self, Technique},
    test_hooks,
};

use super::{OldSnapshots, Plan, PlanBoard, lag_clock::LagClock, long_writers::LongWriters};
use crate::{
    gc::alarm::Alarm,
    mvcc::{VersionStore, Writers},
    row::Timestamp,
};

/// How often the planner looks while there is work. It is also how soon a deferred commit is flushed.
pub(crate) const TICK: Duration = Duration::from_millis(5);
/// How often it looks at a trickle of small, durable commits, each of which would cost less than its tick.
const DOZE: Duration = Duration::from_millis(100);
/// How long a transaction may hold the horizon up, once the undo logs have `COSTLY_BYTES`.
const PATIENCE: Duration = Duration::from_secs(1);
const COSTLY_BYTES: u64 = 64 << 10;
/// The same once scans have passed `COSTLY_TOMBSTONES` since the horizon last rose. That happens at
/// the head of a queue, whose every pop costs more until the tombstones go.
const SHORT_PATIENCE: Duration = Duration::from_millis(10);
const COSTLY_TOMBSTONES: u64 = 100_000;
/// Archiving reads all the history that has piled up, which is far slower once it has left the cache. So
/// patience also ends when that has one part in this many of the cache, for whoever was open at half of it.
const CACHE_SHARE: u64 = 4;
/// A pass lists every snapshot. To keep its share of the CPU small, the planner lets one tick go by
/// for each this many of them.
const SNAPSHOTS_PER_TICK: usize = 1000;

pub(crate) struct Planner {
    runtime: Runtime,
    store: Arc<VersionStore>,
    alarm: Arc<Alarm>,
    board: Arc<PlanBoard>,
    lag_clock: LagClock,
    long_writers: LongWriters,
    ticks_to_skip: usize,
    /// The oracle's clock at the last tick.
    clock: Timestamp,
    /// The store's count of passed tombstones when the horizon last rose.
    forgiven_tombstones: u64,
    /// The least size of the undo logs since then.
    least_undo_size: u64,
    /// When they had grown by half of their share of the cache.
    half_grown_at: Option<Duration>,
}

impl Planner {
    pub(crate) fn new(
        runtime: Runtime,
        store: Arc<VersionStore>,
        alarm: Arc<Alarm>,
        board: Arc<PlanBoard>,
    ) -> Self {
        Self {
            runtime,
            store,
            alarm,
            board,
            lag_clock: LagClock::default(),
            long_writers: LongWriters::default(),
            ticks_to_skip: 0,
            clock: Timestamp(0),
            forgiven_tombstones: 0,
            least_undo_size: 0,
            half_grown_at: None,
        }
    }

    /// Plans until the store closes.
    pub(crate) async fn run(mut self) -> Result<()> {
        while !self.store.is_closing() {
            self.runtime.sleep(test_hooks::scaled(TICK, TICK / 8)).await;
            self.store.pool().poison().check()?;
            self.alarm.arm();
            let clock = self.clock;
            if self.tick() {
                self.alarm.ring();
            }
            let rung = self.alarm.wait(|| self.store.is_closing());
            if self.clock == clock {
                rung.await;
            } else {
                self.alarm.doze();
                select(pin!(rung), pin!(self.runtime.sleep(test_hooks::scaled(DOZE, TICK)))).await;
            }
        }
        Ok(())
    }

    /// Says whether time alone will give the next tick something to do.
    fn tick(&mut self) -> bool {
        let now = self.runtime.now();
        let patience = self.patience(now);
        let oracle = self.store.oracle();
        let wal = self.store.pool().wal();
        let writers = oracle.writers(wal);
        self.clock = writers.clock;
        writers.undurable.iter().for_each(|commit| wal.demand(commit));
        let mut is_waiting = writers.undurable.iter().next().is_some();

        self.long_writers.observe(&writers, oracle.horizon(), now);
        is_waiting |= self.long_writers.warn(self.store.path(), now);
        if let Some(patience) = patience {
            is_waiting |= self.long_writers.declare(oracle, now, patience.max(TICK / 4));
        }
        if self.ticks_to_skip > 0 {
            self.ticks_to_skip -= 1;
            return true;
        }
        self.plan(&writers, now, patience) || is_waiting
    }

    /// How long a transaction may hold the horizon up. There is no limit while that costs little.
    fn patience(&mut self, now: Duration) -> Option<Duration> {
        let undo_size = self.store.undo().size();
        self.least_undo_size = self.least_undo_size.min(undo_size);
        let is_costly =
            undo_size >= test_hooks::scaled(COSTLY_BYTES, 0) || self.board.has_dropped();
        let growth = undo_size - self.least_undo_size;
        let share = self.store.pool().cache_size() / CACHE_SHARE;
        if growth >= share / 2 {
            self.half_grown_at.get_or_insert(now);
        }
        let patience = test_hooks::scaled(PATIENCE, Duration::ZERO);
        if !ablation::uses(Technique::Archive) {
            None
        } else if self.store.passed_tombstones() - self.forgiven_tombstones >= COSTLY_TOMBSTONES {
            Some(SHORT_PATIENCE)
        } else if let Some(since) = self.half_grown_at.filter(|_| growth >= share) {
            Some((now - since).max(SHORT_PATIENCE).min(patience))
        } else {
            is_costly.then_some(patience)
        }
    }

    /// Posts a plan, and says whether time alone will make a snapshot old.
    fn plan(&mut self, writers: &Writers, now: Duration, patience: Option<Duration>) -> bool {
        let (_, last) = self.board.latest();
        let snapshots = self.store.oracle().lagging_snapshots(writers.now);
        self.ticks_to_skip = snapshots.len() / SNAPSHOTS_PER_TICK;
        if snapshots.is_empty() {
            self.alarm.ignore_readers();
        }
        let mut limits: Vec<_> = snapshots.iter().map(|snapshot| snapshot.max_horizon).collect();
        limits.sort();
        self.lag_clock.record(now, writers, &limits);

        // The horizon goes to the limit of the first snapshot that is not old.
        let overdue = patience.and_then(|patience| now.checked_sub(patience));
        let overdue = overdue.map_or(Timestamp(0), |time| self.lag_clock.passed_by(time));
        let count_below = |time: Timestamp| limits.partition_point(|&limit| limit < time);
        let first_young = limits.get(count_below(overdue.max(last.cutoff.horizon())));
        let wanted =
            first_young.map_or(writers.now.max_horizon, |&it| it.min(writers.now.max_horizon));
        let horizon = wanted.max(last.cutoff.horizon());
        if horizon > last.cutoff.horizon() {
            self.forgiven_tombstones = self.store.passed_tombstones();
            self.least_undo_size = self.store.undo().size();
            self.half_grown_at = None;
        }

        let ended = last.old.count().saturating_sub(count_below(last.cutoff.horizon()));
        let oldest_lag = limits.first().and_then(|&limit| self.lag_clock.first_beyond(limit));
        self.board.post(Plan {
            cutoff: self.long_writers.cutoff(horizon),
            last_stamp: self.lag_clock.first_beyond(horizon).map_or(writers.clock, |it| it.clock),
            old: OldSnapshots::new(&snapshots, horizon),
            old_ended: last.old_ended + ended as u64,
            watermark: writers.now.watermark,
            lowest_watermark: snapshots
                .iter()
                .map(|it| it.watermark)
                .fold(writers.now.watermark, Ord::min),
            long_writers: self.long_writers.unfinished(),
            snapshot_lagging_since: oldest_lag.map(|sample| sample.time),
            writer_lagging_since: self.long_writers.oldest_since(),
        });
        patience.is_some() && horizon < writers.now.max_horizon
    }
}
