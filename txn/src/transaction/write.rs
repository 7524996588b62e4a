//! Puts and deletes.

use futures_util::{FutureExt, future::BoxFuture};
use yieldstore_index::{MAX_ENTRY_LEN, MAX_KEY_LEN, Tree};
use yieldstore_runtime::{
    ErrorKind, Result,
    test_hooks::{self, Rare},
};

use super::{
    Loss, Obstacle, Transaction,
    errors::{conflict, half_done, too_large},
    row_write::{Outcome, RowWrite},
    writer::Writer,
};
use crate::{
    catalog::TableRef,
    concurrency::{Goal, RowId, Verdict},
    engine::Engine,
    mvcc::VersionStore,
    row::{Content, HEADER_LEN},
};

impl Transaction {
    /// Sets the value of `key`.
    #[inline]
    pub async fn put(&mut self, table: TableRef, key: &[u8], value: &[u8]) -> Result<()> {
        if key.len() > MAX_KEY_LEN {
            return Err(too_large(ErrorKind::KeyTooLarge, "key", key.len(), MAX_KEY_LEN));
        }
        self.prepare_write().await?;
        if key.len() + HEADER_LEN + value.len() > MAX_ENTRY_LEN {
            return self.put_large(table, key, value).await;
        }
        self.write(table, key, Content::Inline, value).await.map(drop)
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
        let allocate = || {
            writer.allocate(
                store,
                || Ok((pool.find_root_page(log)?, 1)),
                |edit, root, fresh| Ok(_ = Tree::create(edit, pool.create(root, fresh)?)),
            )
        };
        Ok(Tree(pool.run(allocate).await?.0))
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
        match self.try_write(table, key, content, body, self.waiting.takes_turns).await? {
            Ok(existed) => Ok(existed),
            Err(obstacle) => {
                self.lose(Loss { row: RowId::new(table.id(), key), obstacle: Some(obstacle) });
                Err(conflict())
            }
        }
    }

    /// The same, except that an obstacle leaves the transaction as it was.
    #[inline(always)]
    pub(super) async fn try_write(
        &mut self,
        table: TableRef,
        key: &[u8],
        content: Content,
        body: &[u8],
        takes_turns: bool,
    ) -> Result<std::result::Result<bool, Obstacle>> {
        self.note_progress();
        if content != Content::Tombstone {
            self.empty_ranges.split_at(table.id(), key);
        }
        loop {
            let (engine, view, writer, contender) = self.split_borrow();
            if view.store().undo().backpressure().is_overdrawn()
                && !writer.as_ref().is_some_and(Writer::holds_few_rows)
            {
                wait_for_collector(engine).await?;
            }
            let mut write = RowWrite::new(table, key, content, body);
            let admit = |id| engine.arbiter().admit((table.id(), key), id, contender, takes_turns);
            let outcome =
                view.pool().run(|| write.attempt(view, engine.contention(), writer, admit)).await;
            match engine.ensure_open().and(outcome)? {
                Outcome::Done { existed } => return Ok(Ok(existed)),
                Outcome::Conflict(rival) => return Ok(Err(Obstacle::Writer(rival))),
                Outcome::OutOfTurn => return Ok(Err(Obstacle::Turn)),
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
            self.lose(Loss { row: RowId::new(table.id(), key), obstacle: Some(Obstacle::Turn) });
            Err(conflict())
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
