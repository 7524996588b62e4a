//! Undoing writes. It serves rollbacks, savepoints, unfinished operations and recovery alike.
//!
//! Undo is logical: each row is found again by its key, since splits and merges may have moved it.

use futures_util::{FutureExt, future::BoxFuture};
use yieldstore_bufpool::{Attempt, Claim, Edit, EditClass};
use yieldstore_index::{Piece, Tree};
use yieldstore_runtime::{
    Error, ErrorKind, Result,
    test_hooks::{self, Rare},
};
use yieldstore_wal::LogId;

use super::{VersionStore, unload::Unload};
use crate::{
    row::{Address, Content, HEADER_LEN, Header, Timestamp},
    undo::{
        Before, Direction, Event, LoopDetector, Prefetcher, Progress, UNDONE, UndoRecord, page,
    },
};

/// A short rollback never waits, since others may be waiting for its rows.
const UNTHROTTLED_RECORDS: usize = 1024;

type RowObserver<'a> = dyn FnMut(Tree, &[u8]) + Send + 'a;

/// Undoes the records of one transaction.
#[derive(Clone, Copy)]
pub(crate) struct Rollback<'a> {
    store: &'a VersionStore,
    log: LogId,
    /// Its first stamp.
    transaction: Timestamp,
}

impl<'a> Rollback<'a> {
    pub(crate) fn new(store: &'a VersionStore, log: LogId, transaction: Timestamp) -> Self {
        Self { store, log, transaction }
    }

    /// Undoes the records from `last` back to, but not including, `until`, and moves `last` along.
    /// It can stop at any point and start again, and two calls for one transaction may overlap.
    pub(crate) fn run(self, last: &'a mut Address, until: Address) -> BoxFuture<'a, Result<()>> {
        self.run_with(last, until, |_, _| ())
    }

    /// The same, and shows `before_undo` each row before that is restored.
    pub(crate) fn run_with(
        self,
        last: &'a mut Address,
        until: Address,
        mut before_undo: impl FnMut(Tree, &[u8]) + Send + 'a,
    ) -> BoxFuture<'a, Result<()>> {
        async move { self.undo_all(last, until, &mut before_undo).await }.boxed()
    }

