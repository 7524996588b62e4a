//! Compaction: packing the leaves, moving what lies near the end of the data file towards its start,
//! and cutting the file. Readers and writers go on.

use std::sync::{Arc, Weak};

use futures_util::{FutureExt, StreamExt, TryStreamExt, stream::FuturesUnordered};
use tracing::Instrument;
use yieldstore_bufpool::{EditClass, PageId, Pool};
use yieldstore_index::{LeafCopy, Leaves, Tree};
use yieldstore_runtime::{
    Error, ErrorKind, Result,
    test_hooks::{self, Rare},
};
use yieldstore_wal::LogId;

use crate::{
    catalog::TableRef,
    engine::Sessions,
    row::{Content, Header},
    schema::{self, Schema},
    transaction::Transaction,
};

/// A large value needs a run of free pages, which the moves of one pass may make for the next.
const PASSES: usize = 3;
const DROP_STAGES: usize = 4;

/// Gives as much of the data file back as the open transactions allow.
pub(crate) async fn compact(sessions: &Sessions) -> Result<()> {
    // A task of its own, since writers may come to wait for it.
    let caller = Arc::new(());
    let compaction = Compaction { sessions: sessions.clone(), caller: Arc::downgrade(&caller) };
    let engine = sessions.engine();
    let span = tracing::info_span!("compaction", path = %engine.store().path().display());
    let outcome =
        engine.runtime().spawn(async move { compaction.run().await }.instrument(span)).await;
    engine.ensure_open().and(outcome.flatten())
}

struct Compaction {
    sessions: Sessions,
    /// Once the caller's future is gone, the task must stop keeping the database open.
    caller: Weak<()>,
}

/// What is done to each leaf.
#[derive(Clone, Copy)]
enum Stage {
    /// Merge it with its neighbours where they fit into fewer pages.
    Pack,
    /// Move its large values that reach this page or beyond. Without a page, move those that share a
    /// page with much room, to fill lower ones.
    MoveValues(Option<PageId>),
    /// Move it, and the nodes above it, if they lie at or beyond this page.
    MoveNodes(PageId),
}

impl Compaction {
    async fn run(&self) -> Result<()> {
        let engine = self.sessions.engine();
        let pool = engine.pool();
        let _turn = engine.lock_for_compaction().await;
        let _packing = pool.pack();
        pool.poison().check()?;
        self.collect_garbage().await?;
        self.for_each_leaf(Stage::MoveValues(None)).await?;
        self.collect_garbage().await?;
        self.for_each_leaf(Stage::Pack).await?;
        let mut last_end = None;
        for _ in 0..PASSES {
            let occupancy = pool.occupancy().await?;
            let is_packed = occupancy.end <= occupancy.packed_end;
            if is_packed || last_end.is_some_and(|end| end <= occupancy.end) {
                break;
            }
            last_end = Some(occupancy.end);
            // Runs of free pages are scarce, so values go first, and may go a little further up.
            let end = occupancy.packed_end;
            self.for_each_leaf(Stage::MoveValues(Some(end.plus(end.number() as usize / 8))))
                .await?;
            self.move_roots(end).await?;
            self.collect_garbage().await?;
            self.for_each_leaf(Stage::MoveNodes(pool.occupancy().await?.packed_end)).await?;
        }
        engine.trim_versions().await?;
        pool.shrink().await
    }

    /// Beside other transactions, a dropped table may need one catch-up for each stage of its wait.
    async fn collect_garbage(&self) -> Result<()> {
        let gc = self.sessions.engine().gc();
        for _ in 0..DROP_STAGES {
            gc.catch_up().await?;
            if !gc.has_dropped_tables() {
                break;
            }
        }
        Ok(())
    }

    async fn move_roots(&self, end: PageId) -> Result<()> {
        let end = test_hooks::scaled(end, PageId::data(64));
        let tables = schema::list_tables(&self.begin()).await?;
        for info in tables.into_iter().filter(|info| info.table.tree().0 >= end) {
            self.ensure_wanted()?;
            Schema::new(&self.sessions).lower_root(&info.name, end).await?;
        }
        Ok(())
    }

    fn begin(&self) -> Transaction {
        Transaction::begin(self.sessions.local())
    }

    fn ensure_wanted(&self) -> Result<()> {
        self.caller.upgrade().ok_or_else(Error::closed).and(self.sessions.engine().ensure_open())
    }

    async fn for_each_leaf(&self, stage: Stage) -> Result<()> {
        let pool = self.sessions.engine().pool();
        let log = pool.wal().local_log();
        // The snapshot keeps a table that is dropped meanwhile from being freed.
        let listing = self.begin();
        let tables = schema::list_tables(&listing).await?;
        for table in tables.into_iter().map(|info| info.table).chain([TableRef::CATALOG]) {
            let tree = table.tree();
            let mut leaves = Leaves::new(pool, tree);
            while let Some(key) = leaves.next().await? {
                self.ensure_wanted()?;
                match stage {
                    Stage::Pack => pack(pool, log, tree, &key).await?,
                    Stage::MoveValues(end) => self.move_values(table, &leaves.copy, end).await?,
                    Stage::MoveNodes(end) => tree.relocate(pool, log, &key, end).await?,
                }
            }
        }
        Ok(())
    }

    async fn move_values(
        &self,
        table: TableRef,
        leaf: &LeafCopy,
        end: Option<PageId>,
    ) -> Result<()> {
        let node = leaf.node();
        // The leaf's commits wait for the disk together.
        let mut commits = FuturesUnordered::new();
        for index in 0..node.count() {
            if Header::read(leaf.page(), node.payload(index).offset).content == Content::Large {
                match self.move_value(table, &node.key(index), end).await {
                    // Somebody else has just written the row, or there is no room for the copy.
                    Err(error)
                        if matches!(
                            error.kind(),
                            ErrorKind::Conflict | ErrorKind::LimitReached | ErrorKind::DiskFull
                        ) => {}
                    outcome => commits.extend(outcome?.map(|moved| moved.commit(true))),
                }
                // The first poll of a commit releases its row.
                commits.next().now_or_never().flatten().transpose()?;
            }
        }
        commits.try_collect().await
    }

    /// Writes the row again with the same value, in an ordinary transaction that is left to commit.
    async fn move_value(
        &self,
        table: TableRef,
        key: &[u8],
        end: Option<PageId>,
    ) -> Result<Option<Transaction>> {
        // A transaction cannot read a value while it writes one, so there are two. The source begins
        // second: if it sees a newer value than the target does, the target's write conflicts.
        let mut target = self.begin();
        let source = self.begin();
        let view = source.view();
        let version = view.find(table, key).await?.filter(|it| it.header.content == Content::Large);
        let Some(version) = version else { return Ok(None) };
        let value = view.open_large(&version).await?;
        let end = match end {
            Some(end) => Some(end).filter(|&end| value.reaches(end)),
            None => value.offer_room(view.pool(), view.store().roomy_pages()).await?,
        };
        let Some(end) = end else { return Ok(None) };
        if let Err(error) = target.relocate_value(table, key, value, end).await {
            return target.rollback().await.and(Err(error));
        }
        // The page that it has left is to become empty, and so must not take the next value.
        view.store().roomy_pages().remove(end);
        test_hooks::reached(Rare::ValueRelocated);
        Ok(Some(target))
    }
}

/// A merge is never throttled, so this first waits until new writes would be accepted.
async fn pack(pool: &Pool, log: LogId, tree: Tree, key: &[u8]) -> Result<()> {
    pool.run(|| pool.edit(log, EditClass::New).map(drop)).await?;
    tree.merge(pool, log, key).await
}
