//! One attempt at writing or deleting several rows of one leaf, in one edit.
//!
//! It takes only the rows with nothing special about them, and stops at the first other. That one is left
//! to [`RowWrite`](super::row_write::RowWrite), which knows what to do about conflicts and full leaves.

use smallvec::SmallVec;
use yieldstore_bufpool::{Attempt, Edit, EditClass};
use yieldstore_index::{LeafBatch, Patch, Place};
use yieldstore_runtime::test_hooks::{self, Rare};

use super::writer::Writer;
use crate::{
    catalog::TableRef,
    concurrency::Admission,
    mvcc::View,
    row::{Address, Content, HEADER_LEN, Header, WriterId},
    undo::{AppendingMany, Before, Delta, Event, UndoRecord, differences},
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

/// How many of the rows have been dealt with, and how many of those were deleted.
#[derive(Clone, Copy, Default)]
pub(super) struct Tally {
    pub(super) rows: usize,
    pub(super) deleted: u64,
}

/// A latched leaf, and the undo records of the rows that are about to change in it.
pub(super) struct LeafWrite<'a> {
    leaf: LeafBatch<'a>,
    records: Records<'a>,
}

struct Records<'a> {
    view: View<'a>,
    table: TableRef,
    writer: &'a mut Writer,
    edit: Edit<'a>,
    appending: AppendingMany<'a>,
    last: Address,
    count: u64,
}

impl<'a> LeafWrite<'a> {
    /// Latches the leaf of `key`, unless its rows have to be written one by one for now.
    pub(super) fn begin(
        view: View<'a>,
        table: TableRef,
        key: &[u8],
        writer: &'a mut Writer,
    ) -> Attempt<Option<Self>> {
        let pool = view.pool();
        let class = if writer.is_short() { EditClass::Continuing } else { EditClass::New };
        let edit = pool.edit(writer.log(), class)?;
        let leaf = table.tree().leaf_batch(pool, key)?;
        // An absent row may have been deleted behind an old snapshot.
        if view.needs_archive() || pool.is_short_of_room() {
            return Ok(None);
        }
        let last = writer.last();
        Ok(view.store().undo().append_many(writer.log()).map(|appending| Self {
            leaf,
            records: Records { view, table, writer, edit, appending, last, count: 0 },
        }))
    }

