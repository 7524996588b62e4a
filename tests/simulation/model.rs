//! What the database may hold, given what its clients have been told.

use std::collections::{BTreeMap, BTreeSet};

pub type TransactionId = u32;

/// A row of one of the two tables.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub struct Row(pub u16);

/// A value, which its writer, a variant and its length determine.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Contents {
    pub writer: TransactionId,
    pub variant: u8,
    pub len: usize,
}

impl Row {
    pub fn table(self) -> usize {
        usize::from(self.0 % 2)
    }

    /// Keys sort as rows do. The second table's come in runs that share a long prefix, which makes
    /// long separators and a deep tree. One run in four has keys that take several rows each.
    pub fn key(self) -> Vec<u8> {
        let padding = match (self.table(), self.0 / 24 % 4) {
            (0, _) => 0,
            (_, 1) => 2000,
            _ => 900,
        };
        [&(self.0 / 24).to_be_bytes()[..], &vec![b'k'; padding], &self.0.to_be_bytes()].concat()
    }
}

impl Contents {
    /// Values of one length differ in a few places, as updates in place do.
    pub fn bytes(self) -> Vec<u8> {
        let mut bytes = vec![self.len as u8; self.len];
        let mark = (self.writer << 8 | u32::from(self.variant)).to_le_bytes();
        bytes
            .chunks_mut(333)
            .for_each(|part| part.iter_mut().zip(mark).for_each(|(byte, mark)| *byte = mark));
        bytes
    }
}

/// A transaction that has begun to commit.
#[derive(Debug)]
pub struct Commit {
    pub id: TransactionId,
    pub writes: BTreeMap<Row, Option<Contents>>,
    /// The commits that must survive if this one does.
    pub rests_on: BTreeSet<TransactionId>,
}

#[derive(Default)]
pub struct Model {
    /// The rows as the last recovery showed them.
    pub settled: BTreeMap<Row, Contents>,
    /// The commits since then. Two that write the same row are in the order of their effect.
    pub commits: Vec<Commit>,
    /// Those that have returned.
    pub returned: BTreeSet<TransactionId>,
    /// Those that a crash may not lose.
    pub promised: BTreeSet<TransactionId>,
    /// The ids below this belong to settled transactions.
    pub first_unsettled: TransactionId,
    pub next_id: TransactionId,
    /// Whether a client has been told of a failed write.
    pub disk_has_failed: bool,
    pub unfinished_backup: Option<String>,
    /// Whether a crash must leave the rows of the last bulk load.
    pub is_load_promised: bool,
}

impl Model {
    /// The newest version of `row` among the visible commits, and its writer if that is unsettled.
    pub fn read(
        &self,
        row: Row,
        visible: &BTreeSet<TransactionId>,
    ) -> (Option<Contents>, Option<TransactionId>) {
        let mut commits = self.commits.iter().rev().filter(|commit| visible.contains(&commit.id));
        let newest = commits.find_map(|commit| Some((*commit.writes.get(&row)?, Some(commit.id))));
        newest.unwrap_or((self.settled.get(&row).copied(), None))
    }

    /// Checks which commits a recovery kept, and returns the rows that they leave.
    pub fn rows_if_kept(&self, kept: &BTreeSet<TransactionId>) -> BTreeMap<Row, Contents> {
        let lost: Vec<_> = self.promised.difference(kept).collect();
        assert!(lost.is_empty(), "acknowledged commits are lost: {lost:?}");
        self.rows_after(kept)
    }

    /// The rows that some commits leave, which must include all that they rest on.
    pub fn rows_after(&self, kept: &BTreeSet<TransactionId>) -> BTreeMap<Row, Contents> {
        let (mut rows, mut known) = (self.settled.clone(), 0);
        for commit in self.commits.iter().filter(|commit| kept.contains(&commit.id)) {
            assert!(
                commit.rests_on.is_subset(kept),
                "commit {} outlived one that it rests on",
                commit.id
            );
            known += 1;
            for (&row, contents) in &commit.writes {
                let _ = match contents {
                    Some(contents) => rows.insert(row, *contents),
                    None => rows.remove(&row),
                };
            }
        }
        assert_eq!(known, kept.len(), "a transaction that never committed is there");
        rows
    }

    pub fn settle(&mut self, rows: BTreeMap<Row, Contents>) {
        *self = Self {
            settled: rows,
            first_unsettled: self.next_id,
            next_id: self.next_id,
            ..Self::default()
        };
    }
}
