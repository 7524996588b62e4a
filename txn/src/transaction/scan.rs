//! Range scans.

use std::{
    cmp::Ordering,
    ops::{ControlFlow, Range},
};

use yieldstore_bufpool::{Attempt, Pool};
use yieldstore_index::{LeafCopy, ReadAhead, Seek, Span};
use yieldstore_runtime::{Result, local};

use super::{Transaction, values_ahead::ValuesAhead};
use crate::{
    catalog::TableRef,
    mvcc::View,
    row::{Bytes, Content, HEADER_LEN, Header, Version, body, bytes, malformed_row, successor},
};

/// What a leaf counts as in a task's budget.
const OPERATIONS_PER_LEAF: u32 = 4;
/// Fewer tombstones than this are cheaper to pass again than to remember, unless a leaf has nothing else.
const MANY_TOMBSTONES: usize = 16;

/// What a cursor can do without waiting.
pub enum Step {
    /// [`Cursor::row`] has the next key and value, at this position.
    Row(usize),
    /// The range has ended.
    End,
    /// Only [`Cursor::next`] can go on.
    Wait,
}

/// A position in a range of keys. It holds a copy of one leaf, and no latch.
pub struct Cursor<'t> {
    transaction: &'t Transaction,
    table: TableRef,
    /// The part of the range that lies beyond the copy: from `low`, and below `high`.
    low: Vec<u8>,
    high: Option<Vec<u8>>,
    reverse: bool,
    exhausted: bool,
    rows: Rows,
    /// The same keys in the archive, which has the rows that the tree has lost.
    archived: Option<Box<Rows>>,
    ahead: ReadAhead<'t>,
    values_ahead: ValuesAhead,
}

/// A copy of a leaf, and those of its entries that are in the range and have not been visited.
#[derive(Default)]
struct Rows {
    leaf: LeafCopy,
    entries: Range<usize>,
}

impl Rows {
    #[inline]
    fn peek(&self, reverse: bool) -> Option<usize> {
        if reverse { self.entries.clone().next_back() } else { self.entries.clone().next() }
    }

    #[inline]
    fn skip(&mut self, reverse: bool) {
        let _ = if reverse { self.entries.next_back() } else { self.entries.next() };
    }

    /// Moves past the tombstones that come next and that `view` sees. Returns their number, and how
    /// many of them other transactions wrote.
    #[inline]
    fn skip_tombstones(&mut self, view: View<'_>, reverse: bool) -> (usize, usize) {
        let mut skipped = 0;
        let mut foreign = 0;
        while let Some(index) = self.peek(reverse) {
            let header = Header::read(self.leaf.page(), self.leaf.node().payload(index).offset);
            if header.content != Content::Tombstone || !view.sees(header) {
                break;
            }
            skipped += 1;
            foreign += usize::from(!view.is_own(header));
            self.skip(reverse);
        }
        (skipped, foreign)
    }

    fn is_at_tombstone(&self, view: View<'_>, reverse: bool) -> bool {
        self.peek(reverse).is_some_and(|index| {
            let header = Header::read(self.leaf.page(), self.leaf.node().payload(index).offset);
            header.content == Content::Tombstone && view.sees(header)
        })
    }

    fn next_key(&self, reverse: bool) -> Option<Vec<u8>> {
        self.peek(reverse).map(|index| self.leaf.node().key(index))
    }

    fn row(&self, pool: &Pool, reverse: bool) -> Result<Option<(Bytes, Version)>> {
        self.peek(reverse).map(|index| self.row_at(pool, index)).transpose()
    }

    fn row_at(&self, pool: &Pool, index: usize) -> Result<(Bytes, Version)> {
        let version = Version::read(self.leaf.page(), self.leaf.node().payload(index))
            .ok_or_else(|| malformed_row(pool, self.leaf.id()))?;
        Ok((bytes::key(self.leaf.node(), index), version))
    }
}

impl Transaction {
    /// A cursor over the keys from `low` and below `high`.
    pub fn cursor(
        &self,
        table: TableRef,
        low: Vec<u8>,
        high: Option<Vec<u8>>,
        reverse: bool,
    ) -> Cursor<'_> {
        let exhausted = high.as_ref().is_some_and(|high| *high <= low);
        Cursor {
            transaction: self,
            table,
            low,
            high,
            reverse,
            exhausted,
            rows: Rows::default(),
            archived: None,
            ahead: ReadAhead::new(self.engine().pool(), table.tree()),
            values_ahead: ValuesAhead::default(),
        }
    }
}

