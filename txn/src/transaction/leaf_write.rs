//! One attempt at writing several rows of one leaf, in one edit.
//!
//! It takes only the rows with nothing special about them, and stops at the first other. That one is left
//! to [`RowWrite`](super::row_write::RowWrite), which knows what to do about conflicts and full leaves.

use smallvec::SmallVec;
use yieldstore_bufpool::{Attempt, EditClass};
use yieldstore_index::Place;
use yieldstore_runtime::test_hooks::{self, Rare};

use super::writer::Writer;
use crate::{
    catalog::TableRef,
    concurrency::Admission,
    mvcc::View,
    row::{Content, HEADER_LEN, Header, WriterId},
    undo::{Before, Event, UndoRecord},
};

/// The log holds each key and body whole, which with a long prefix is far more than the leaf holds.
const MAX_LOGGED_BYTES: usize = 8 << 10;

/// A new version whose body fits into a leaf.
#[derive(Clone, Copy)]
pub(super) struct NewRow<'w> {
    pub(super) key: &'w [u8],
    pub(super) content: Content,
    pub(super) body: &'w [u8],
}

/// How many of the rows have been dealt with, and how many of those had a value.
#[derive(Clone, Copy, Default)]
pub(super) struct Tally {
    pub(super) rows: usize,
    pub(super) existed: u64,
}

/// Writes some of the first `rows`, which ascend, or stalls having changed nothing.
pub(super) fn write_leaf<'w>(
    view: View<'_>,
    table: TableRef,
    rows: impl Iterator<Item = NewRow<'w>>,
    writer: &mut Writer,
    admit: impl Fn(&[u8], WriterId) -> Admission,
) -> Attempt<Tally> {
    let pool = view.pool();
    let mut rows = rows.peekable();
    let mut tally = Tally::default();
    let Some(first) = rows.peek() else { return Ok(tally) };
    let class = if writer.is_short() { EditClass::Continuing } else { EditClass::New };
    let mut edit = pool.edit(writer.log(), class)?;
    let leaf = table.tree().leaf_batch(pool, first.key)?;
    // An absent row may have been deleted behind an old snapshot. On a volume that is short of room,
    // deletes keep their values in place.
    if view.needs_archive() || pool.is_short_of_room() {
        return Ok(tally);
    }
    let Some(mut records) = view.store().undo().append_many(writer.log()) else { return Ok(tally) };

    let id = writer.id();
    let stamp = writer.latest_stamp();
    let mut previous = writer.last();
    let mut planned = SmallVec::<[(Place, NewRow<'_>, [u8; HEADER_LEN]); 32]>::new();
    let mut logged = 0;
    for row in rows {
        let NewRow { key, content, body } = row;
        let Some((place, payload)) = leaf.find(key) else { break };
        let old = payload.and_then(Header::split);
        let is_plain = |(header, _): (Header, _)| view.sees(header) && !view.is_own(header);
        if payload.is_some() && !old.is_some_and(is_plain) || logged > MAX_LOGGED_BYTES {
            break;
        }
        let existed = old.is_some_and(|(header, _)| header.content != Content::Tombstone);
        if content != Content::Tombstone || existed {
            if admit(key, id) != Admission::Granted
                || !leaf.reserve(place, key, HEADER_LEN + body.len())
            {
                break;
            }
            let deleted_by = (content == Content::Tombstone).then_some(id.slot);
            let before = old.map_or(Before::Absent, |(header, body)| Before::Whole {
                header,
                body,
                deleted_by,
            });
            let event = Event::Wrote { tree: table.tree(), key, before };
            let record = UndoRecord { stamp, ..UndoRecord::new(id.stamp, previous, event) };
            let Some(address) = records.push(&record) else { break };
            previous = address;
            planned.push((
                place,
                row,
                Header { stamp, content, slot: id.slot, record: address }.encode(),
            ));
            logged += key.len() + HEADER_LEN + body.len();
        }
        tally.rows += 1;
        tally.existed += u64::from(existed);
    }
    if !planned.is_empty() {
        // Overwriting a version depends on its commit (*readers depend on writers*).
        edit.depend_on(&view.seen().lock());
        leaf.write(
            &mut edit,
            planned.iter().map(|(place, row, header)| (*place, row.key, [&header[..], row.body])),
        );
        records.commit(pool, edit)?;
        writer.note_writes(previous, planned.len() as u64);
        test_hooks::reached(Rare::LeafWrittenAtOnce);
    }
    Ok(tally)
}
