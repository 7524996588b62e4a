//! The rows that a cursor has at hand, and passing the tombstones among them.

use std::ops::Range;

use yieldstore_bufpool::Pool;
use yieldstore_index::LeafCopy;
use yieldstore_runtime::Result;

use super::Transaction;
use crate::{
    catalog::TableRef,
    mvcc::View,
    row::{
        Bytes, Content, Header, Version, bytes, long_key::MAX_SHORT_LEN, malformed_row, successor,
    },
};

/// Fewer tombstones than this are cheaper to pass again than to remember, unless a leaf has nothing else.
const MANY_TOMBSTONES: usize = 16;

/// A copy of a leaf, and those of its entries that are in the range and have not been visited.
#[derive(Default)]
pub(super) struct Rows {
    pub(super) leaf: LeafCopy,
    pub(super) entries: Range<usize>,
}

impl Rows {
    #[inline]
    pub(super) fn peek(&self, reverse: bool) -> Option<usize> {
        if reverse { self.entries.clone().next_back() } else { self.entries.clone().next() }
    }

    #[inline(always)]
    pub(super) fn is_short(&self, index: usize) -> bool {
        self.leaf.node().key_len(index) <= MAX_SHORT_LEN
    }

    #[inline]
    pub(super) fn skip(&mut self, reverse: bool) {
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

    pub(super) fn row(&self, pool: &Pool, reverse: bool) -> Result<Option<(Bytes, Version)>> {
        self.peek(reverse).map(|index| self.row_at(pool, index)).transpose()
    }

    pub(super) fn row_at(&self, pool: &Pool, index: usize) -> Result<(Bytes, Version)> {
        let version = Version::read(self.leaf.page(), self.leaf.node().payload(index))
            .ok_or_else(|| malformed_row(pool, self.leaf.id()))?;
        Ok((bytes::key(self.leaf.node(), index), version))
    }
}

/// Passes the tombstones that a cursor's new copies begin with.
pub(super) struct EmptyStart<'t> {
    pub(super) transaction: &'t Transaction,
    pub(super) table: TableRef,
    pub(super) reverse: bool,
}

impl EmptyStart<'_> {
    /// If they are many, the transaction keeps the range that they cover, within the copies' bounds.
    #[inline]
    pub(super) fn skip(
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
