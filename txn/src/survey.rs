//! The surveyor, which watches the open transactions and plans how far garbage may be collected.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicU8, Ordering::*},
    },
    time::Duration,
};

use yieldstore_runtime::{
    Result, Signal,
    ablation::{self, Technique},
    test_hooks,
};

use crate::{
    archive::Archive, engine::Engine, header::Timestamp, oracle::Survey, snapshot::Snapshot,
};

/// How often the surveyor looks while there is work. It is also how soon a deferred commit is flushed.
pub(crate) const TICK: Duration = Duration::from_millis(5);
/// A snapshot is old once it has lagged for this long, if the streams then have `COSTLY_BYTES`.
const OLD_AGE: Duration = Duration::from_secs(1);
const COSTLY_BYTES: u64 = 64 << 10;
/// Each archive copies the rows that change, so further old snapshots hold the horizon instead.
const MAX_ARCHIVES: usize = 4;

const WRITERS: u8 = 1;
const READERS: u8 = 2;

/// What the collector should do next.
#[derive(Clone, Default)]
pub(crate) struct Plan {
    /// It rises whenever there is something new to do.
    pub(crate) number: u64,
    /// The lowest watermark of the snapshots that have no archive.
    pub(crate) horizon: Timestamp,
    /// The lowest watermark of all.
    pub(crate) floor: Timestamp,
    pub(crate) archives: Vec<Arc<Archive>>,
    /// When the oldest snapshot was first seen to lag.
    pub(crate) lagging_since: Option<Duration>,
    /// The number of tables that have been dropped.
    pub(crate) drops: u64,
}

/// Wakes the surveyor, which sleeps without a timer when only a transaction's end can give it work.
#[derive(Default)]
pub(crate) struct Alarm {
    /// Whose end it is waiting for.
    waiting_for: AtomicU8,
    rang: Signal,
}

impl Alarm {
    /// The caller has just released a lock that a survey takes, which orders the two.
    #[inline]
    fn ring_for(&self, who: u8) {
        if self.waiting_for.load(SeqCst) & who != 0 {
            self.ring();
        }
    }

    #[inline]
    pub(crate) fn writer_finished(&self) {
        self.ring_for(WRITERS);
    }

    #[inline]
    pub(crate) fn reader_finished(&self) {
        self.ring_for(READERS);
    }

    #[cold]
    pub(crate) fn ring(&self) {
        self.waiting_for.store(0, SeqCst);
        self.rang.notify();
    }
}

/// When a snapshot was first seen to lag, by both clocks.
type Sightings = BTreeMap<Snapshot, (Duration, Timestamp)>;

impl Engine {
    pub(crate) async fn survey_forever(&self) -> Result<()> {
        let (alarm, wal, mut sightings) = (&self.alarm, self.pool.wal(), Sightings::new());
        while self.ensure_open().is_ok() {
            self.runtime.sleep(test_hooks::scaled(TICK, TICK / 8)).await;
            self.pool.poison().check()?;
            alarm.waiting_for.store(WRITERS | READERS, SeqCst);
            let survey = self.oracle.survey(wal);
            survey.undurable.iter().for_each(|commit| wal.demand(commit));
            let is_ageing = self.replan(&survey, &mut sightings);
            self.surveys.fetch_add(1, Release);
            if is_ageing || survey.undurable.iter().next().is_some() {
                alarm.waiting_for.store(0, SeqCst);
            } else if survey.behind.is_empty() {
                alarm.waiting_for.fetch_and(!READERS, SeqCst);
            }
            alarm
                .rang
                .until(|| alarm.waiting_for.load(SeqCst) == 0 || self.ensure_open().is_err())
                .await;
        }
        Ok(())
    }

    /// Tells the collector of a dropped table.
    pub(crate) fn announce_drop(&self) {
        let mut plan = self.plan.lock();
        (plan.number, plan.drops) = (plan.number + 1, plan.drops + 1);
        drop(plan);
        self.replanned.notify();
    }

    /// Says whether time alone will make a snapshot old.
    fn replan(&self, survey: &Survey, sightings: &mut Sightings) -> bool {
        let (now, watermark) = (self.runtime.now(), survey.now.watermark);
        let sighting = |it| (it, sightings.get(&it).copied().unwrap_or((now, survey.clock)));
        *sightings = survey.behind.iter().copied().map(sighting).collect();
        let is_costly = self.streams.size() >= test_hooks::scaled(COSTLY_BYTES, 0);

        let (mut archives, mut horizon, mut is_ageing) = (Vec::new(), watermark, false);
        let mut plan = self.plan.lock();
        let kept = plan.archives.iter().filter(|it| sightings.contains_key(&it.snapshot));
        archives.extend(kept.cloned());
        for (&snapshot, &(since, clock)) in sightings.iter() {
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
        let floor = archives.iter().map(|it| it.snapshot.watermark).fold(horizon, Ord::min);
        let is_new = (horizon, floor) != (plan.horizon, plan.floor)
            || !archives.iter().map(Arc::as_ptr).eq(plan.archives.iter().map(Arc::as_ptr));
        let lagging_since = sightings.values().map(|&(since, _)| since).min();
        let number = plan.number + u64::from(is_new);
        *plan = Plan { number, horizon, floor, archives, lagging_since, drops: plan.drops };
        drop(plan);
        if is_new {
            self.replanned.notify();
        }
        is_ageing
    }
}
