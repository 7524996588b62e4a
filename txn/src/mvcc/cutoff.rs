//! Which undo records may be collected.
//!
//! As a rule, those whose stamp is below the horizon. But a writer that stays open would then stop
//! the horizon at its stamp, and keep everybody's garbage. So the planner declares it a *long
//! writer*. The horizon passes it, and its own records count as if it had written them at the moment
//! that it finishes. That moment is their *collection time*.

use std::{collections::BTreeMap, sync::Arc};

use crate::row::Timestamp;

/// The default cutoff passes nothing.
#[derive(Clone, Default)]
pub(crate) struct Cutoff {
    horizon: Timestamp,
    /// The stamps and collection times of the long writers that the previous cutoff did not pass.
    long_writers: Arc<BTreeMap<Timestamp, Timestamp>>,
}

impl Cutoff {
    /// The collection time of a long writer that has not finished.
    pub(crate) const UNFINISHED: Timestamp = Timestamp(Timestamp::MAX.0 - 1);

    pub(crate) fn new(
        horizon: Timestamp,
        long_writers: Arc<BTreeMap<Timestamp, Timestamp>>,
    ) -> Self {
        Self { horizon, long_writers }
    }

    /// A cutoff with no long writers.
    pub(crate) fn at(horizon: Timestamp) -> Self {
        Self { horizon, ..Self::default() }
    }

    pub(crate) fn horizon(&self) -> Timestamp {
        self.horizon
    }

    /// Along the history of a row, collection times rise just as stamps do, since a row's next
    /// writer draws its stamp after the last one has finished.
    pub(crate) fn collection_time(&self, stamp: Timestamp) -> Timestamp {
        self.long_writers.get(&stamp).copied().unwrap_or(stamp)
    }

    /// Whether the records with this stamp may be collected.
    pub(crate) fn passes(&self, stamp: Timestamp) -> bool {
        stamp < self.horizon && self.collection_time(stamp) < self.horizon
    }

    /// Whether any stamp up to `highest` is a long writer's.
    pub(crate) fn has_long_writer_up_to(&self, highest: Timestamp) -> bool {
        self.long_writers.first_key_value().is_some_and(|(&stamp, _)| stamp <= highest)
    }

    /// Whether it passes every stamp up to `highest`.
    pub(crate) fn passes_all_up_to(&self, highest: Timestamp) -> bool {
        highest < self.horizon
            && self.long_writers.range(..=highest).all(|(&it, _)| self.passes(it))
    }

    /// Whether it passes a long writer, whose records the collector has had to leave behind so far.
    pub(crate) fn releases_long_writer(&self) -> bool {
        self.long_writers.values().any(|&time| time < self.horizon)
    }
}