impl Cursor<'_> {
    /// The next row, if it is at hand.
    #[inline]
    pub fn try_next(&mut self) -> Step {
        let view = self.transaction.view();
        loop {
            if view.store().ensure_open().is_err()
                || self.archived.as_ref().is_some_and(|rows| !rows.entries.is_empty())
            {
                return Step::Wait;
            }
            let Some(index) = self.rows.peek(self.reverse) else {
                if self.exhausted {
                    return Step::End;
                }
                if !local::has_budget() || self.copy_next_leaf().is_err() {
                    return Step::Wait;
                }
                local::charge(OPERATIONS_PER_LEAF);
                continue;
            };
            let payload = self.rows.leaf.node().payload(index);
            let header = Header::read(self.rows.leaf.page(), payload.offset);
            if view.accepts(header, payload) {
                self.rows.skip(self.reverse);
                return Step::Row(index);
            }
            if header.content != Content::Tombstone || !view.sees(header) {
                return Step::Wait;
            }
            self.rows.skip(self.reverse);
        }
    }

    /// The row that [`try_next`](Self::try_next) has just found.
    #[inline(always)]
    pub fn row(&self, index: usize) -> (Bytes, Bytes) {
        let leaf = &self.rows.leaf;
        (bytes::key(leaf.node(), index), body(leaf.page(), leaf.node().payload(index)))
    }

    /// Lends the rows that are at hand to `visit`, until that breaks. Long keys are put together in `scratch`.
    #[inline]
    pub fn visit_at_hand<B>(
        &mut self,
        scratch: &mut Vec<u8>,
        visit: &mut impl FnMut(&[u8], &[u8]) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        let view = self.transaction.view();
        while let Step::Row(mut index) = self.try_next() {
            // The copy's further rows need fewer checks, for as long as they are plain.
            loop {
                let (node, bytes) = self.rows.leaf.entries();
                let (start, len) = (node.key_start(index), node.key_len(index));
                let key = start.get(..len).unwrap_or_else(|| {
                    node.key_into(index, scratch);
                    scratch
                });
                let Span { offset, len } = node.payload(index);
                visit(key, bytes.get(offset + HEADER_LEN..offset + len).unwrap_or_default())?;
                let Some(next) = self.rows.peek(self.reverse) else { break };
                let payload = self.rows.leaf.node().payload(next);
                if !view.accepts(Header::read(self.rows.leaf.page(), payload.offset), payload) {
                    break;
                }
                self.rows.skip(self.reverse);
                index = next;
            }
        }
        ControlFlow::Continue(())
    }

    /// The next row.
    pub async fn next(&mut self) -> Result<Option<(Bytes, Bytes)>> {
        let view = self.transaction.view();
        let Some((key, version)) = self.next_version().await? else { return Ok(None) };
        if version.header.content == Content::Large {
            let Rows { leaf, entries } = &self.rows;
            match self.reverse {
                true => self.values_ahead.advance(view, leaf, entries.clone().rev()),
                false => self.values_ahead.advance(view, leaf, entries.clone()),
            }
        }
        let value = view.value_of(version).await;
        Ok(view.store().ensure_open().and(value)?.map(|value| (key, value)))
    }

    /// The same without reading a large value.
    pub(crate) async fn next_version(&mut self) -> Result<Option<(Bytes, Version)>> {
        let row = self.next_waiting().await;
        self.transaction.engine().ensure_open().and(row)
    }

    /// After an error, the lowest key that a forward scan has not got past, and whether that is a row
    /// in a leaf which could be read.
    pub(crate) fn stuck_at(&self) -> (Vec<u8>, bool) {
        let row = self.rows.peek(false).map(|index| self.rows.leaf.node().key(index));
        row.map_or_else(|| (self.low.clone(), false), |key| (key, true))
    }

    /// Merges the tree's rows with the archive's. Where both have a key, the tree's row is the place
    /// to start, and its history may lead to the archive.
    async fn next_waiting(&mut self) -> Result<Option<(Bytes, Version)>> {
        let view = self.transaction.view();
        let reverse = self.reverse;
        let pool = view.pool();
        loop {
            view.store().ensure_open()?;
            match self.try_next() {
                Step::Row(index) => return self.rows.row_at(pool, index).map(Some),
                Step::End => return Ok(None),
                Step::Wait => {}
            }
            let current = self.rows.row(pool, reverse)?;
            let archived =
                self.archived.as_ref().map_or(Ok(None), |rows| rows.row(pool, reverse))?;
            // Less means that the tree's row comes first.
            let order = match (&current, &archived) {
                (Some((ours, _)), Some((theirs, _))) if reverse => theirs.cmp(ours),
                (Some((ours, _)), Some((theirs, _))) => ours.cmp(theirs),
                (Some(_), None) => Ordering::Less,
                (None, _) => Ordering::Greater,
            };
            let (version, key) = match (current.filter(|_| order.is_le()), archived) {
                (Some((key, newest)), _) => {
                    (view.visible(self.table, &key, Some(newest)).await?, key)
                }
                (None, Some((key, newest))) if view.sees(newest.header) => (Some(newest), key),
                (None, Some((key, _))) => (view.visible(self.table, &key, None).await?, key),
                (None, None) => {
                    pool.run(|| self.copy_next_leaf()).await?;
                    continue;
                }
            };
            if order.is_le() {
                self.rows.skip(reverse);
            }
            if let Some(rows) = self.archived.as_mut().filter(|_| order.is_ge()) {
                rows.skip(reverse);
            }
            if let Some(version) = version.filter(Version::is_live) {
                return Ok(Some((key, version)));
            }
        }
    }

    /// Copies the next leaf of the tree, and of the archive if there is one. The two leaves end at
    /// different keys, so only the rows before the nearer end are taken from either.
    fn copy_next_leaf(&mut self) -> Attempt<()> {
        let view = self.transaction.view();
        let empty_ranges = &self.transaction.empty_ranges;
        if !empty_ranges.skip(self.table.id(), &mut self.low, &mut self.high, self.reverse) {
            self.exhausted = true;
            return Ok(());
        }
        let (low, high) = (&self.low[..], self.high.as_deref());
        let (seek, end) =
            if self.reverse { (Seek::Below(high), Some(low)) } else { (Seek::From(low), high) };
        self.ahead.copy_leaf(seek, end, &mut self.rows.leaf)?;
        if let Some(archive) = view.archive_of(self.table)? {
            archive.newest.copy_leaf(
                view.pool(),
                seek,
                &mut self.archived.get_or_insert_default().leaf,
            )?;
        }

        let mut copies = [Some(&mut self.rows), self.archived.as_deref_mut()];
        let fences = copies.iter().flatten().filter_map(|rows| rows.leaf.fence());
        let fence = if self.reverse { fences.max() } else { fences.min() };
        let fence = fence.filter(|fence| seek.passes(fence, end)).map(Bytes::from_slice);
        let (low, high) = match fence.as_deref() {
            Some(fence) if self.reverse => (fence, high),
            Some(fence) => (low, Some(fence)),
            None => (low, high),
        };
        for rows in copies.iter_mut().flatten() {
            rows.entries = rows.leaf.entries_between(low, high);
        }
        self.transaction.note_range(self.table, low, high);
        let range =
            EmptyStart { transaction: self.transaction, table: self.table, reverse: self.reverse };
        range.skip(&mut self.rows, self.archived.as_deref_mut(), low, high);
        match fence {
            Some(fence) if self.reverse => fence[..].clone_into(self.high.get_or_insert_default()),
            Some(fence) => fence[..].clone_into(&mut self.low),
            None => self.exhausted = true,
        }
        Ok(())
    }
}

