//! The keys that a writer has written, for the journal and for watchers.
//!
//! They are read from its undo records when it commits. So a write pays nothing for them, and it
//! does not matter whether the serializable transaction that wants them began before the writer.

use std::sync::Arc;

use futures_util::{FutureExt, future::BoxFuture};
use smallvec::SmallVec;
use yieldstore_bufpool::Attempt;
use yieldstore_index::Tree;

use super::{Transaction, writer::Writer};
use crate::{
    catalog::TableRef,
    concurrency::{Interval, KeySet},
    row::Address,
    undo::{Direction, Event, LoopDetector, Prefetcher, page},
};

/// How many tables' ids are kept at hand.
const CACHED_TABLES: usize = 8;

/// Takes the keys of a walk.
pub(super) trait KeySink {
    /// A bulk load has no `row`, and stands for the whole table.
    fn add_written(&mut self, table: TableRef, row: Option<&[u8]>);
}

impl KeySink for KeySet {
    fn add_written(&mut self, table: TableRef, row: Option<&[u8]>) {
        match row {
            Some(row) => self.add_key(table, row),
            None => self.add(Interval { table, low: &[], high: None }),
        }
    }
}

/// A walk through a writer's undo records, from the newest to the oldest.
pub(super) struct WrittenKeys<'t, S = KeySet> {
    transaction: &'t Transaction,
    writer: &'t Writer,
    next: Address,
    walk: LoopDetector<Address>,
    bytes: Vec<u8>,
    tables: SmallVec<[TableRef; CACHED_TABLES]>,
    keys: S,
}

impl<'t> WrittenKeys<'t> {
    pub(super) fn new(transaction: &'t Transaction, writer: &'t Writer) -> Self {
        Self::with_sink(transaction, writer, KeySet::default())
    }

    /// The keys of a writer that is open. If they cannot be read the journal does without, which
    /// costs serializable transactions time and nobody a commit.
    pub(super) fn read(self) -> BoxFuture<'t, Option<Arc<KeySet>>> {
        async move { self.walk().await.map(Arc::new) }.boxed()
    }

    /// The keys of a writer that has just committed, if its records are cached and not yet collected.
    #[cold]
    pub(super) fn read_cached(mut self) -> Option<Arc<KeySet>> {
        while self.next != Address::NONE {
            self.step().ok()?;
        }
        let oracle = self.transaction.engine().store().oracle();
        let is_collected = oracle.is_collected(self.writer.id().stamp)
            || self.writer.later_stamps().iter().any(|&stamp| oracle.is_collected(stamp));
        (!is_collected).then(|| Arc::new(self.keys))
    }
}

impl<'t, S: KeySink> WrittenKeys<'t, S> {
    pub(super) fn with_sink(transaction: &'t Transaction, writer: &'t Writer, keys: S) -> Self {
        Self {
            transaction,
            writer,
            next: writer.last_finished(),
            walk: LoopDetector::new(),
            bytes: Vec::new(),
            tables: SmallVec::new(),
            keys,
        }
    }

    /// Gives the sink the keys of a writer that is open, and returns it unless they cannot be read.
    pub(super) async fn walk(mut self) -> Option<S> {
        let pool = self.transaction.engine().pool();
        let mut prefetcher = Prefetcher::new(Direction::Backward);
        while self.next != Address::NONE {
            prefetcher.fetch_page(pool, self.next.page()).await;
            pool.run(|| self.step()).await.ok()?;
        }
        Some(self.keys)
    }

    fn step(&mut self) -> Attempt<()> {
        let engine = self.transaction.engine();
        let pool = engine.pool();
        page::read_record(pool, self.next, &mut self.bytes)?;
        let record = page::decode(pool, self.next, &self.bytes)?;
        if record.transaction != self.writer.id().stamp || self.walk.returns_to(self.next) {
            return Err(page::not_a_record(pool, self.next.page()).into());
        }
        let mut table_at =
            |tree| cached(&mut self.tables, tree, || engine.catalog().table_at(tree));
        self.next = record.previous;
        match record.event {
            Event::Wrote { tree, key, .. } => self.keys.add_written(table_at(tree), Some(key)),
            Event::Loaded { tree, since } => {
                self.keys.add_written(table_at(tree), None);
                self.next = since;
            }
            Event::Allocated(_) | Event::Commit => {}
        }
        self.transaction.note_progress();
        Ok(())
    }
}

/// The table at `tree`. Asking the catalog takes a lock that all threads share.
fn cached(
    tables: &mut SmallVec<[TableRef; CACHED_TABLES]>,
    tree: Tree,
    look_up: impl FnOnce() -> TableRef,
) -> TableRef {
    tables.iter().copied().find(|table| table.tree() == tree).unwrap_or_else(|| {
        tables.truncate(CACHED_TABLES - 1);
        tables.insert(0, look_up());
        tables[0]
    })
}
