//! Transactions: their state is here, and each kind of operation has a file of its own.

mod attempts;
mod batch;
mod borrowed;
mod bulk_load;
mod changes;
mod commit;
mod compress;
mod contend;
mod empty_ranges;
mod errors;
mod large;
mod leaf_rows;
mod leaf_write;
mod ledger;
mod long_keys;
mod multi_row;
mod read;
mod read_set;
mod recent_leaves;
mod row_write;
mod savepoint;
mod scan;
mod serializable;
mod update;
mod values_ahead;
mod watched;
mod write;
mod writer;
mod written_keys;

use std::sync::Arc;

use parking_lot::Mutex;
use yieldstore_bufpool::Attempt;
use yieldstore_index::Located;
use yieldstore_wal::Dependencies;

pub use self::{
    attempts::{Attempts, Limits},
    bulk_load::BulkLoader,
    large::{ValueReader, ValueWriter},
    savepoint::Savepoint,
    scan::{Cursor, Step},
};
use self::{
    contend::{Loss, Obstacle, Waiting},
    empty_ranges::EmptyRanges,
    read_set::Reads,
    recent_leaves::RecentLeaves,
    savepoint::Savepoints,
    writer::Writer,
};
use crate::{
    catalog::TableRef,
    concurrency::Contender,
    engine::{Engine, Session},
    mvcc::{Snapshot, View},
    row::WriterId,
};

/// A snapshot, and the writes made on top of it. Dropping it rolls them back in the background.
pub struct Transaction {
    session: Arc<Session>,
    snapshot: Snapshot,
    /// The snapshot that it began with, if it has moved on from that. It stays open too.
    first_snapshot: Option<Snapshot>,
    /// Whether the snapshot is still registered.
    is_reading: bool,
    /// Set if the log had failed, so that the commits which reported that failure stay unseen.
    durable_only: bool,
    /// The commits that this transaction has seen and that may not be durable (*readers depend on
    /// writers*).
    seen: Mutex<Dependencies>,
    /// Present from the first write on.
    writer: Option<Writer>,
    loss: Option<Box<Loss>>,
    waiting: Waiting,
    /// Present once it, or an earlier attempt at it, has waited.
    contender: Option<Arc<Contender>>,
    /// Set while an operation on several rows is under way. If it stays set, the future was dropped.
    is_half_done: bool,
    /// Set if it only moves a value, which is no news to a watcher.
    is_unwatched: bool,
    reads: Reads,
    recent_leaves: RecentLeaves,
    savepoints: Option<Box<Savepoints>>,
    empty_ranges: EmptyRanges,
}

impl Transaction {
    /// Takes a snapshot.
    #[inline]
    pub(crate) fn begin(session: &Arc<Session>) -> Self {
        let engine = session.engine();
        // A deferred commit has already reported success, so hiding it would be wrong.
        let durable_only = engine.pool().wal().has_stopped() && !engine.deferred().any();
        Self {
            snapshot: engine.store().oracle().open_snapshot(session.shard()),
            session: session.clone(),
            is_reading: true,
            durable_only,
            seen: Mutex::default(),
            writer: None,
            first_snapshot: None,
            loss: None,
            waiting: Waiting::default(),
            contender: None,
            is_half_done: false,
            is_unwatched: false,
            reads: Reads::default(),
            recent_leaves: RecentLeaves::default(),
            savepoints: None,
            empty_ranges: EmptyRanges::default(),
        }
    }

    /// Fails once the database has begun to close.
    #[inline]
    pub fn ensure_open(&self) -> yieldstore_runtime::Result<()> {
        self.engine().ensure_open()
    }

    #[inline(always)]
    fn writer_id(&self) -> Option<WriterId> {
        self.writer.as_ref().map(Writer::id)
    }

    #[inline(always)]
    fn engine(&self) -> &Engine {
        self.session.engine()
    }

    #[inline(always)]
    pub(crate) fn view(&self) -> View<'_> {
        View::new(self.engine().store(), self.snapshot, &self.seen)
            .with_writer(self.writer_id())
            .durable_only(self.durable_only)
    }

    /// Descends to the leaf of `key` for a lookup, and remembers it for a write that may follow.
    #[inline(always)]
    fn locate(&self, table: TableRef, key: &[u8]) -> Attempt<Located<'_>> {
        let pool = self.engine().pool();
        let leaf = table.tree().leaf(pool, key)?;
        let payload = leaf.locate(leaf.node.search(key));
        self.recent_leaves.remember(table, key, || leaf.mark(pool));
        Ok((leaf, payload))
    }

    /// Lends the writer mutably, alongside the engine, the view and the contender.
    #[inline(always)]
    fn split_borrow(&mut self) -> (&Engine, View<'_>, &mut Option<Writer>, Option<&Contender>) {
        let engine = self.session.engine();
        let view = View::new(engine.store(), self.snapshot, &self.seen)
            .with_writer(self.writer_id())
            .durable_only(self.durable_only);
        (engine, view, &mut self.writer, self.contender.as_deref())
    }

    /// Closes the snapshot, so that it holds no garbage back.
    #[inline]
    fn stop_reading(&mut self) {
        if std::mem::take(&mut self.is_reading) {
            let engine = self.session.engine();
            let oracle = engine.store().oracle();
            oracle.close_snapshot(self.session.shard(), self.snapshot);
            if let Some(first) = self.first_snapshot {
                oracle.close_snapshot(self.session.shard(), first);
            }
            if let Some(from) = self.reads.take_subscription() {
                engine.journal().unsubscribe(from);
            }
            engine.gc().reader_finished();
        }
    }
}

impl Drop for Transaction {
    #[inline]
    fn drop(&mut self) {
        self.stop_reading();
        self.abort_in_background();
    }
}
