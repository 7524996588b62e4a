//! One attempt at writing one row. The first writer of a row wins.

use yieldstore_bufpool::{Attempt, Claim, Edit, EditClass, Stall};
use yieldstore_index::{Contention, KnownLeaf, Row};
use yieldstore_runtime::test_hooks::{self, Rare};

use super::writer::Writer;
use crate::{
    catalog::CATALOG,
    catalog::TableRef,
    concurrency::Admission,
    mvcc::View,
    row::{Content, HEADER_LEN, Header, SlotId, Timestamp, WriterId, malformed_row},
    undo::{Before, Delta, Event, Shortcut, UndoRecord, differences},
};

/// A new version of a row.
pub(super) struct RowWrite<'w> {
    table: TableRef,
    key: &'w [u8],
    content: Content,
    body: &'w [u8],
    /// Whether the caller can store part of the body elsewhere.
    may_overflow: bool,
    /// Whether an earlier attempt found the leaf latched, which Contention Split wants to know.
    has_collided: bool,
    /// Where the row has been read.
    known_leaf: Option<KnownLeaf>,
}

pub(super) enum Outcome {
    Done {
        existed: bool,
    },
    /// A transaction that this one does not see has written the row.
    Conflict(WriterId),
    /// The same, but that one is rolling back, so the write can be tried again when it has finished.
    RollingBack(WriterId),
    /// The row is free, but it is another transaction's turn to write it.
    OutOfTurn,
    /// The row is free, but another transaction has priority in its table.
    HeldBack,
    /// The body does not fit, and a split would waste much of the leaf. One of this length would fit.
    Overflow(usize),
}

impl<'w> RowWrite<'w> {
    #[inline]
    pub(super) fn new(table: TableRef, key: &'w [u8], content: Content, body: &'w [u8]) -> Self {
        Self {
            table,
            key,
            content,
            body,
            may_overflow: false,
            has_collided: false,
            known_leaf: None,
        }
    }

    /// Spares the descent if the row's `leaf` has not changed. The first leaf that is named counts.
    #[inline]
    pub(super) fn in_leaf(self, leaf: Option<KnownLeaf>) -> Self {
        Self { known_leaf: self.known_leaf.or(leaf), ..self }
    }

    /// Allows the outcome [`Outcome::Overflow`].
    #[inline]
    pub(super) fn may_overflow(self, may_overflow: bool) -> Self {
        Self { may_overflow, ..self }
    }

    /// The row that it writes.
    #[inline]
    pub(super) fn row(&self) -> (TableRef, &'w [u8]) {
        (self.table, self.key)
    }

    #[inline]
    pub(super) fn is_delete(&self) -> bool {
        self.content == Content::Tombstone
    }

    /// Writes the row, or stalls having changed nothing. The steps are:
    ///
    /// 1. Begin an edit, which stalls if writers are ahead of the disk.
    /// 2. Latch the row's leaf.
    /// 3. Look for a conflict: a version that `view` does not see, in the leaf or in the archive.
    /// 4. Make room in the leaf. A split is an edit of its own, after which the attempt starts over.
    /// 5. Borrow a slot, if this is the transaction's first write, and ask the arbiter.
    /// 6. Change the row and append its undo record, in the one edit.
    pub(super) fn attempt(
        &mut self,
        view: View<'_>,
        contention: &Contention,
        writer: &mut Option<Writer>,
        admit: impl Fn(WriterId) -> Admission,
    ) -> Attempt<Outcome> {
        let pool = view.pool();
        let oracle = view.store().oracle();
        let log = writer.as_ref().map_or_else(|| pool.wal().local_log(), Writer::log);
        let is_short = writer.as_ref().is_some_and(Writer::is_short);
        let mut edit =
            pool.edit(log, if is_short { EditClass::Continuing } else { EditClass::New })?;

        // The archive is read first, since a miss there should not cost the leaf's latch.
        let horizon = oracle.horizon();
        let archived = view.archived_header(self.table, self.key)?;
        let place = (self.table.tree(), self.key);
        let row = contention.row(pool, log, place, self.known_leaf, &mut self.has_collided)?;
        let old = row
            .payload()
            .map(|payload| Header::split(payload).ok_or_else(|| malformed_row(pool, row.leaf())))
            .transpose()?
            .map(|(header, _)| header);

        match old {
            Some(header) if !view.sees(header) => return lost_to(view, &row, header),
            // The tombstone of a delete that the snapshot does not see may have been collected. It
            // is then in the archive, unless it got there after the archive was read.
            None if view.needs_archive() => match archived {
                Some(header) if !view.sees(header) => {
                    return Ok(Outcome::Conflict(header.writer()));
                }
                _ if horizon != oracle.horizon() => return Err(Stall::Retry),
                _ => {}
            },
            _ => {}
        }
        let existed = old.is_some_and(|header| header.content != Content::Tombstone);
        if self.content == Content::Tombstone && !existed {
            return Ok(Outcome::Done { existed });
        }

        let len = HEADER_LEN + self.body.len();
        if !row.fits(len) {
            // A row that has grown makes its leaf split. One that has overflowed before does so again.
            if self.may_overflow
                && old.is_none_or(|header| header.content == Content::Large)
                && let Some(room) = row.room_to_fill()
            {
                return Ok(Outcome::Overflow(room - HEADER_LEN));
            }
            // Dropping a table writes to the catalog, and has to work on a full volume.
            let claim = if self.table.tree() == CATALOG { Claim::Reserve } else { Claim::Growth };
            return Err(row.split(pool, log, len, claim));
        }

        // Overwriting a version depends on its commit (*readers depend on writers*). Otherwise
        // recovery could find a row with uncommitted versions of two writers, and not know which of
        // them to undo first.
        if old.is_some() {
            edit.depend_on(&view.seen().lock());
        }
        // Any number of tasks can be held back, so they must not each take a slot to wait in.
        let newcomer = WriterId { slot: SlotId(0), stamp: Timestamp::MAX };
        if writer.is_none() && admit(newcomer) == Admission::HeldBack {
            return Ok(Outcome::HeldBack);
        }
        let writer = Writer::get_or_start(writer, view.store(), log)?;
        match admit(writer.id()) {
            Admission::Granted => {}
            _ if old.is_some_and(|header| view.is_own(header)) => {}
            Admission::OutOfTurn => return Ok(Outcome::OutOfTurn),
            Admission::HeldBack => return Ok(Outcome::HeldBack),
        }
        self.apply(view, edit, row, writer)?;
        Ok(Outcome::Done { existed })
    }

