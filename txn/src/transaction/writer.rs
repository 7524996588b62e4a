//! What a transaction has once it has written: a slot, a log, and a chain of undo records.

use std::sync::Arc;

use parking_lot::Mutex;
use yieldstore_bufpool::{Attempt, Edit, EditClass, Pool};
use yieldstore_index::Tree;
use yieldstore_runtime::{
    JoinHandle, Result,
    test_hooks::{self, Rare},
};
use yieldstore_wal::{Dependencies, Gsn, LogId};

use super::{empty_ranges::EmptyRanges, ledger::DirectWrites};
use crate::{
    engine::{Deliveries, Engine},
    mvcc::{Rollback, VersionStore},
    row::{Address, Timestamp, WriterId},
    undo::{Event, Shortcut, UndoRecord, page},
};

/// A transaction is short until it has made this many writes.
const SHORT_WRITES: u64 = 256;
const PLAIN_REWRITES: u64 = 3;

pub(super) struct Writer {
    id: WriterId,
    /// One for each time that its snapshot has moved since.
    later_stamps: Vec<Timestamp>,
    /// It stays the same even if the transaction moves to another thread, so that the commit record
    /// follows all the others in one log.
    log: LogId,
    /// The newest undo record that is in effect.
    last: Address,
    /// What `last` was before an operation of several steps that has not finished.
    unfinished_after: Option<Address>,
    writes: u64,
    /// How many of those were to a row that it had written before.
    rewrites: u64,
    root_move: Option<Box<(Tree, Tree)>>,
    /// What its commit tells the watchers, if anything.
    deliveries: Option<Box<Mutex<Deliveries>>>,
    /// How many watches had been started when that was gathered. A commit that concerns none knows all.
    known_watches: u64,
    direct_writes: DirectWrites,
    scratch: Vec<u8>,
}

