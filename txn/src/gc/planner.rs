//! The planner, which watches the open transactions and decides how far garbage may be collected.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use yieldstore_runtime::{
    Result, Runtime,
    ablation::{self, Technique},
    test_hooks,
};

use super::{
    alarm::Alarm,
    plan::{Archive, Plan, PlanBoard},
};
use crate::{
    mvcc::{Activity, Snapshot, VersionStore},
    row::Timestamp,
};

/// How often the planner looks while there is work. It is also how soon a deferred commit is flushed.
pub(super) const TICK: Duration = Duration::from_millis(5);
/// A snapshot is old once it has lagged for this long, if the undo logs then have `COSTLY_BYTES`.
const OLD_AGE: Duration = Duration::from_secs(1);
const COSTLY_BYTES: u64 = 64 << 10;
/// Each archive copies the rows that change, so further old snapshots hold the horizon instead.
const MAX_ARCHIVES: usize = 4;

pub(super) struct Planner {
    runtime: Runtime,
    store: Arc<VersionStore>,
    alarm: Arc<Alarm>,
    board: Arc<PlanBoard>,
    /// When each lagging snapshot was first seen to lag, by the wall clock and by the oracle's.
    lagging: BTreeMap<Snapshot, (Duration, Timestamp)>,
}

impl Planner {
    pub(super) fn new(
        runtime: Runtime,
        store: Arc<VersionStore>,
        alarm: Arc<Alarm>,
        board: Arc<PlanBoard>,
    ) -> Self {
        Self { runtime, store, alarm, board, lagging: BTreeMap::new() }
    }

    /// Plans until the store closes.
    pub(super) async fn run(mut self) -> Result<()> {
        let store = self.store.clone();
        let wal = store.pool().wal();
        while !store.is_closing() {
            self.runtime.sleep(test_hooks::scaled(TICK, TICK / 8)).await;
            store.pool().poison().check()?;
            self.alarm.arm();
            let activity = store.oracle().activity(wal);
            activity.undurable.iter().for_each(|commit| wal.demand(commit));
            let is_ageing = self.plan(&activity);
            if is_ageing || activity.undurable.iter().next().is_some() {
                self.alarm.ring();
            } else if activity.lagging.is_empty() {
                self.alarm.ignore_readers();
            }
            self.alarm.wait(|| store.is_closing()).await;
        }
        Ok(())
    }

    /// Posts a plan, and says whether time alone will make a snapshot old.
    fn plan(&mut self, activity: &Activity) -> bool {
        let now = self.runtime.now();
        let watermark = activity.now.watermark;
        let first_seen = |it| (it, self.lagging.get(&it).copied().unwrap_or((now, activity.clock)));
        self.lagging = activity.lagging.iter().copied().map(first_seen).collect();
        let is_costly = self.store.undo().size() >= test_hooks::scaled(COSTLY_BYTES, 0);

        let mut archives = self.board.latest().archives;
        archives.retain(|archive| self.lagging.contains_key(&archive.snapshot));
        let mut horizon = watermark;
        let mut is_ageing = false;
        for (&snapshot, &(since, clock)) in &self.lagging {
            if archives.iter().any(|archive| archive.snapshot == snapshot) {
                continue;
            }
            // While a writer from its time is open, which may be its own, an archive frees nothing.
            let would_help = is_costly
                && watermark > clock
                && archives.len() < MAX_ARCHIVES
                && ablation::uses(Technique::Archive);
            if would_help && now - since >= test_hooks::scaled(OLD_AGE, Duration::ZERO) {
                archives.push(Arc::new(Archive::new(snapshot)));
            } else {
                horizon = horizon.min(snapshot.watermark);
                is_ageing |= would_help;
            }
        }
        self.board.post(Plan {
            horizon,
            lowest_watermark: archives
                .iter()
                .map(|it| it.snapshot.watermark)
                .fold(horizon, Ord::min),
            archives,
            lagging_since: self.lagging.values().map(|&(since, _)| since).min(),
            ..Plan::default()
        });
        is_ageing
    }
}
