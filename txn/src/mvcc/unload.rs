//! Undoing a bulk load whose tree has been attached.
//!
//! Others may have written rows of their own into that tree since, and split or merged its nodes. So it
//! is not taken off again. The loaded rows are removed like any others, and merges free the nodes.

use yieldstore_bufpool::{Attempt, EditClass, Page};
use yieldstore_index::{LeafCopy, Piece, ReadAhead, Seek, Span, Tree};
use yieldstore_runtime::{
    ErrorKind, Result,
    test_hooks::{self, Rare},
};
use yieldstore_wal::LogId;

use super::VersionStore;
use crate::{
    row::{Address, Header, Timestamp, malformed_row},
    undo::{Event, LoopDetector, Progress, UNDONE, UndoRecord, page},
};

/// Each step can be repeated. The caller marks the load's record as undone after the last.
#[derive(Clone, Copy)]
pub(super) struct Unload<'a> {
    store: &'a VersionStore,
    log: LogId,
    address: Address,
    previous: Address,
    stamp: Timestamp,
    transaction: Timestamp,
}

impl<'a> Unload<'a> {
    /// `record` is that of the load, and lies at `address`.
    pub(super) fn new(
        store: &'a VersionStore,
        log: LogId,
        address: Address,
        record: &UndoRecord<'_>,
    ) -> Self {
        let UndoRecord { previous, stamp, transaction, .. } = *record;
        Self { store, log, address, previous, stamp, transaction }
    }

    pub(super) async fn run(self, tree: Tree, since: Address) -> Result<()> {
        test_hooks::reached(Rare::LoadUndone);
        self.raise_progress(self.address, 1).await?;
        self.disown_nodes(since).await?;
        self.remove_rows(tree).await
    }

    async fn raise_progress(self, address: Address, to: u16) -> Result<()> {
        let pool = self.store.pool();
        pool.run(|| {
            let mut edit = pool.edit(self.log, EditClass::Maintenance)?;
            let progress = Progress::latch(pool, address)?;
            if progress.get() < to {
                progress.set(&mut edit, to);
                edit.commit()?;
            }
            Ok(())
        })
        .await
    }

    /// The nodes belong to the tree now, so the rest of the rollback must not free them as runs.
    async fn disown_nodes(self, since: Address) -> Result<()> {
        let pool = self.store.pool();
        let mut bytes = Vec::new();
        let mut walk = LoopDetector::new();
        let mut address = self.previous;
        while address != since {
            pool.run(|| page::read_record(pool, address, &mut bytes)).await?;
            let record = page::decode(pool, address, &bytes)?;
            if record.transaction != self.transaction || walk.returns_to(address) {
                return Err(page::not_a_record(pool, address.page()));
            }
            if let Event::Allocated(Piece::Nodes(_)) = record.event {
                self.raise_progress(address, UNDONE).await?;
            }
            address = record.previous;
        }
        Ok(())
    }

    async fn remove_rows(self, tree: Tree) -> Result<()> {
        let pool = self.store.pool();
        let leaks = self.store.leaks();
        let mut ahead = ReadAhead::new(pool, tree);
        let mut copy = LeafCopy::default();
        let mut next = Some(Vec::new());
        while let Some(from) = next.take() {
            // These only keep pace with the checkpointer, and read ahead.
            if self.store.oracle().horizon() < Timestamp::MAX {
                let _ = pool.run(|| pool.edit(self.log, EditClass::New).map(drop)).await;
            }
            let _ = pool.run(|| ahead.copy_leaf(Seek::From(&from), None, &mut copy)).await;
            match pool.run(|| self.remove_from_leaf(tree, &from)).await {
                Ok(fence) => {
                    next = fence;
                    tree.merge(pool, self.log, &from)
                        .await
                        .or_else(|it| leaks.forgive(pool, it))?;
                }
                // Nobody can come to see the rows of a node that is corrupt.
                Err(error) if error.kind() == ErrorKind::Corruption => {
                    leaks.forgive(pool, error)?;
                    match pool.run(|| tree.probe(pool, &from, &mut next)).await {
                        // It has stopped above the corrupt node, and would skip that node's neighbours.
                        Err(error) if error.kind() != ErrorKind::Corruption => return Err(error),
                        _ => {}
                    }
                }
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// Returns where the next leaf begins.
    fn remove_from_leaf(self, tree: Tree, key: &[u8]) -> Attempt<Option<Vec<u8>>> {
        let pool = self.store.pool();
        let mut edit = pool.edit(self.log, EditClass::Maintenance)?;
        let leaf = tree.leaf_batch(pool, key)?;
        let fence = leaf.fence().map(<[u8]>::to_vec);
        if fence.as_deref().is_some_and(|fence| fence <= key) {
            return Err(malformed_row(pool, tree.0).into());
        }
        let is_loaded = |page: &Page, payload: Span| {
            let header = Header::read(page, payload.offset);
            header.stamp == self.stamp && header.record == Address::NONE
        };
        leaf.remove_where(&mut edit, is_loaded);
        edit.commit().map(|_| fence)
    }
}
