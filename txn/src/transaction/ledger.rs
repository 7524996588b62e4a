//! How a transaction answers for the space that it takes before a row points to it.

use std::collections::VecDeque;

use futures_util::FutureExt;
use yieldstore_bufpool::{Attempt, Edit, Pool};
use yieldstore_index::{Ledger, Piece, Supply};
use yieldstore_runtime::{Error, JoinHandle, Result};
use yieldstore_wal::LogId;

use super::{Transaction, writer::Writer};
use crate::{catalog::TableRef, mvcc::VersionStore, undo::Event};

/// Gives each new piece an undo record.
pub(super) struct UndoLedger<'a> {
    store: &'a VersionStore,
    writer: &'a mut Writer,
}

impl<'a> Ledger<'a> for UndoLedger<'a> {
    fn log(&self) -> LogId {
        self.writer.log()
    }

    fn commit(&mut self, edit: Edit<'a>, piece: Piece) -> Attempt<()> {
        let stamp = self.writer.id().stamp;
        self.writer.commit_with_record(self.store, edit, (stamp, Event::Allocated(piece)))
    }

    fn add_write(&mut self, write: JoinHandle<Result<()>>) {
        self.writer.direct_writes().add(write);
    }
}

impl Transaction {
    /// Space for `table`, within an operation that [`begin_steps`](Self::begin_steps) has begun.
    pub(super) fn supply(&mut self, table: TableRef) -> Supply<'_, UndoLedger<'_>> {
        let store = self.session.engine().store();
        let writer = self.writer.as_mut().expect("the steps have begun");
        Supply::new(store.pool(), store.roomy_pages(), table.tree().0, UndoLedger { store, writer })
    }
}

/// A transaction's writes past the log. It allocates nothing until there is one.
#[derive(Default)]
pub(super) struct DirectWrites(Option<Box<Unsynced>>);

#[derive(Default)]
struct Unsynced {
    in_flight: VecDeque<JoinHandle<Result<()>>>,
    failure: Option<Error>,
}

impl DirectWrites {
    fn add(&mut self, write: JoinHandle<Result<()>>) {
        let unsynced = self.0.get_or_insert_default();
        unsynced.in_flight.push_back(write);
        while let Some(outcome) = unsynced.in_flight.front_mut().and_then(FutureExt::now_or_never) {
            unsynced.note_landed(outcome.flatten());
        }
    }

    #[inline]
    pub(super) fn need_sync(&self) -> bool {
        self.0.is_some()
    }

    /// Waits until their pages can be read.
    pub(super) async fn land(&mut self) -> Result<()> {
        let Some(unsynced) = &mut self.0 else { return Ok(()) };
        while let Some(write) = unsynced.in_flight.front_mut() {
            let outcome = write.await.flatten();
            unsynced.note_landed(outcome);
        }
        unsynced.failure.clone().map_or(Ok(()), Err)
    }

    /// Waits until they are durable.
    pub(super) async fn sync(&mut self, pool: &Pool) -> Result<()> {
        if self.need_sync() {
            self.land().await?;
            pool.sync_runs().await?;
            self.0 = None;
        }
        Ok(())
    }
}

impl Unsynced {
    fn note_landed(&mut self, outcome: Result<()>) {
        self.in_flight.pop_front();
        self.failure = self.failure.take().or(outcome.err());
    }
}