    /// Commits the new version and its undo record as one (*row and record together*). If the value
    /// keeps its length, only the bytes that differ are logged and kept for undo.
    #[inline(always)]
    fn apply<'a>(
        &self,
        view: View<'a>,
        mut edit: Edit<'a>,
        row: Row<'a, '_>,
        writer: &mut Writer,
    ) -> Attempt<()> {
        let Self { table, key, content, body, .. } = *self;
        let slot = writer.id().slot;
        let old = row.payload().and_then(Header::split);
        let own = old.map(|(header, _)| header).filter(|&header| view.is_own(header));
        // All versions that one transaction gives a row have one stamp.
        let stamp = own.map_or(writer.latest_stamp(), |header| header.stamp);
        let shortcut = match own {
            Some(header) => writer.shortcut_after(view.pool(), header.record)?,
            None => None,
        };
        // Readers jump to the target of a shortcut without the newer value, so a delta is no use.
        let patchable = old.filter(|_| shortcut != Some(Shortcut::Target));
        let changed = patchable.and_then(|(header, old)| match content {
            _ if Delta::can_undo((header, old), (content, body)) => Some(differences(old, body)),
            // A volume that is short of room may have none for a copy of each deleted value. The value
            // then stays behind its tombstone, until the collector removes both.
            Content::Tombstone if view.pool().is_short_of_room() && table.tree() != CATALOG => {
                test_hooks::reached(Rare::DeletedInPlace);
                Some(Delta::kept_by_delete(header, old).into_iter().collect())
            }
            _ => None,
        });
        let deleted_by = (content == Content::Tombstone).then_some(slot);
        let record = writer.next_record(|scratch| {
            let before = match (old, &changed) {
                (Some((header, old)), Some(changed)) => {
                    Before::Delta { header, delta: Delta::new(old, changed, scratch), deleted_by }
                }
                (Some((header, body)), None) => Before::Whole { header, body, deleted_by },
                (None, _) => Before::Absent,
            };
            Event::Wrote { tree: table.tree(), key, before }
        });
        let record = UndoRecord { stamp, shortcut, ..record };
        let appending = view.store().undo().append(view.pool(), &mut edit, &record)?;
        let address = appending.address();
        let header = Header { stamp, content, slot, record: address };
        let bytes = header.encode();
        match old.map(|(old, _)| header.changed_len(old)).zip(changed) {
            Some((len, changed)) => {
                let changed = changed.into_iter().filter(|_| deleted_by.is_none());
                let runs = changed.map(|range| (HEADER_LEN + range.start, &body[range]));
                row.patch(&mut edit, std::iter::once((0, &bytes[..len])).chain(runs));
            }
            None => row.put(&mut edit, &[&bytes, body]),
        }
        appending.commit(edit)?;
        writer.note_writes(address, 1);
        Ok(())
    }
}

/// What comes of meeting an unseen version.
#[cold]
fn lost_to(view: View<'_>, row: &Row<'_, '_>, version: Header) -> Attempt<Outcome> {
    let oracle = view.store().oracle();
    let rival = oracle.writer_of(version);
    // Only damage names a writer that is neither open nor committed. A retry would never end.
    if !oracle.is_open(rival) && oracle.commit_of(rival).is_none() {
        return Err(malformed_row(view.pool(), row.leaf()).into());
    }
    Ok(if oracle.is_aborting(rival) {
        Outcome::RollingBack(rival)
    } else {
        Outcome::Conflict(rival)
    })
}