    async fn undo_all(
        self,
        last: &mut Address,
        until: Address,
        before_undo: &mut RowObserver<'_>,
    ) -> Result<()> {
        let pool = self.store.pool();
        let mut bytes = Vec::new();
        let mut walk = LoopDetector::new();
        let mut prefetcher = Prefetcher::new(Direction::Backward);
        let touch = |record: &UndoRecord<'_>| match record.event {
            Event::Wrote { tree, key, .. } if record.progress != UNDONE => {
                tree.leaf(pool, key).map(drop)
            }
            _ => Ok(()),
        };
        let mut undone = 0;
        while *last != until {
            undone += 1;
            if undone > UNTHROTTLED_RECORDS && self.store.oracle().horizon() < Timestamp::MAX {
                self.wait_for_room().await;
            }
            let address = *last;
            prefetcher.fetch_page(pool, address.page()).await;
            prefetcher.fetch_rows(pool, address, touch).await;
            pool.run(|| page::read_record(pool, address, &mut bytes)).await?;
            let record = page::decode(pool, address, &bytes)?;
            if record.transaction != self.transaction || walk.returns_to(address) {
                return Err(page::not_a_record(pool, address.page()));
            }
            match record.event {
                Event::Wrote { tree, key, .. } => before_undo(tree, key),
                Event::Allocated(Piece::Pages(run) | Piece::Nodes(run)) => {
                    pool.wait_for_run(run.first).await?
                }
                Event::Loaded { tree, since } if record.progress != UNDONE => {
                    Box::pin(Unload::new(self.store, self.log, address, &record).run(tree, since))
                        .await?
                }
                _ => {}
            }
            let is_underfull = match pool.run(|| self.undo_one(address, &record)).await {
                Ok(is_underfull) => is_underfull,
                Err(error) => self.give_up(address, &record, error).await.map(|()| false)?,
            };
            *last = record.previous;
            if is_underfull && let Event::Wrote { tree, key, .. } = record.event {
                let merged = tree.merge(pool, self.log, key).await;
                merged.or_else(|error| self.store.leaks().forgive(pool, error))?;
            }
        }
        Ok(())
    }

    /// Waits until the checkpointer would let a writer go on. A long rollback that outran it would
    /// keep every writer waiting. This only paces, so it can never refuse the rollback.
    async fn wait_for_room(self) {
        let pool = self.store.pool();
        let _ = pool.run(|| pool.edit(self.log, EditClass::New).map(drop)).await;
    }

    /// Marks a record as undone although `error` has prevented that, if nobody can come to see its
    /// write. That is so if the way to its row is corrupt, or if it only allocated pages. A failed
    /// read is not enough, since the next read may succeed.
    async fn give_up(self, address: Address, record: &UndoRecord<'_>, error: Error) -> Result<()> {
        let pool = self.store.pool();
        let is_corrupt = |error: &Error| error.kind() == ErrorKind::Corruption;
        let is_out_of_sight = is_corrupt(&error)
            && match record.event {
                Event::Commit | Event::Loaded { .. } => false,
                Event::Allocated(_) => true,
                Event::Wrote { tree, key, .. } => pool
                    .run(|| tree.leaf(pool, key).map(drop))
                    .await
                    .is_err_and(|it| is_corrupt(&it)),
            };
        if !is_out_of_sight {
            return Err(error);
        }
        self.store.leaks().forgive_lost_pages(pool, self.log, error).await?;
        pool.run(|| {
            let mut edit = pool.edit(self.log, EditClass::Maintenance)?;
            Progress::latch(pool, address)?.set(&mut edit, UNDONE);
            edit.commit()?;
            Ok(())
        })
        .await
    }

    /// Undoes a record and marks it, in one edit (*row and record together*). Says whether that
    /// left a leaf underfull.
    fn undo_one(self, address: Address, record: &UndoRecord<'_>) -> Attempt<bool> {
        let pool = self.store.pool();
        let mut edit = pool.edit(self.log, EditClass::Maintenance)?;
        let progress = Progress::latch(pool, address)?;
        if progress.get() == UNDONE {
            return Ok(false);
        }
        let is_underfull = match record.event {
            Event::Commit => return Err(page::not_a_record(pool, address.page()).into()),
            Event::Allocated(piece) => {
                piece.release(pool, &mut edit, self.store.roomy_pages())?;
                false
            }
            Event::Loaded { .. } => false,
            Event::Wrote { tree, key, before } => {
                self.restore(&mut edit, (address, record.stamp), tree, key, before)?
            }
        };
        progress.set(&mut edit, UNDONE);
        edit.commit()?;
        Ok(is_underfull)
    }

    /// Puts back what the row held before the write whose record is at `address`.
    fn restore(
        self,
        edit: &mut Edit<'a>,
        (address, stamp): (Address, Timestamp),
        tree: Tree,
        key: &[u8],
        before: Before<'_>,
    ) -> Attempt<bool> {
        let pool = self.store.pool();
        let row = tree.row(pool, key)?;
        let current = row
            .payload()
            .and_then(Header::split)
            .filter(|(header, _)| header.stamp == stamp && header.record == address);
        let mismatch = || pool.damaged(row.leaf(), "lacks a row that an open transaction wrote");
        let (_, current) = current.ok_or_else(mismatch)?;
        match before {
            Before::Absent => return Ok(row.remove(edit)),
            // The collector may have come for this tombstone while the write covered it, and will
            // not come again. So it is removed here rather than restored.
            Before::Whole { header, .. }
                if header.content == Content::Tombstone
                    && header.stamp != stamp
                    && self.store.oracle().is_collected(header.stamp) =>
            {
                test_hooks::reached(Rare::UndoRemovedTombstone);
                return Ok(row.remove(edit));
            }
            Before::Whole { header, body, .. } if row.fits(HEADER_LEN + body.len()) => {
                row.put(edit, &[&header.encode(), body])
            }
            Before::Whole { body, .. } => {
                test_hooks::reached(Rare::UndoSplitALeaf);
                return Err(row.split(pool, self.log, HEADER_LEN + body.len(), Claim::Reserve));
            }
            Before::Delta { header, delta, .. } if delta.fits(current.len()) => {
                let header = header.encode();
                let mut patches = vec![(0, &header[..])];
                patches.extend(delta.runs().map(|(at, old)| (HEADER_LEN + at, old as &[u8])));
                row.patch(edit, patches);
            }
            Before::Delta { .. } => return Err(mismatch().into()),
        }
        Ok(false)
    }
}
