//! Which versions a transaction sees.

use parking_lot::Mutex;
use yieldstore_bufpool::Pool;
use yieldstore_index::Span;
use yieldstore_wal::Dependencies;

use super::{Snapshot, VersionStore};
use crate::row::{Content, HEADER_LEN, Header, WriterId};

/// A snapshot together with a transaction's own writes.
#[derive(Clone, Copy)]
pub(crate) struct View<'a> {
    store: &'a VersionStore,
    snapshot: Snapshot,
    own: Option<WriterId>,
    durable_only: bool,
    seen: &'a Mutex<Dependencies>,
}

impl<'a> View<'a> {
    /// What `snapshot` shows. Each commit that is seen before it is durable is added to `seen`
    /// (*readers depend on writers*).
    #[inline(always)]
    pub(crate) fn new(
        store: &'a VersionStore,
        snapshot: Snapshot,
        seen: &'a Mutex<Dependencies>,
    ) -> Self {
        Self { store, snapshot, own: None, durable_only: false, seen }
    }

    /// Shows the writes of `own` too.
    #[inline(always)]
    pub(crate) fn with_writer(self, own: Option<WriterId>) -> Self {
        Self { own, ..self }
    }

    /// With `durable_only`, hides the commits that are not durable.
    #[inline(always)]
    pub(crate) fn durable_only(self, durable_only: bool) -> Self {
        Self { durable_only, ..self }
    }

    #[inline(always)]
    pub(crate) fn store(&self) -> &'a VersionStore {
        self.store
    }

    #[inline(always)]
    pub(crate) fn pool(&self) -> &'a Pool {
        self.store.pool()
    }

    #[inline(always)]
    pub(crate) fn snapshot(&self) -> Snapshot {
        self.snapshot
    }

    /// The commits that have been seen, and that may not be durable yet.
    #[inline(always)]
    pub(crate) fn seen(&self) -> &'a Mutex<Dependencies> {
        self.seen
    }

    #[inline(always)]
    pub(crate) fn sees(&self, version: Header) -> bool {
        version.stamp < self.snapshot.watermark || self.sees_recent(version)
    }

    /// Whether the payload is an inline value that this view sees, and so the answer as it stands.
    #[inline(always)]
    pub(crate) fn accepts(&self, header: Header, payload: Span) -> bool {
        header.content == Content::Inline && payload.len >= HEADER_LEN && self.sees(header)
    }

    /// Every stamp that a slot has had since a writer took it is that writer's.
    #[inline]
    pub(crate) fn is_own(&self, version: Header) -> bool {
        self.own.is_some_and(|own| own.slot == version.slot && own.stamp <= version.stamp)
    }

    fn sees_recent(&self, version: Header) -> bool {
        if self.is_own(version) {
            return true;
        }
        let writer = version.writer();
        if writer.stamp >= self.snapshot.at {
            return false;
        }
        let Some(commit) = self.store.oracle().commit_seen_at(writer, self.snapshot.at) else {
            return false;
        };
        // A commit that stands in for a pruned one says nothing of it: only durable ones are pruned.
        if commit.stamp == writer.stamp && !self.pool().wal().is_durable(commit.record) {
            if self.durable_only {
                return false;
            }
            self.seen.lock().add(commit.record);
        }
        true
    }
}
