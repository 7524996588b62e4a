//! Finding the writers that stay open while others write, and following them until they are passed.

use std::{collections::BTreeMap, path::Path, sync::Arc, time::Duration};

use yieldstore_runtime::test_hooks::{self, Rare};

use crate::{
    mvcc::{Cutoff, Oracle, Writers},
    row::Timestamp,
};

/// The oldest writer is reported once others have been committing for this long beside it.
const WARNING_AGE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct LongWriters {
    collection_times: Arc<BTreeMap<Timestamp, Timestamp>>,
    unfinished: usize,
    /// The writer that stops the horizon.
    blocker: Option<Laggard>,
    /// The oldest writer, long or not.
    oldest: Option<Laggard>,
    warned_of: Timestamp,
}

/// A writer that was open when a later one had committed.
#[derive(Clone, Copy)]
struct Laggard {
    stamp: Timestamp,
    since: Duration,
    /// The oracle's clock at that time.
    clock: Timestamp,
}

impl Laggard {
    /// Keeps `known` if it is still the writer with `stamp`, and otherwise starts afresh.
    fn follow(
        known: Option<Self>,
        stamp: Timestamp,
        writers: &Writers,
        now: Duration,
    ) -> Option<Self> {
        let new = Self { stamp, since: now, clock: writers.clock };
        (stamp < writers.now.at).then(|| known.filter(|it| it.stamp == stamp).unwrap_or(new))
    }
}

impl LongWriters {
    /// Takes in a look at the writers. `horizon` is the one in force.
    pub(super) fn observe(&mut self, writers: &Writers, horizon: Timestamp, now: Duration) {
        if !writers.finished_long.is_empty() {
            Arc::make_mut(&mut self.collection_times).extend(writers.finished_long.iter().copied());
            self.unfinished -= writers.finished_long.len();
        }
        let has_finished = self.collection_times.len() > self.unfinished;
        if has_finished && self.collection_times.values().any(|&time| time < horizon) {
            Arc::make_mut(&mut self.collection_times).retain(|_, time| *time >= horizon);
        }
        self.blocker = Laggard::follow(self.blocker, writers.now.max_horizon, writers, now);
        self.oldest = Laggard::follow(self.oldest, writers.now.watermark, writers, now);
    }

    /// If one writer has stopped the horizon for `patience`, declares it long, along with every
    /// other that has been open all that time. Says whether there was such a writer to wait for.
    pub(super) fn declare(&mut self, oracle: &Oracle, now: Duration, patience: Duration) -> bool {
        let Some(blocker) = self.blocker else { return false };
        if now - blocker.since >= patience {
            let long = oracle.declare_long(blocker.clock);
            self.unfinished += long.len();
            let times = long.into_iter().map(|stamp| (stamp, Cutoff::UNFINISHED));
            Arc::make_mut(&mut self.collection_times).extend(times);
            test_hooks::reached(Rare::WriterDeclaredLong);
        }
        true
    }

    /// Warns of the oldest writer when it is time. Says whether that time is still to come.
    pub(super) fn warn(&mut self, path: &Path, now: Duration) -> bool {
        let Some(oldest) = self.oldest.filter(|it| it.stamp != self.warned_of) else {
            return false;
        };
        let age = now - oldest.since;
        if age >= WARNING_AGE {
            self.warned_of = oldest.stamp;
            tracing::warn!(
                path = %path.display(),
                ?age,
                "a long transaction has written and stays open while others write; it holds its rows, \
                 and the versions that it sees are kept until it commits or rolls back"
            );
        }
        age < WARNING_AGE
    }

    pub(super) fn cutoff(&self, horizon: Timestamp) -> Cutoff {
        Cutoff::new(horizon, self.collection_times.clone())
    }

    pub(super) fn unfinished(&self) -> usize {
        self.unfinished
    }

    pub(super) fn oldest_since(&self) -> Option<Duration> {
        self.oldest.map(|oldest| oldest.since)
    }
}
