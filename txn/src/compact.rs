//! Compaction: packing the leaves, moving what lies near the end of the data file towards its start,
//! and cutting the file. Readers and writers go on.

use std::sync::{Arc, Weak};

use yieldstore_bufpool::{EditClass, PageId, Pool};
use yieldstore_index::{LeafCopy, Leaves, Tree};
use yieldstore_runtime::{
    Error, ErrorKind, Result,
    test_hooks::{self, Rare},
};
use yieldstore_wal::LogId;

use crate::{
    Handle, Transaction,
    catalog::CATALOG,
    header::{Content, Header},
};

/// A value needs a run of free pages, which the moves of one pass may make for the next.
const PASSES: usize = 3;

impl Handle {
    /// Gives as much of the data file back as the open transactions allow.
    pub async fn compact(&self) -> Result<()> {
        // A task of its own, since writers may come to wait for it.
        let caller = Arc::new(());
        let compaction = Compaction { handle: self.clone(), caller: Arc::downgrade(&caller) };
        let outcome = self.runtime().spawn(async move { compaction.run().await }).await;
        self.ensure_open().and(outcome.flatten())
    }
}

struct Compaction {
    handle: Handle,
    /// Once the caller's future is gone, the task must stop keeping the database open.
    caller: Weak<()>,
}

impl Compaction {
    async fn run(&self) -> Result<()> {
        let (engine, pool) = (self.handle.engine(), &*self.handle.engine().pool);
        let _turn = engine.compacting.lock().await;
        pool.poison().check()?;
        engine.await_collection().await?;
        self.for_each_tree(Stage::Pack).await?;
        let mut before = None;
        for _ in 0..PASSES {
            let occupancy = pool.occupancy().await?;
            if occupancy.end <= occupancy.packed_end
                || before.is_some_and(|end| end <= occupancy.end)
            {
                break;
            }
            before = Some(occupancy.end);
            // Runs of free pages are scarce, so values go first, and may go a little further up.
            let end = occupancy.packed_end;
            self.for_each_tree(Stage::Values(end.plus(end.number() as usize / 8))).await?;
            engine.await_collection().await?;
            self.for_each_tree(Stage::Nodes(pool.occupancy().await?.packed_end)).await?;
        }
        pool.shrink().await
    }

    async fn for_each_tree(&self, stage: Stage) -> Result<()> {
        // The snapshot keeps a table that is dropped meanwhile from being freed.
        let listing = self.handle.begin();
        let (pool, log) =
            (&*self.handle.engine().pool, self.handle.engine().pool.wal().local_log());
        for tree in listing.tables().await?.into_iter().map(|(_, tree, _)| tree).chain([CATALOG]) {
            let mut leaves = Leaves::new(pool, tree);
            while let Some(key) = leaves.next().await? {
                self.caller.upgrade().ok_or_else(Error::closed).and(self.handle.ensure_open())?;
                match stage {
                    Stage::Pack => pack(pool, log, tree, &key).await?,
                    Stage::Values(end) => self.move_values(tree, &leaves.copy, end).await?,
                    Stage::Nodes(end) => tree.relocate(pool, log, &key, end).await?,
                }
            }
        }
        Ok(())
    }

    async fn move_values(&self, tree: Tree, leaf: &LeafCopy, end: PageId) -> Result<()> {
        let node = leaf.node();
        for index in 0..node.count() {
            if Header::read(leaf.page(), node.payload(index).offset).content == Content::Large {
                match move_value(self.handle.begin(), tree, &node.key(index), end).await {
                    // Somebody else has just written the row, or no run is free.
                    Err(error)
                        if matches!(
                            error.kind(),
                            ErrorKind::Conflict | ErrorKind::LimitReached
                        ) => {}
                    outcome => outcome?,
                }
            }
        }
        Ok(())
    }
}

#[derive(Clone, Copy)]
enum Stage {
    Pack,
    /// These move what lies at or beyond the page.
    Values(PageId),
    Nodes(PageId),
}

/// A merge is never throttled, so this waits for the writers' turn first.
async fn pack(pool: &Pool, log: LogId, tree: Tree, key: &[u8]) -> Result<()> {
    pool.run(|| pool.edit(log, EditClass::New).map(drop)).await?;
    tree.merge(pool, log, key).await
}

/// Writes the row again with the same value, in an ordinary transaction.
async fn move_value(
    mut transaction: Transaction,
    tree: Tree,
    key: &[u8],
    end: PageId,
) -> Result<()> {
    // It begins later, so if it sees another value, the write conflicts.
    let source = Transaction::new(transaction.session.clone());
    let Some(value) = source.open_value(tree, key).await? else { return Ok(()) };
    if !value.reaches(end) {
        return Ok(());
    }
    if let Err(error) = transaction.copy_value(tree, key, &value, Some(end)).await {
        return transaction.rollback().await.and(Err(error));
    }
    test_hooks::reached(Rare::ValueRelocated);
    transaction.commit(true).await
}
