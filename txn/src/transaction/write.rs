//! Puts and deletes.

use futures_util::{FutureExt, future::BoxFuture};
use yieldstore_bufpool::{Claim, EditClass};
use yieldstore_index::{Extent, Piece, Tree};
use yieldstore_runtime::{
    Error, Result,
    test_hooks::{self, Rare},
};

use super::{
    Loss, Obstacle, Transaction,
    compress::Stored,
    errors::{check_value_len, conflict, half_done},
    row_write::{Outcome, RowWrite},
    writer::Writer,
};
use crate::{
    catalog::{CATALOG, TableRef},
    concurrency::{Goal, RowId, Verdict},
    engine::Engine,
    mvcc::VersionStore,
    row::Content,
    undo::Event,
};

/// How an attempt at a row has ended.
pub(super) enum Written {
    Done {
        existed: bool,
    },
    Refused(Obstacle),
    /// See [`Outcome::Overflow`].
    Overflow(usize),
}

impl Transaction {
    /// Sets the value of the row `key`, which is a plain key or comes from `row_key`.
    #[inline]
    pub async fn put(&mut self, table: TableRef, key: &[u8], value: &[u8]) -> Result<()> {
        check_value_len(value)?;
        self.prepare_write().await?;
        self.put_prepared(table, key, value).await
    }

    /// The same once the lengths have been checked and the transaction [prepared](Self::prepare_write).
    #[inline]
    pub(super) async fn put_prepared(
        &mut self,
        table: TableRef,
        key: &[u8],
        value: &[u8],
    ) -> Result<()> {
        let compressed = self.compress(table, value).await?;
        self.put_stored(table, key, Stored::new(value, &compressed)).await
    }

    /// The same for a value that is as it will be stored.
    #[inline]
    pub(super) async fn put_stored(
        &mut self,
        table: TableRef,
        key: &[u8],
        value: Stored<'_>,
    ) -> Result<()> {
        let mut room = 0;
        if value.fits_with(key) {
            let may_overflow = value.may_overflow() && table.tree() != CATALOG;
            let write = RowWrite::new(table, key, value.content(), value.bytes())
                .may_overflow(may_overflow);
            match self.try_write(write, self.waiting.takes_turns).await? {
                Written::Done { .. } => return Ok(()),
                Written::Refused(obstacle) => return Err(self.lose_row(table, key, obstacle)),
                Written::Overflow(fits) => room = fits,
            }
        }
        self.put_large(table, key, value, room).await
    }

    /// Removes `key`, and says whether it was there.
    pub async fn delete(&mut self, table: TableRef, key: &[u8]) -> Result<bool> {
        self.prepare_write().await?;
        self.note_read(table, key);
        self.write(table, key, Content::Tombstone, &[]).await
    }

    /// Allocates the root of an empty tree. The next write has to point to it.
    pub(crate) async fn create_tree(&mut self) -> Result<Tree> {
        self.prepare_write().await?;
        let (store, writer) = self.begin_steps()?;
        let pool = store.pool();
        let log = writer.log();
        let stamp = writer.id().stamp;
        let allocate = || {
            let mut edit = pool.edit(log, EditClass::New)?;
            let allocation = pool.find_root_page(log)?;
            let first = allocation.first;
            pool.ensure_room(first, Claim::Growth)?;
            let tree = Tree::create(&mut edit, pool.create(first, allocation.fresh)?);
            edit.allocate(allocation);
            let event = Event::Allocated(Piece::Pages(Extent { first, pages: 1 }));
            writer.commit_with_record(store, edit, (stamp, event)).map(|()| tree)
        };
        pool.run(allocate).await
    }

    /// Makes the commit record move the root of `old` into that of `new`, which this transaction has
    /// created and pointed the catalog to. So the catalog and the root change as one.
    pub(crate) fn move_root_at_commit(&mut self, old: Tree, new: Tree) {
        self.writer.as_mut().expect("it has created a tree").move_root_at_commit(old, new);
    }

    /// Starts an operation that allocates pages and then publishes them with one write. If it is
    /// dropped or fails before that write, the transaction's next call frees them.
    pub(super) fn begin_steps(&mut self) -> Result<(&VersionStore, &mut Writer)> {
        let (engine, _, writer, _) = self.split_borrow();
        let writer = Writer::get_or_start(writer, engine.store(), engine.pool().wal().local_log())?;
        writer.begin_steps();
        Ok((engine.store(), writer))
    }

