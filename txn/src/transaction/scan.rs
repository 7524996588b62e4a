//! Range scans.

use std::{cmp::Ordering, ops::ControlFlow};

use futures_util::{FutureExt, future::BoxFuture};
use yieldstore_bufpool::Attempt;
use yieldstore_index::{ReadAhead, Seek, Span};
use yieldstore_runtime::{Result, local};

use super::{
    Transaction,
    leaf_rows::{EmptyStart, Rows},
    values_ahead::ValuesAhead,
};
use crate::{
    catalog::TableRef,
    row::{
        Bytes, Content, HEADER_LEN, Header, Version, body, bytes,
        long_key::{Directory, Listed, MAX_SHORT_LEN, RESERVED, prefix_end},
        successor,
    },
};

/// What a leaf counts as in a task's budget.
const OPERATIONS_PER_LEAF: u32 = 4;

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
    /// Whether the rows come without their values.
    is_keys_only: bool,
    /// Present once a bound or a row has been long.
    long: Option<Box<LongKeys<'t>>>,
}

/// Where a cursor stands among long keys.
#[derive(Default)]
struct LongKeys<'t> {
    /// The directory that the cursor's own rows are in.
    directory: Directory,
    /// The bounds, as keys of the table. Those of the cursor are keys of rows.
    low: Vec<u8>,
    high: Option<Vec<u8>>,
    /// The scan of the directory that the last marker has led to, and that marker's first 1,000 bytes.
    inner: Option<(Cursor<'t>, Vec<u8>)>,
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
        if low.len().max(high.as_ref().map_or(0, Vec::len)) > MAX_SHORT_LEN {
            return self.cursor_in(table, LongKeys { low, high, ..LongKeys::default() }, reverse);
        }
        self.cursor_over_rows(table, low, high, reverse)
    }

    #[cold]
    fn cursor_in<'t>(&'t self, table: TableRef, keys: LongKeys<'t>, reverse: bool) -> Cursor<'t> {
        let (low, high) = keys.directory.rows_between(&keys.low, keys.high.as_deref());
        let mut cursor = self.cursor_over_rows(table, low, high, reverse);
        cursor.exhausted |= keys.high.as_ref().is_some_and(|high| *high <= keys.low);
        cursor.long = Some(Box::new(keys));
        cursor
    }

    #[inline]
    fn cursor_over_rows(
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
            is_keys_only: false,
            long: None,
        }
    }
}

impl Cursor<'_> {
    /// Makes the rows from now on come with empty values, so that no large value is read.
    pub fn skip_values(&mut self) {
        self.is_keys_only = true;
    }

    /// The next row, if it is at hand.
    #[inline]
    pub fn try_next(&mut self) -> Step {
        match &self.long {
            Some(long) if long.inner.is_some() => Step::Wait,
            _ => self.try_next_row(),
        }
    }

    #[inline]
    fn try_next_row(&mut self) -> Step {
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
            if view.accepts(header, payload) && self.rows.is_short(index) {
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
        if self.is_keys_only {
            return (bytes::key(leaf.node(), index), Bytes::new());
        }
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
                let header = Header::read(self.rows.leaf.page(), payload.offset);
                if !view.accepts(header, payload) || !self.rows.is_short(next) {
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
        if self.is_keys_only {
            return Ok(Some((key, Bytes::new())));
        }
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
        loop {
            if let Some(long) = &mut self.long
                && let Some((inner, _)) = &mut long.inner
            {
                if let Some(row) = inner.next_boxed().await? {
                    return Ok(Some(row));
                }
                long.inner = None;
            }
            let row = self.next_waiting().await;
            match self.transaction.engine().ensure_open().and(row)? {
                Some((row, version)) if row.len() > MAX_SHORT_LEN => {
                    if let Some(key) = self.follow(&row) {
                        return Ok(Some((key, version)));
                    }
                }
                short => return Ok(short),
            }
        }
    }

    fn next_boxed(&mut self) -> BoxFuture<'_, Result<Option<(Bytes, Version)>>> {
        self.next_version().boxed()
    }

    /// Deals with a row of a long key, and returns that key if the row has its value.
    #[cold]
    fn follow(&mut self, row: &[u8]) -> Option<Bytes> {
        let long = self.long.get_or_insert_default();
        match long.directory.read(row) {
            Listed::Key(key) => return Some(Bytes::from_vec(key)),
            Listed::Foreign => self.jump_over(&RESERVED),
            Listed::Directory(directory) => {
                let (low, high) = (long.low.clone(), long.high.clone());
                let keys = LongKeys { directory, low, high, inner: None };
                let inner = self.transaction.cursor_in(self.table, keys, self.reverse);
                let group = &row[..MAX_SHORT_LEN];
                long.inner = Some((inner, group.to_vec()));
                self.jump_over(&row[..MAX_SHORT_LEN + 1]);
            }
        }
        None
    }

    /// Goes on beyond the rows that begin with `prefix`.
    fn jump_over(&mut self, prefix: &[u8]) {
        for rows in [Some(&mut self.rows), self.archived.as_deref_mut()].into_iter().flatten() {
            rows.entries = 0..0;
        }
        self.ahead = ReadAhead::new(self.transaction.engine().pool(), self.table.tree());
        match prefix_end(prefix) {
            _ if self.reverse => self.high = Some(prefix.to_vec()),
            Some(end) => self.low = end,
            None => return self.exhausted = true,
        }
        self.exhausted = self.high.as_ref().is_some_and(|high| *high <= self.low);
    }

    /// Lends each row to `visit`, until that breaks or the rows end.
    pub(super) async fn visit<B>(
        &mut self,
        mut visit: impl FnMut(&[u8], &[u8]) -> ControlFlow<B>,
    ) -> Result<Option<B>> {
        let mut scratch = Vec::new();
        loop {
            if let ControlFlow::Break(found) = self.visit_at_hand(&mut scratch, &mut visit) {
                return Ok(Some(found));
            }
            let Some((key, value)) = self.next_row_boxed().await? else { return Ok(None) };
            if let ControlFlow::Break(found) = visit(&key, &value) {
                return Ok(Some(found));
            }
        }
    }

    fn next_row_boxed(&mut self) -> BoxFuture<'_, Result<Option<(Bytes, Bytes)>>> {
        self.next().boxed()
    }

    /// The number of rows that are left. It copies no key and reads no large value.
    pub fn count(&mut self) -> BoxFuture<'_, Result<u64>> {
        async move {
            let mut count = 0;
            loop {
                match self.try_next() {
                    Step::Row(_) => count += 1,
                    Step::Wait if self.next_version().await?.is_some() => count += 1,
                    Step::Wait | Step::End => return Ok(count),
                }
            }
        }
        .boxed()
    }

    /// After an error, the lowest key that a forward scan has not got past, and whether that is a row
    /// in a leaf which could be read. Among long keys, it is that of a marker.
    pub(crate) fn stuck_at(&self) -> (Vec<u8>, bool) {
        if let Some((_, group)) = self.long.as_ref().and_then(|long| long.inner.as_ref()) {
            return (successor(group), true);
        }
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
            match self.try_next_row() {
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
