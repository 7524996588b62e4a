//! Logical undo, by key. It serves rollbacks, unfinished operations and recovery alike.

use yieldstore_bufpool::{Attempt, Edit, EditClass};
use yieldstore_index::Tree;
use yieldstore_runtime::Result;
use yieldstore_runtime::test_hooks::{self, Rare};
use yieldstore_wal::LogId;

use crate::{
    cycle::CycleCheck,
    engine::Engine,
    header::{Address, Content, HEADER_LEN, Header, Timestamp},
    lookahead::{Course, Lookahead},
    record::{Before, Event, Record, UNDONE},
    stream::{self, Progress},
    transaction::Writer,
};

/// Undoes all of a writer's records and takes back its slot.
///
/// If that fails the slot stays taken, so the rows stay invisible, and the next open undoes them.
pub(crate) async fn abort(engine: &Engine, writer: &mut Writer) {
    match undo(engine, writer.log, writer.id.stamp, &mut writer.last, Address::NONE).await {
        Ok(()) => {
            engine.oracle.finish_abort(writer.id, engine.pool.wal());
            engine.alarm.writer_finished();
        }
        // A closing database does its own undo, and may pull the records from under this one.
        Err(_) if engine.ensure_open().is_err() => {}
        Err(error) => engine.pool.poison().set(error),
    }
}

/// Undoes the records from `last` back to, but not including, `until`. It can stop at any point and
/// start again, and two calls for one transaction may overlap.
pub(crate) async fn undo(
    engine: &Engine,
    log: LogId,
    stamp: Timestamp,
    last: &mut Address,
    until: Address,
) -> Result<()> {
    let pool = &*engine.pool;
    let mut bytes = Vec::new();
    let (mut walk, mut ahead) = (CycleCheck::new(), Lookahead::new(Course::Undo));
    let touch = |record: &Record<'_>| match record.event {
        Event::Wrote { tree, key, .. } if record.progress != UNDONE => {
            tree.leaf(pool, key).map(drop)
        }
        _ => Ok(()),
    };
    while *last != until {
        let address = *last;
        ahead.fetch_page(pool, address.page()).await;
        ahead.fetch_rows(pool, address, touch).await;
        pool.run(|| stream::read_record(pool, address, &mut bytes)).await?;
        let record = stream::decode(pool, address, &bytes)?;
        if record.stamp != stamp || walk.returns_to(address) {
            return Err(stream::not_a_record(pool, address.page()));
        }
        let underfull = pool.run(|| undo_one(engine, log, address, &record)).await?;
        *last = record.previous;
        if underfull && let Event::Wrote { tree, key, .. } = record.event {
            tree.merge(pool, log, key).await?;
        }
    }
    Ok(())
}

/// Says whether it left a leaf underfull.
fn undo_one(engine: &Engine, log: LogId, address: Address, record: &Record<'_>) -> Attempt<bool> {
    let pool = &*engine.pool;
    let mut edit = pool.edit(log, EditClass::Maintenance)?;
    let progress = Progress::latch(pool, address)?;
    if progress.get() == UNDONE {
        return Ok(false);
    }
    let mut underfull = false;
    match record.event {
        Event::Commit => return Err(stream::not_a_record(pool, address.page()).into()),
        Event::Allocated(extent) => edit.release(pool.prepare_release(extent.first, extent.pages)?),
        Event::Wrote { tree, key, before } => {
            underfull = restore(engine, &mut edit, (record.stamp, address), tree, key, before)?
        }
    }
    progress.set(&mut edit, UNDONE);
    edit.commit()?;
    Ok(underfull)
}

fn restore<'a>(
    engine: &'a Engine,
    edit: &mut Edit<'a>,
    (stamp, address): (Timestamp, Address),
    tree: Tree,
    key: &[u8],
    before: Before<'_>,
) -> Attempt<bool> {
    let pool = &*engine.pool;
    let row = tree.row(pool, key)?;
    let current = row
        .payload()
        .and_then(Header::split)
        .filter(|(header, _)| (header.stamp, header.record) == (stamp, address));
    let mismatch = || pool.damaged(row.leaf(), "lacks a row that an open transaction wrote");
    let (_, current) = current.ok_or_else(mismatch)?;
    match before {
        Before::Absent => return Ok(row.remove(edit)),
        // The collector may have passed this tombstone while it was hidden, and will not be back.
        Before::Whole { header, .. }
            if header.content == Content::Tombstone
                && header.stamp != stamp
                && header.stamp < engine.oracle.horizon() =>
        {
            test_hooks::reached(Rare::UndoRemovedTombstone);
            return Ok(row.remove(edit));
        }
        Before::Whole { header, body, .. } if row.fits(HEADER_LEN + body.len()) => {
            row.put(edit, &[&header.encode(), body])
        }
        Before::Whole { body, .. } => {
            test_hooks::reached(Rare::UndoSplitALeaf);
            return Err(row.split(pool, edit.log(), HEADER_LEN + body.len()));
        }
        Before::Delta { header, delta } if delta.fits(current.len()) => {
            let (header, runs) =
                (header.encode(), delta.runs().map(|(offset, old)| (HEADER_LEN + offset, old)));
            let mut patches = vec![(0, &header[..])];
            patches.extend(runs.map(|(offset, old)| (offset, old as &[u8])));
            row.patch(edit, patches);
        }
        Before::Delta { .. } => return Err(mismatch().into()),
    }
    Ok(false)
}
