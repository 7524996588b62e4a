//! Finishing what the transactions have left open. Recovery does it after redo, and so does a close.

use std::{collections::BTreeMap, sync::Arc};

use futures_util::future::join_all;
use yieldstore_bufpool::{PageId, Pool};
use yieldstore_runtime::{Result, Runtime};
use yieldstore_wal::LogId;

use crate::{
    gc,
    mvcc::{Cutoff, Rollback, VersionStore},
    row::{Address, Timestamp},
    undo::{Directory, Event, UNDONE, UndoReader},
};

pub(super) struct Emptied {
    /// The highest stamp that has been used.
    pub(super) clock: Timestamp,
    /// The number of transactions that had not committed.
    pub(super) rolled_back: usize,
}

/// Rolls back the unfinished transactions, collects all garbage, and forgets the undo logs. Nobody
/// else may be writing.
pub(super) async fn empty_undo_logs(
    runtime: &Runtime,
    store: &Arc<VersionStore>,
) -> Result<Emptied> {
    let pool = store.pool();
    let wal = pool.wal();
    wal.make_durable(&wal.latest()).await?;
    store.oracle().raise_cutoff(Cutoff::at(Timestamp::MAX));
    let Directory { clock, heads } = pool.run(|| Directory::read(pool)).await?;
    // The last open may have had more workers, and so more undo logs, than this one has logs.
    let log_for = |number: usize| LogId((number % wal.logs()) as u8);

    // After a crash, only the undo logs can say who is unfinished. A close can ask the oracle, and
    // if nobody is, they hold only garbage and damage in them does no harm.
    let may_be_unfinished = !store.is_closing() || store.oracle().has_open_writers();
    let mut emptied = Emptied { clock: clock.max(store.oracle().clock()), rolled_back: 0 };
    let rollbacks = heads.iter().filter(|_| may_be_unfinished).map(|&(number, head)| {
        runtime.spawn_on(number, roll_back_unfinished(store.clone(), log_for(number), head))
    });
    for outcome in join_all(rollbacks).await {
        let Emptied { clock, rolled_back } = outcome??;
        emptied.clock = emptied.clock.max(clock);
        emptied.rolled_back += rolled_back;
    }

    let live = Arc::new(gc::LiveRoots::read(store).await?);
    let cleanups = heads.iter().map(|&(number, head)| {
        let store = store.clone();
        let live = live.clone();
        let log = log_for(number);
        runtime.spawn_on(number, async move { gc::clean_up_all(&store, log, head, &live).await })
    });
    join_all(cleanups).await.into_iter().try_for_each(Result::flatten)?;
    // A second recovery could not repeat a rollback in a tree whose root is gone.
    wal.make_durable(&wal.latest()).await?;
    gc::free_hidden_tables(store).await?;

    wal.make_durable(&wal.latest()).await?;
    pool.run(|| Directory::reset(pool, emptied.clock)).await?;
    Ok(emptied)
}

/// Rolls back the transactions of one undo log that have no commit record (*the commit record
/// decides*).
async fn roll_back_unfinished(
    store: Arc<VersionStore>,
    log: LogId,
    head: PageId,
) -> Result<Emptied> {
    let (clock, mut unfinished) = find_unfinished(store.pool(), head).await?;
    for (&stamp, last) in &mut unfinished {
        Rollback::new(&store, log, stamp).run(last, Address::NONE).await?;
    }
    Ok(Emptied { clock, rolled_back: unfinished.len() })
}

/// The highest stamp in an undo log, and the newest record in effect of each transaction that has
/// no commit record.
pub(super) async fn find_unfinished(
    pool: &Pool,
    head: PageId,
) -> Result<(Timestamp, BTreeMap<Timestamp, Address>)> {
    let mut clock = Timestamp(0);
    let mut unfinished = BTreeMap::new();
    UndoReader::new(head)
        .visit_all(pool, |address, record| {
            clock = clock.max(record.stamp);
            match record.event {
                Event::Commit => drop(unfinished.remove(&record.transaction)),
                _ if record.progress == UNDONE => {}
                _ => drop(unfinished.insert(record.transaction, address)),
            }
        })
        .await?;
    Ok((clock, unfinished))
}
