//! Transactions: their state is here, and each kind of operation has a file of its own.

mod commit;
mod empty_ranges;
mod errors;
mod large;
mod multi_row;
mod read;
mod read_set;
mod row_write;
mod savepoint;
mod scan;
mod serializable;
mod write;
mod writer;

use std::sync::Arc;

use parking_lot::Mutex;
use yieldstore_runtime::Result;
use yieldstore_wal::Dependencies;

use self::{empty_ranges::EmptyRanges, read_set::ReadSet, savepoint::Savepoints, writer::Writer};
pub use self::{
    large::{ValueReader, ValueWriter},
    savepoint::Savepoint,
    scan::{Cursor, Step},
};
use crate::{
    engine::{Engine, Session},
    mvcc::{Snapshot, View},
    row::WriterId,
};

/// A snapshot, and the writes made on top of it. Dropping it rolls them back in the background.
pub struct Transaction {
    session: Arc<Session>,
    snapshot: Snapshot,
    /// Whether the snapshot is still registered.
    is_reading: bool,
    /// Set if the log had failed, so that the commits which reported that failure stay unseen.
    durable_only: bool,
    /// The commits that this transaction has seen and that may not be durable (*readers depend on
    /// writers*).
    seen: Mutex<Dependencies>,
    /// Present from the first write on.
    writer: Option<Writer>,
    /// Whoever got to a row first. This transaction can then only roll back.
    lost_to: Option<WriterId>,
    /// Set while an operation on several rows is under way. If it stays set, the future was dropped.
    is_half_done: bool,
    /// What a serializable transaction has read.
    reads: Option<Box<Mutex<ReadSet>>>,
    savepoints: Option<Box<Savepoints>>,
    empty_ranges: EmptyRanges,
}

/// The transaction that another one lost a row to.
pub struct Rival {
    engine: Arc<Engine>,
    id: WriterId,
}

impl Rival {
    /// Waits until it has committed or rolled back, so that a retry is not in vain.
    pub async fn finished(&self) -> Result<()> {
        self.engine.store().oracle().wait_for(self.id, self.engine.pool().poison()).await
    }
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
            lost_to: None,
            is_half_done: false,
            reads: None,
            savepoints: None,
            empty_ranges: EmptyRanges::default(),
        }
    }

    /// The transaction that this one has lost a row to, if any.
    pub fn rival(&self) -> Option<Rival> {
        self.lost_to.map(|id| Rival { engine: self.session.engine().clone(), id })
    }

    #[inline(always)]
    fn engine(&self) -> &Engine {
        self.session.engine()
    }

    #[inline(always)]
    pub(crate) fn view(&self) -> View<'_> {
        View::new(self.engine().store(), self.snapshot, &self.seen)
            .with_writer(self.writer.as_ref().map(Writer::id))
            .durable_only(self.durable_only)
    }

    /// Lends the writer mutably, alongside the engine and the view.
    #[inline(always)]
    fn split_borrow(&mut self) -> (&Engine, View<'_>, &mut Option<Writer>) {
        let engine = self.session.engine();
        let view = View::new(engine.store(), self.snapshot, &self.seen)
            .with_writer(self.writer.as_ref().map(Writer::id))
            .durable_only(self.durable_only);
        (engine, view, &mut self.writer)
    }

    /// Closes the snapshot, so that it holds no garbage back.
    #[inline]
    fn stop_reading(&mut self) {
        if std::mem::take(&mut self.is_reading) {
            self.engine().store().oracle().close_snapshot(self.session.shard(), self.snapshot);
            self.engine().gc().reader_finished();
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