/// Passes the tombstones that a cursor's new copies begin with.
struct EmptyStart<'t> {
    transaction: &'t Transaction,
    table: TableRef,
    reverse: bool,
}

impl EmptyStart<'_> {
    /// If they are many, the transaction keeps the range that they cover, within the copies' bounds.
    #[inline]
    fn skip(
        &self,
        rows: &mut Rows,
        mut archived: Option<&mut Rows>,
        low: &[u8],
        high: Option<&[u8]>,
    ) {
        let view = self.transaction.view();
        let reverse = self.reverse;
        let mut skipped = 0;
        let mut foreign = 0;
        loop {
            // A tombstone in the tree hides the archived row of its key, so the two go together.
            if let Some(archived) = archived.as_deref_mut() {
                skipped += archived.skip_tombstones(view, reverse).0;
            }
            let Some(shadowed) = archived.as_deref().and_then(|rows| rows.next_key(reverse)) else {
                let counts = rows.skip_tombstones(view, reverse);
                skipped += counts.0;
                foreign += counts.1;
                break;
            };
            let Some(key) = rows.next_key(reverse) else { break };
            let is_beyond = if reverse { key < shadowed } else { key > shadowed };
            if is_beyond || !rows.is_at_tombstone(view, reverse) {
                break;
            }
            rows.skip(reverse);
            skipped += 1;
            if let Some(archived) = archived.as_deref_mut().filter(|_| key == shadowed) {
                archived.skip(reverse);
            }
        }
        let is_all =
            rows.entries.is_empty() && archived.as_ref().is_none_or(|it| it.entries.is_empty());
        if skipped == 0 || skipped < MANY_TOMBSTONES && !is_all {
            return;
        }
        view.store().note_passed_tombstones(foreign);
        let next =
            [Some(rows), archived].into_iter().flatten().filter_map(|it| it.next_key(reverse));
        let ranges = &self.transaction.empty_ranges;
        match if reverse { next.max() } else { next.min() } {
            Some(key) if reverse => ranges.add(self.table.id(), &successor(&key), high),
            Some(key) => ranges.add(self.table.id(), low, Some(&key)),
            None => ranges.add(self.table.id(), low, high),
        }
    }
}