impl Writer {
    /// The writer in `place`. If there is none yet, this borrows a slot and starts one on `log`.
    #[inline]
    pub(super) fn get_or_start<'w>(
        place: &'w mut Option<Self>,
        store: &VersionStore,
        log: LogId,
    ) -> Result<&'w mut Self> {
        match place {
            Some(writer) => Ok(writer),
            None => Ok(place.insert(Self {
                id: store.oracle().begin_writing(log)?,
                later_stamps: Vec::new(),
                log,
                last: Address::NONE,
                unfinished_after: None,
                writes: 0,
                rewrites: 0,
                root_move: None,
                deliveries: None,
                known_watches: u64::MAX,
                direct_writes: DirectWrites::default(),
                scratch: Vec::new(),
            })),
        }
    }

    #[inline(always)]
    pub(super) fn id(&self) -> WriterId {
        self.id
    }

    /// The stamp for a row that it has not written yet.
    #[inline(always)]
    pub(super) fn latest_stamp(&self) -> Timestamp {
        self.later_stamps.last().copied().unwrap_or(self.id.stamp)
    }

    pub(super) fn later_stamps(&self) -> &[Timestamp] {
        &self.later_stamps
    }

    /// Call this once the snapshot has moved, and so may show versions with stamps above its own.
    pub(super) fn draw_later_stamp(&mut self, store: &VersionStore) {
        self.later_stamps.push(store.oracle().draw_later_stamp(self.id));
    }

    #[inline(always)]
    pub(super) fn log(&self) -> LogId {
        self.log
    }

    pub(super) fn writes(&self) -> u64 {
        self.writes
    }

    /// Whether it is short. Such a transaction is slowed down last, since others wait for its rows.
    #[inline]
    pub(super) fn is_short(&self) -> bool {
        self.writes < SHORT_WRITES
    }

    /// The same, except that a transaction which has only allocated pages holds no row yet.
    #[inline]
    pub(super) fn holds_few_rows(&self) -> bool {
        (1..SHORT_WRITES).contains(&self.writes)
    }

    /// A buffer that keeps its capacity from one write to the next.
    #[inline]
    pub(super) fn scratch(&mut self) -> &mut Vec<u8> {
        &mut self.scratch
    }

    /// The transaction's next undo record. `event` may keep bytes in the buffer that it is given.
    #[inline]
    pub(super) fn next_record<'r>(
        &'r mut self,
        event: impl FnOnce(&'r mut Vec<u8>) -> Event<'r>,
    ) -> UndoRecord<'r> {
        let event = event(&mut self.scratch);
        UndoRecord::new(self.id.stamp, self.last, event)
    }

    /// Notes that rows have been written up to `record`, which also finishes an operation of several steps.
    #[inline]
    pub(super) fn note_writes(&mut self, record: Address, rows: u64) {
        self.last = record;
        self.unfinished_after = None;
        self.writes += rows;
    }

    /// Commits `edit` together with a record of something other than a row's write.
    pub(super) fn commit_with_record<'a>(
        &mut self,
        store: &'a VersionStore,
        mut edit: Edit<'a>,
        (stamp, event): (Timestamp, Event<'_>),
    ) -> Attempt<()> {
        let record = UndoRecord { stamp, ..UndoRecord::new(self.id.stamp, self.last, event) };
        let appending = store.undo().append(store.pool(), &mut edit, &record)?;
        let address = appending.address();
        appending.commit(edit)?;
        self.last = address;
        Ok(())
    }

    /// The newest undo record that is in effect.
    #[inline]
    pub(super) fn last(&self) -> Address {
        self.last
    }

    /// The pages that it has written past the log, which have to be synced before it commits.
    #[inline]
    pub(super) fn direct_writes(&mut self) -> &mut DirectWrites {
        &mut self.direct_writes
    }

    /// Logs the commit record, which recovery will keep only together with `needs`, and makes the
    /// writes visible. With `durably`, the record joins `needs`.
    #[inline]
    pub(super) fn commit(
        &self,
        engine: &Engine,
        needs: &mut Dependencies,
        durably: bool,
    ) -> Attempt<()> {
        let store = engine.store();
        let wal = store.pool().wal();
        let record = self.append_commit(store, needs)?;
        if durably {
            needs.add(record);
        } else {
            engine.deferred().note(record, wal);
        }
        let make_visible = || store.oracle().commit(self.id, &self.later_stamps, record, wal);
        let deliveries = self.deliveries.as_ref().map(|news| std::mem::take(&mut *news.lock()));
        engine.watches().publish(self.known_watches, deliveries, record, make_visible);
        Ok(())
    }

    pub(super) fn tell_at_commit(&mut self, known_watches: u64, deliveries: Deliveries) {
        self.known_watches = known_watches;
        self.deliveries = (!deliveries.is_empty()).then(|| Box::new(Mutex::new(deliveries)));
    }

    /// Tells those who wait for this writer that it has given its slot back.
    #[inline]
    pub(super) fn announce_end(&self, engine: &Engine, durably: bool) {
        engine.arbiter().writer_finished(self.id);
        engine.gc().writer_finished(durably && self.is_short());
    }

    #[inline]
    fn append_commit(&self, store: &VersionStore, needs: &Dependencies) -> Attempt<Gsn> {
        let record = UndoRecord::new(self.id.stamp, self.last, Event::Commit);
        let mut edit = store.pool().edit(self.log, EditClass::Commit)?;
        edit.depend_on(needs);
        if let Some(&(old, new)) = self.root_move.as_deref() {
            old.move_root(store.pool(), &mut edit, new)?;
        }
        let gsn = store.undo().append(store.pool(), &mut edit, &record)?.commit(edit)?;
        if let Some(&(old, new)) = self.root_move.as_deref() {
            store.catalog().move_root(old, new);
        }
        Ok(gsn)
    }

    pub(super) fn move_root_at_commit(&mut self, old: Tree, new: Tree) {
        self.root_move = Some(Box::new((old, new)));
    }

    /// The shortcut for a record that replaces one of the transaction's own versions, whose record is
    /// at `replaced`. The first few get none, since a walk through so few is short.
    #[cold]
    pub(super) fn shortcut_after(
        &mut self,
        pool: &Pool,
        replaced: Address,
    ) -> Attempt<Option<Shortcut>> {
        self.rewrites += 1;
        if self.rewrites <= PLAIN_REWRITES || replaced == Address::NONE {
            return Ok(None);
        }
        page::read_record(pool, replaced, &mut self.scratch)?;
        Ok(Some(match page::decode(pool, replaced, &self.scratch)?.shortcut {
            Some(Shortcut::Target) => Shortcut::To(replaced),
            Some(shortcut) => shortcut,
            None => Shortcut::Target,
        }))
    }

    #[inline]
    pub(super) fn has_unfinished(&self) -> bool {
        self.unfinished_after.is_some()
    }

    /// The newest record of the operations that have finished.
    pub(super) fn last_finished(&self) -> Address {
        self.unfinished_after.unwrap_or(self.last)
    }

    /// Treats the records after `start` as unfinished, until the next write of a row.
    pub(super) fn mark_unfinished_after(&mut self, start: Address) {
        self.unfinished_after = Some(start);
    }

    /// Treats the records from now on as unfinished, until the next write of a row.
    pub(super) fn begin_steps(&mut self) {
        self.mark_unfinished_after(self.last);
    }

    /// Each row that comes back is taken out of `empty_ranges`.
    #[inline]
    pub(super) async fn undo_unfinished(
        &mut self,
        store: &VersionStore,
        empty_ranges: &mut EmptyRanges,
    ) -> Result<()> {
        if let Some(start) = self.unfinished_after {
            test_hooks::reached(Rare::UnfinishedPutUndone);
            let restore = |tree, key: &[u8]| {
                if !empty_ranges.is_empty() {
                    empty_ranges.split_at(store.catalog().table_at(tree).id(), key);
                }
            };
            Rollback::new(store, self.log, self.id.stamp)
                .run_with(&mut self.last, start, restore)
                .await?;
            self.unfinished_after = None;
        }
        Ok(())
    }

    /// Undoes every record and gives the slot back.
    ///
    /// If that fails the slot stays taken, so the rows stay invisible, and the next open undoes them.
    pub(super) async fn abort(&mut self, engine: &Engine) {
        let store = engine.store();
        match Rollback::new(store, self.log, self.id.stamp).run(&mut self.last, Address::NONE).await
        {
            Ok(()) => {
                store.oracle().finish_abort(self.id, &self.later_stamps, store.pool().wal());
                self.announce_end(engine, false);
            }
            // A closing database does its own undo, and may already have freed these records.
            Err(_) if store.is_closing() => {}
            Err(error) => store.pool().poison().set(error),
        }
    }

    /// Aborts in a task of its own.
    pub(super) fn spawn_abort(mut self, engine: &Arc<Engine>) -> JoinHandle<()> {
        engine.store().oracle().begin_abort(self.id);
        let owned = engine.clone();
        engine.runtime().spawn(async move {
            self.abort(&owned).await;
            // Its undo records may have taken the room that the next transaction's rows need. Once that
            // one has written behind them, the file can no longer be cut.
            if !self.is_short() && owned.pool().is_short_of_room() {
                let _ = owned.give_back_room().await;
            }
        })
    }
}