    /// Refuses a transaction that can only roll back, and undoes an operation that was left unfinished.
    #[inline]
    pub(super) async fn prepare_write(&mut self) -> Result<()> {
        self.ensure_no_conflict()?;
        if self.is_half_done {
            return Err(half_done());
        }
        self.undo_unfinished().await
    }

    #[inline]
    pub(super) fn ensure_no_conflict(&self) -> Result<()> {
        self.engine().ensure_open()?;
        if self.has_lost() { Err(conflict()) } else { Ok(()) }
    }

    #[inline]
    pub(super) async fn undo_unfinished(&mut self) -> Result<()> {
        match &mut self.writer {
            Some(writer) if writer.has_unfinished() => {
                writer.undo_unfinished(self.session.engine().store(), &mut self.empty_ranges).await
            }
            _ => Ok(()),
        }
    }

    /// Gives a row a new version whose body fits into a leaf, and says whether it had a value.
    #[inline]
    pub(crate) async fn write(
        &mut self,
        table: TableRef,
        key: &[u8],
        content: Content,
        body: &[u8],
    ) -> Result<bool> {
        let write = RowWrite::new(table, key, content, body);
        match self.try_write(write, self.waiting.takes_turns).await? {
            Written::Done { existed } => Ok(existed),
            Written::Refused(obstacle) => Err(self.lose_row(table, key, obstacle)),
            Written::Overflow(_) => unreachable!("the write did not allow that"),
        }
    }

    #[cold]
    pub(super) fn lose_row(&mut self, table: TableRef, key: &[u8], obstacle: Obstacle) -> Error {
        self.lose(Loss { row: RowId::new(table.id(), key), obstacle: Some(obstacle) });
        conflict()
    }

    /// The same, except that an obstacle leaves the transaction as it was.
    #[inline(always)]
    pub(super) async fn try_write(
        &mut self,
        mut write: RowWrite<'_>,
        takes_turns: bool,
    ) -> Result<Written> {
        let (table, key) = write.row();
        write = write.in_leaf(self.recent_leaves.recall(table, key));
        self.note_progress();
        if !write.is_delete() {
            self.empty_ranges.split_at(table.id(), key);
        }
        loop {
            let (engine, view, writer, contender) = self.split_borrow();
            if view.store().undo().backpressure().is_overdrawn()
                && !writer.as_ref().is_some_and(Writer::holds_few_rows)
            {
                wait_for_collector(engine).await?;
            }
            let admit = |id| engine.arbiter().admit((table.id(), key), id, contender, takes_turns);
            let outcome =
                view.pool().run(|| write.attempt(view, engine.contention(), writer, admit)).await;
            match engine.ensure_open().and(outcome)? {
                Outcome::Done { existed } => return Ok(Written::Done { existed }),
                Outcome::Overflow(room) => return Ok(Written::Overflow(room)),
                Outcome::Conflict(rival) => return Ok(Written::Refused(Obstacle::Writer(rival))),
                Outcome::OutOfTurn => return Ok(Written::Refused(Obstacle::Turn)),
                Outcome::RollingBack(rival) => {
                    Box::pin(view.store().oracle().wait_for(rival, view.pool().poison())).await?
                }
                Outcome::HeldBack => self.give_way(table, key).await?,
            }
        }
    }

    /// Waits until the transaction that has the priority has ended, or has been idle for too long.
    #[cold]
    fn give_way<'a>(&'a mut self, table: TableRef, key: &'a [u8]) -> BoxFuture<'a, Result<()>> {
        async move {
            test_hooks::reached(Rare::WriterHeldBack);
            // The writers that the other one waits for may in turn be waiting for these.
            self.contender().release_all();
            if self.wait(Goal::EndOfPriority, None, false).await? == Verdict::Granted {
                return Ok(());
            }
            Err(self.lose_row(table, key, Obstacle::Turn))
        }
        .boxed()
    }
}

#[cold]
fn wait_for_collector(engine: &Engine) -> BoxFuture<'_, Result<()>> {
    async move {
        let began = engine.runtime().now();
        engine.store().undo().backpressure().wait(engine.pool().poison()).await?;
        engine.pool().count_stall(began, "garbage collection");
        Ok(())
    }
    .boxed()
}