    /// Writes some of the first `rows`, which ascend, or stalls having changed nothing. If a value keeps its
    /// length, only the bytes that differ are logged and kept for undo.
    pub(super) fn put<'w>(
        self,
        rows: impl Iterator<Item = NewRow<'w>>,
        admit: impl Fn(&[u8], WriterId) -> Admission,
    ) -> Attempt<Tally> {
        let Self { leaf, mut records } = self;
        let mut whole = SmallVec::<[(Place, NewRow<'_>, [u8; HEADER_LEN]); 16]>::new();
        let mut patched = SmallVec::<[(Place, [u8; HEADER_LEN]); 32]>::new();
        let mut runs = SmallVec::<[Patch<'_>; 32]>::new();
        let mut scratch = std::mem::take(records.writer.scratch());
        let mut logged = 0;
        for row in rows {
            let NewRow { key, content, body } = row;
            let Some((place, old)) = find_plain(&leaf, records.view, key) else { break };
            if logged > MAX_LOGGED_BYTES || admit(key, records.writer.id()) != Admission::Granted {
                break;
            }
            logged += key.len() + HEADER_LEN + body.len();
            if let Some((header, old)) = old.filter(|&old| Delta::can_undo(old, (content, body))) {
                let changed = differences(old, body);
                let delta = Delta::new(old, &changed, &mut scratch);
                let before = Before::Delta { header, delta, deleted_by: None };
                let Some(header) = records.push(key, before, content) else { break };
                patched.push((place, header));
                runs.extend(changed.into_iter().map(|run| Patch {
                    place,
                    offset: HEADER_LEN + run.start,
                    bytes: &body[run],
                }));
            } else if leaf.reserve(place, key, HEADER_LEN + body.len()) {
                let copy = |(header, body)| Before::Whole { header, body, deleted_by: None };
                let before = old.map_or(Before::Absent, copy);
                let Some(header) = records.push(key, before, content) else { break };
                whole.push((place, row, header));
            } else {
                break;
            }
        }
        *records.writer.scratch() = scratch;
        let patches = new_headers(&patched).chain(runs.iter().copied());
        let rows = whole.iter().map(|(at, row, header)| (*at, row.key, [&header[..], row.body]));
        records.commit(|edit| leaf.write(edit, patches, rows))?;
        Ok(Tally { rows: whole.len() + patched.len(), deleted: 0 })
    }

    /// Deletes some of the first `keys`, which ascend, or stalls having changed nothing. Each value stays
    /// behind its tombstone until the collector removes both, so neither log gets a copy of it.
    pub(super) fn delete<'w>(
        self,
        keys: impl Iterator<Item = &'w [u8]>,
        admit: impl Fn(&[u8], WriterId) -> Admission,
    ) -> Attempt<Tally> {
        let Self { leaf, mut records } = self;
        let id = records.writer.id();
        let mut planned = SmallVec::<[(Place, [u8; HEADER_LEN]); 32]>::new();
        let mut scratch = Vec::new();
        let mut rows = 0;
        for key in keys {
            let Some((place, old)) = find_plain(&leaf, records.view, key) else { break };
            if let Some((header, body)) = old.filter(|old| old.0.content != Content::Tombstone) {
                if admit(key, id) != Admission::Granted {
                    break;
                }
                let kept = Delta::kept_by_delete(header, body);
                let delta = Delta::new(body, kept.as_slice(), &mut scratch);
                let before = Before::Delta { header, delta, deleted_by: Some(id.slot) };
                let Some(header) = records.push(key, before, Content::Tombstone) else { break };
                planned.push((place, header));
            }
            rows += 1;
        }
        records.commit(|edit| leaf.write(edit, new_headers(&planned), std::iter::empty()))?;
        Ok(Tally { rows, deleted: planned.len() as u64 })
    }
}

fn new_headers(rows: &[(Place, [u8; HEADER_LEN])]) -> impl Iterator<Item = Patch<'_>> {
    rows.iter().map(|(place, header)| Patch { place: *place, offset: 0, bytes: header })
}

/// A row's header and body.
type Found<'l> = Option<(Header, &'l [u8])>;

/// The place of `key` and what it holds, if it lies in the leaf and is absent, or has a version that
/// another transaction has written and `view` sees.
#[inline(always)]
fn find_plain<'l>(
    leaf: &'l LeafBatch<'_>,
    view: View<'_>,
    key: &[u8],
) -> Option<(Place, Found<'l>)> {
    let (place, payload) = leaf.find(key)?;
    let Some(payload) = payload else { return Some((place, None)) };
    let (header, body) = Header::split(payload)?;
    (view.sees(header) && !view.is_own(header)).then_some((place, Some((header, body))))
}

impl<'a> Records<'a> {
    /// Adds the record of one row if it fits into the undo page, and returns the row's new header.
    #[inline(always)]
    fn push(
        &mut self,
        key: &[u8],
        before: Before<'_>,
        content: Content,
    ) -> Option<[u8; HEADER_LEN]> {
        let id = self.writer.id();
        let stamp = self.writer.latest_stamp();
        let event = Event::Wrote { tree: self.table.tree(), key, before };
        let record = UndoRecord { stamp, ..UndoRecord::new(id.stamp, self.last, event) };
        self.last = self.appending.push(&record)?;
        self.count += 1;
        Some(Header { stamp, content, slot: id.slot, record: self.last }.encode())
    }

    /// Commits the records together with the change of their leaf, unless there are none.
    fn commit(mut self, change_leaf: impl FnOnce(&mut Edit<'a>)) -> Attempt<()> {
        if self.count > 0 {
            // Overwriting a version depends on its commit (*readers depend on writers*).
            self.edit.depend_on(&self.view.seen().lock());
            change_leaf(&mut self.edit);
            self.appending.commit(self.view.pool(), self.edit)?;
            self.writer.note_writes(self.last, self.count);
            test_hooks::reached(Rare::LeafWrittenAtOnce);
        }
        Ok(())
    }
}
